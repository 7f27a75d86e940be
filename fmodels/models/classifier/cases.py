"""Curves to classify, in the mixed model's basis and standard units, under every class."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.data import Curves
from fmodels.data.formula import Design
from fmodels.models.mixed.prepare.units import Units

CLASS = "class"  # the label's column in the mixed model's formula


class Cases(NamedTuple):
    """n curves, with C classes, p fixed effects, H random terms and K coefficients.

    Attributes:
        y: The coefficients, (n, K).
        x: The centred design if the curve were of each class, (n, C, p).
        z: What multiplies the curve's random effect in each term, (n, H).
        levels: Its level in each term, (n, H). Those that training has not seen are negative.
    """

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    levels: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Cases":
        return Cases(*(part[rows] for part in self))


def as_cases(
    curves: Curves, design: Design, units: Units, names: list[str], owners: np.ndarray
) -> Cases:
    """Where a grouping column is absent, each of the `owners` gets a new level of its own."""
    table = curves.covariates
    x = []
    for name in names:
        labels = pd.Categorical([name] * len(table), names)
        matrix, random = design.at(table.assign(**{CLASS: labels}), owners)
        x.append(matrix @ units.mixing)
    z, levels = np.empty((len(table), len(random))), np.empty((len(table), len(random)), int)
    for h, known in enumerate(units.random):
        term = next(term for term in random if term.name == known.name)
        z[:, h], levels[:, h] = term.values, term.codes
    values = curves.values.reshape(len(curves), -1) - design.fixed[0] @ units.offset
    return Cases(units.transform.forward(values) / units.scale, np.stack(x, axis=1), z, levels)
