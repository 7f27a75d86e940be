"""Fill gaps with their conditional expectations, the same way in training and in prediction.

The classes are pooled. Filling a training curve from its own class would write the label into it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmodels.data import Curves
from fmodels.likelihood.filling import LowRankNormal, first_guess

_ROUNDS = 5


class Filler(NamedTuple):
    """A normal distribution for whole curves."""

    mean: np.ndarray
    spread: LowRankNormal

    @classmethod
    def of(cls, values: np.ndarray) -> "Filler":
        values = values.reshape(len(values), -1)
        mean, dof = values.mean(axis=0), len(values) - 1
        _, singular, axes = np.linalg.svd(values - mean, full_matrices=False)
        variances = np.maximum(singular**2 / dof, 1e-200)
        return cls(mean, LowRankNormal.from_spectrum(variances, axes, dof))

    def fill(self, curves: Curves) -> Curves:
        values = curves.values.reshape(len(curves), -1).copy()
        for row in np.flatnonzero(~curves.complete):
            gaps = np.isnan(values[row])
            deviation = self.spread.condition(values[row] - self.mean, gaps)[0]
            values[row, gaps] = self.mean[gaps] + deviation
        return replace(curves, values=values.reshape(curves.values.shape))


def completed(curves: Curves) -> Curves:
    """Training curves without gaps: estimate the distribution and fill, in turns."""
    if curves.complete.all():
        return curves
    curves.check_points_observed()
    values = curves.values.reshape(len(curves), -1)
    filled = replace(
        curves, values=first_guess(values, np.isnan(values)).reshape(curves.values.shape)
    )
    for _ in range(_ROUNDS):
        filled = Filler.of(filled.values).fill(curves)
    return filled


def gap_report(counts: np.ndarray, points: int) -> str:
    """A sentence on how much was filled, from each curve's number of gaps."""
    return (
        f"{counts.sum()} missing values ({counts.mean() / points:.1%} of all) in "
        f"{np.count_nonzero(counts)} of {len(counts)} curves were filled by conditional "
        f"expectation. The emptiest curve lacked {counts.max() / points:.0%}."
    )


def gap_counts(curves: Curves) -> np.ndarray:
    return np.isnan(curves.values).reshape(len(curves), -1).sum(axis=1)
