"""Mend spikes on the grid, the same way in training and in prediction.

A curve is compared with the class that suits it best, whatever its label. So a peak that marks a
class is no spike, and no label is written into a training curve.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.data import Curves
from fmodels.data.formula import build_design
from fmodels.data.registry import storable
from fmodels.likelihood.filling import first_guess
from fmodels.likelihood.spikes import Screen, Spikes
from fmodels.models.classifier.prepare.cases import CLASS, under_each_class
from fmodels.models.mixed.prepare.columns import centre


@storable
class Mender(NamedTuple):
    """The ordinary curves under `formula`, which has the class in it."""

    formula: str
    screen: Screen

    @classmethod
    def of(cls, formula: str, curves: Curves) -> "Mender":
        curves.check_points_observed()
        design = build_design(formula, curves.covariates)
        values, (x, mixing, _) = curves.values.reshape(len(curves), -1), centre(design)
        terms = [(term.codes, term.values) for term in design.random]
        screen = Screen.of(first_guess(values, np.isnan(values)), x, terms, curves.values.shape[1:])
        return cls(formula, screen._replace(fixed=mixing @ screen.fixed))

    def spikes(self, curves: Curves, trained: pd.DataFrame) -> Spikes:
        values, names = curves.values.reshape(len(curves), -1), list(trained[CLASS].cat.categories)
        design, owners = build_design(self.formula, trained), np.arange(len(curves))
        rows, random = under_each_class(curves.covariates, design, names, owners)
        terms = [(term.codes, term.values) for term in random]
        misfits = []
        for x in rows.swapaxes(0, 1):
            # Wild values decide, or a rare class would lose by the noise in its median. The rest
            # add under 1, to break ties.
            sizes = np.abs(self.screen.residuals(values, x, terms)) / self.screen.start
            misfits.append((sizes > 1).sum(axis=1) + np.nanmean(np.minimum(sizes, 1) ** 2, axis=1))
        best = rows[owners, np.argmin(misfits, axis=0)]
        return self.screen.spikes(values, self.screen.residuals(values, best, terms))
