"""Curves to classify, in the mixed model's basis and standard units, under every class."""

import numpy as np
import pandas as pd

from fmodels.data import Curves
from fmodels.data.formula import Design, RandomTerm
from fmodels.models.classifier.kernels.estimates import Cases
from fmodels.models.mixed.prepare.units import Units

CLASS = "class"  # the label's column in the mixed model's formula


def as_cases(
    curves: Curves, design: Design, units: Units, names: list[str], owners: np.ndarray
) -> Cases:
    """Where a grouping column is absent, each of the `owners` gets a new level of its own."""
    table = curves.covariates
    x, random = under_each_class(table, design, names, owners)
    z, levels = np.empty((len(table), len(random))), np.empty((len(table), len(random)), int)
    for h, known in enumerate(units.random):
        term = next(term for term in random if term.name == known.name)
        z[:, h], levels[:, h] = term.values, term.codes
    values = curves.values.reshape(len(curves), -1) - design.fixed[0] @ units.offset
    return Cases(units.transform.forward(values) / units.scale, x @ units.mixing, z, levels)


def under_each_class(
    table: pd.DataFrame, design: Design, names: list[str], owners: np.ndarray
) -> tuple[np.ndarray, list[RandomTerm]]:
    """The fixed design if each row were of each class, (n, C, p), and the random terms."""
    x = []
    for name in names:
        labels = pd.Categorical([name] * len(table), names)
        matrix, random = design.at(table.assign(**{CLASS: labels}), owners)
        x.append(matrix)
    return np.stack(x, axis=1), random
