"""A scale on which skewed draws are symmetric, so that a band can have equal tails."""

from typing import NamedTuple

import numpy as np

from fmodels.results import bands

_FEW = 100  # draws, which cannot show a skew
_CHANCE = 13.0  # five standard errors of the log ratio of the two tails, times sqrt(draws)


class Unskewing(NamedTuple):
    """At each point, y = log(1 + bend (x - centre)) / bend. It is exact for a shifted lognormal."""

    centre: np.ndarray
    bend: np.ndarray
    floor: np.ndarray

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._bent(np.log1p, x - self.centre)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(self.centre + self._bent(np.expm1, y), self.floor)

    def _bent(self, function: np.ufunc, x: np.ndarray) -> np.ndarray:
        bent = self.bend != 0
        return np.where(bent, function(self.bend * x) / np.where(bent, self.bend, 1), x)


def unskewing(draws: np.ndarray) -> Unskewing | None:
    """For draws (draws, points), or None if their tails differ by no more than chance."""
    if len(draws) < _FEW:
        return None
    share = max(0.01, 10 / len(draws))
    least, low, centre, high, most = bands.quantiles(draws, [0, share, 0.5, 1 - share, 1])
    up, down = high - centre, centre - low
    known = (up > 0) & (down > 0) & np.isfinite(most - least)
    if not (np.abs(np.log(up[known] / down[known])) > _CHANCE / np.sqrt(len(draws))).any():
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        # The scale's own bound must lie beyond every draw.
        bend = np.clip(1 / down - 1 / up, -0.995 / (most - centre), 0.995 / (centre - least))
    floor = np.where((least >= 0) & (bend > 0), least / 2, -np.inf)
    return Unskewing(centre, np.where(known, bend, 0), floor)
