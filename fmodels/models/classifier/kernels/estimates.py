"""What prediction needs of a posterior, and the predictive distribution of new curves."""

from typing import NamedTuple

import numpy as np

from fmodels.data.registry import storable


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


@storable
class ClassEstimates(NamedTuple):
    """Posterior summaries for each coefficient, in standard units.

    Attributes:
        b, b_variance: The fixed effects' means and variances, (p, K).
        centre: The training design's mean row.
        s: The residual variance, (1, K), or (C, K) if it differs by class.
        q: Each random term's variance, (H, K).
        u: Each random term's mean effects, (levels, K).
        loads: Each level's sum of z^2 in training.
        n: The number of training curves.
    """

    b: np.ndarray
    b_variance: np.ndarray
    centre: np.ndarray
    s: np.ndarray
    q: np.ndarray
    u: list[np.ndarray]
    loads: list[np.ndarray]
    n: int


class Forecast(NamedTuple):
    """Under class c, residuals[i, c] = e_i + sum_h z[i, h] w[h, levels[i, h]].

    Attributes:
        residuals: The coefficients less their predictive means, (n, C, K).
        own: The variance of e, (n, 1 or C, K).
        z, levels: As in `Cases`, but z is zero for a level that training has seen.
        q: The variance of a new level's w, (H, K).
    """

    residuals: np.ndarray
    own: np.ndarray
    z: np.ndarray
    levels: np.ndarray
    q: np.ndarray

    @property
    def shared(self) -> np.ndarray:
        """The variance that new levels add, (n, 1, K)."""
        return (self.z**2 @ self.q)[:, None]


def forecast(estimates: ClassEstimates, cases: Cases) -> Forecast:
    """The error of the estimated mean, of order s / n, is added to the residual variance."""
    b, b_variance, centre, s, q, u, loads, n = estimates
    pooled, y = s.mean(axis=0), cases.y
    error = pooled / n + ((cases.x - centre) ** 2).mean(axis=1) @ b_variance
    for h, (levels, z) in enumerate(zip(cases.levels.T, cases.z.T, strict=True)):
        known, seen = np.maximum(levels, 0), (z * (levels >= 0))[:, None]
        y = y - seen * u[h][known]
        error += seen**2 / (loads[h][known, None] / pooled + 1 / q[h])
    # A new level is measured from the mean of m training levels, which is itself uncertain.
    inflation = np.array([1 + 1 / max(int((load > 0).sum()), 1) for load in loads])
    residuals, new = y[:, None] - cases.x @ b, cases.z * (cases.levels < 0)
    return Forecast(residuals, s + error[:, None], new, cases.levels, q * inflation[:, None])
