"""The standard deviations: their prior, and what they imply in the eigenbasis.

Their logarithms form one vector: the atoms' scale sigma, the common mean's scale and nugget, the
white noise tau of each group, and then, with smooth residuals, each group's residual scale kappa.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.sampling import variates

FLOOR = 1e-8  # on the noise variance, for data that have no noise
N_CURVE_SCALES = 3  # these come first, and the noise's scales follow


class Spectra(NamedTuple):
    """Each coefficient's variance: in an atom (T,), the common mean (T,) and the noise (U, T)."""

    atom: Array
    centre: Array
    noise: Array


class ScalePrior(NamedTuple):
    """A normal prior on the log scales, and a pilot estimate of them at each range.

    Scale and range trade off along a narrow ridge. The samplers hold the scales as offsets from
    `anchors[rung]`, so a change of rung follows the ridge. The pilot does not alter the posterior.
    `pilot_fit` is its log likelihood at each rung.
    """

    mean: Tensor
    precision: Tensor
    anchors: Tensor
    pilot_fit: Tensor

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


def spectra(
    log_scales: Tensor, eigenvalues: Tensor, n_groups: int, xp: ModuleType = jnp
) -> Spectra:
    variance = xp.exp(2 * log_scales)[..., None]
    white, smooth = variance[N_CURVE_SCALES:][:n_groups], variance[N_CURVE_SCALES + n_groups :]
    noise = FLOOR + white + (smooth if len(smooth) else 0) * eigenvalues
    return Spectra(variance[0] * eigenvalues, variance[1] * eigenvalues + variance[2], noise)


def noise_positions(group: Array, n_groups: int, n_scales: int) -> Array:
    """Where one group's tau, and its kappa if it has one, lie among the scales."""
    return group + jnp.arange(N_CURVE_SCALES, n_scales, n_groups)
