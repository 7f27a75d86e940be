"""The standard deviations: their prior, what they imply in the eigenbasis, and a pilot fit.

Their logarithms form one vector: the atoms' scale sigma, the common mean's scale and nugget, the
white noise tau of each group, and then, with smooth residuals, each group's residual scale kappa.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from fmodels.sampling import variates

FLOOR = 1e-8  # on the noise variance, for data that have no noise
N_CURVE_SCALES = 3  # these come first, and the noise's scales follow
_SHARED_SD, _GROUP_SD = 2.0, 0.75


class Spectra(NamedTuple):
    """Each coefficient's variance: in an atom (T,), the common mean (T,) and the noise (U, T)."""

    atom: Any
    centre: Any
    noise: Any


class ScalePrior(NamedTuple):
    """A normal prior on the log scales, and a pilot estimate of them at each range.

    Scale and range trade off along a narrow ridge. The samplers hold the scales as offsets from
    `anchors[rung]`, so a change of rung follows the ridge. The pilot does not alter the posterior.
    `pilot_fit` is its log likelihood at each rung.
    """

    mean: Any
    precision: Any
    anchors: Any
    pilot_fit: Any

    def log_density(self, log_scales: Array) -> Array:
        gap = log_scales - self.mean
        return -gap @ self.precision @ gap / 2

    def start(self, key: Array) -> tuple[Array, Array]:
        """A dispersed rung and offsets."""
        noise = variates.normal(key, (len(self.mean) + 1,))
        rung = self.pilot_fit.argmax() + jnp.round(1.5 * noise[0]).astype(int)
        return jnp.clip(rung, 0, len(self.anchors) - 1), 0.3 * noise[1:]

    def neighbour(self, rung: Array, uniform: Array) -> Array:
        """A symmetric proposal of up to three rungs. Off either end, it stays put."""
        step = jnp.array([-3, -2, -1, -1, -1, 1, 1, 1, 2, 3])[(10 * uniform).astype(int)]
        return jnp.where((rung + step >= 0) & (rung + step < len(self.anchors)), rung + step, rung)


def spectra(log_scales: Any, eigenvalues: Any, n_groups: int, xp: Any = jnp) -> Spectra:
    variance = xp.exp(2 * log_scales)[..., None]
    white, smooth = variance[N_CURVE_SCALES:][:n_groups], variance[N_CURVE_SCALES + n_groups :]
    noise = FLOOR + white + (smooth if len(smooth) else 0) * eigenvalues if n_groups else None
    return Spectra(variance[0] * eigenvalues, variance[1] * eigenvalues + variance[2], noise)


def noise_positions(group: Array, n_groups: int, n_scales: int) -> Array:
    """Where one group's tau, and its kappa if it has one, lie among the scales."""
    return group + jnp.arange(N_CURVE_SCALES, n_scales, n_groups)


def prior_moments(means: np.ndarray, noise_terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The prior mean and covariance of the log scales, given the groups' mean curves (U, T).

    The groups' noise levels are correlated, so that a small group borrows from the others.
    """
    n_groups, amplitude = len(means), max(np.sqrt(np.mean(means.mean(axis=0) ** 2)), 0.1)
    mean = np.log([0.7, amplitude, 0.03] + [0.3] * (noise_terms * n_groups))
    related = _SHARED_SD**2 + _GROUP_SD**2 * np.eye(n_groups)
    return mean, block_diag(np.diag([1.0, 1.5, 2.0]) ** 2, *[related] * noise_terms)


def scale_prior(
    means: np.ndarray,
    error: np.ndarray,
    ladder: Any,
    within: Any = None,
    degrees: Any = None,
    smooth: bool = False,
) -> ScalePrior:
    """The prior, with a pilot fit of three strata: within groups, between them, and overall.

    Args:
        means: The groups' mean curves, (U, T).
        error: The variance of each mean, (U,): relative to its noise's, if `within` is given.
        within, degrees: Sums of squares (L, U, T) within the groups, and their degrees of freedom.
    """
    values, n_groups = ladder.eigenvalues, len(means)
    mean, covariance = prior_moments(means, 0 if within is None else 1 + smooth)
    loads = np.stack([values, np.ones_like(values)])
    offset, noise, fit = error.mean(), np.zeros((len(values), 0)), 0.0
    if within is not None:
        kinds = loads[::-1][: 1 + smooth, :, None]
        noise, variance, fits = _components(within, degrees[:, None], kinds, FLOOR, mean[3:4])
        offset, fit = (variance * error[:, None]).mean(axis=1), fits.sum(axis=1)
        noise = np.concatenate(list(noise), axis=1)
    rotated = means @ ladder.basis
    between = n_groups * rotated.var(axis=1)
    atom, variance, atom_fit = _components(between, n_groups - 1, loads[:1], offset, mean[:1])
    overall = rotated.mean(axis=1) ** 2
    centre, _, centre_fit = _components(overall, 1, loads, variance / n_groups, mean[1:3])
    anchors = np.column_stack([*atom, *centre, noise])
    return ScalePrior(mean, np.linalg.inv(covariance), anchors, fit + atom_fit + centre_fit)


def _components(
    squares: np.ndarray, degrees: Any, loads: np.ndarray, offset: Any, centre: np.ndarray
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
