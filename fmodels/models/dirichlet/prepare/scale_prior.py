"""The prior of the standard deviations, and a pilot fit of them at each range."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fmodels.models.dirichlet.kernels.correlations import Ladder
from fmodels.models.dirichlet.kernels.scales import FLOOR, ScalePrior

_SHARED_SD, _GROUP_SD = 2.0, 0.75


class Belief(NamedTuple):
    """The user's (median, sd of the logarithm) for sigma and tau, and the median of the nugget."""

    scale: tuple[float, float] | None = None
    noise: tuple[float, float] | None = None
    nugget: float = 0.03


USUAL = Belief()


def prior_moments(
    means: np.ndarray, noise_terms: int, belief: Belief = USUAL
) -> tuple[np.ndarray, np.ndarray]:
    """The prior mean and covariance of the log scales, given the groups' mean curves (U, T).

    The groups' noise levels are correlated, so that a small group borrows from the others.
    """
    n_groups, amplitude = len(means), max(np.sqrt(np.mean(means.mean(axis=0) ** 2)), 0.1)
    (scale, doubt), usual = belief.scale or (0.7, 1.0), (0.3, np.hypot(_SHARED_SD, _GROUP_SD))
    medians, sds = np.array([belief.noise or usual, usual])[:noise_terms].T
    mean = np.log([scale, amplitude, belief.nugget, *medians.repeat(n_groups)])
    related = (_SHARED_SD**2 + _GROUP_SD**2 * np.eye(n_groups)) / usual[1] ** 2
    return mean, block_diag(np.diag([doubt, 1.5, 2.0]) ** 2, *(sd**2 * related for sd in sds))


def scale_prior(
    means: np.ndarray,
    error: np.ndarray,
    ladder: Ladder,
    within: np.ndarray | None = None,
    degrees: np.ndarray | None = None,
    smooth: bool = False,
    belief: Belief = USUAL,
) -> ScalePrior:
    """The prior, with a pilot fit of three strata: within groups, between them, and overall.

    Args:
        means: The groups' mean curves, (U, T).
        error: The variance of each mean, (U,): relative to its noise's, if `within` is given.
        within, degrees: Sums of squares (L, U, T) within the groups, and their degrees of freedom.
    """
    values, n_groups = np.asarray(ladder.eigenvalues), len(means)
    mean, covariance = prior_moments(means, 0 if within is None else 1 + smooth, belief)
    loads = np.stack([values, np.ones_like(values)])
    offset, noise, fit = error.mean(), np.zeros((len(values), 0)), 0.0
    if within is not None and degrees is not None:
        kinds = loads[::-1][: 1 + smooth, :, None]
        noise, variance, fits = _components(within, degrees[:, None], kinds, FLOOR, mean[3:4])
        offset, fit = (variance * error[:, None]).mean(axis=1), fits.sum(axis=1)
        noise = np.concatenate(list(noise), axis=1)
    rotated = means @ np.asarray(ladder.basis)
    between = n_groups * rotated.var(axis=1)
    atom, variance, atom_fit = _components(between, n_groups - 1, loads[:1], offset, mean[:1])
    overall = rotated.mean(axis=1) ** 2
    centre, _, centre_fit = _components(overall, 1, loads, variance / n_groups, mean[1:3])
    anchors = np.column_stack([*atom, *centre, noise])
    return ScalePrior(mean, np.linalg.inv(covariance), anchors, fit + atom_fit + centre_fit)


def _components(
    squares: np.ndarray,
    degrees: np.ndarray | int,
    loads: np.ndarray,
    offset: np.ndarray | float,
    centre: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit variance = offset + sum_c exp(2 h_c) loads_c, by damped scoring with h near `centre`.

    Returns h, the variances and the penalised log likelihood.
    """
    centre = centre.reshape(-1, *[1] * (squares.ndim - 1))
    h = centre + np.zeros((len(loads), *squares.shape[:-1]))
    for _ in range(40):
        parts = np.exp(2 * h)[..., None] * loads
        variance = offset + parts.sum(axis=0)
        share = parts / variance
        score = (share * (squares / variance - degrees)).sum(axis=-1) - (h - centre) / 4
        h += np.clip(0.6 * score / (2 * (degrees * share**2).sum(axis=-1) + 0.5), -0.5, 0.5)
    misfit = (degrees * np.log(variance) + squares / variance).sum(axis=-1)
    return h, variance, -misfit / 2 - ((h - centre) ** 2).sum(axis=0) / 8
