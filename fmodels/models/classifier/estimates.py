"""What prediction needs of a posterior, and the predictive distribution of new curves."""

from typing import NamedTuple

import numpy as np

from fmodels.data.registry import storable
from fmodels.models.classifier.cases import Cases
from fmodels.models.mixed.fit import MixedFit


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


def from_draws(fit: MixedFit, cases: Cases, labels: np.ndarray) -> ClassEstimates:
    """Summarise the chains. q takes its median, since few levels leave it a very long tail."""
    chains, b = fit.chains, fit.chains.pooled("b")
    q, u, start = np.empty((cases.z.shape[1], b.shape[2])), [], 0
    for h, term in enumerate(fit.units.random):
        q[h] = term.unit * np.median(chains.pooled("q")[:, h], axis=0)
        u.append(term.unwhiten @ chains.averages["u"][start : start + len(term.levels)])
        start += len(term.levels)
    return ClassEstimates(
        b=b.mean(axis=0, dtype=float),
        b_variance=np.array([b[:, a].var(axis=0, dtype=float) for a in range(b.shape[1])]),
        centre=cases.x[np.arange(len(labels)), labels].mean(axis=0),
        s=chains.pooled("s").mean(axis=0, dtype=float),
        q=q,
        u=u,
        loads=[np.bincount(at, z**2) for at, z in zip(cases.levels.T, cases.z.T, strict=True)],
        n=len(labels),
    )
