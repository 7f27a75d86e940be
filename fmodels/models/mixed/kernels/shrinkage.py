"""Priors on the effects' coefficients: b ~ Normal(0, scale * local), perhaps with a spike at 0.

A prior is the distribution of `local`. Its `scale` for each effect and level, and the inclusion
probability under a spike, are estimated from that level's z-scores.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from fmodels.likelihood.arrays import Tensor

NORMAL_GAMMA_SHAPE = 0.5


class Shrinkage(NamedTuple):
    """`log_density(xp, x)` is that of x = log(local), up to a constant. None fixes local at 1.

    `xp` is the array module, since both NumPy and JAX evaluate it. `tail` is the (a, b)
    for which that density falls off like local^a exp(-b local / 2).
    """

    log_density: Callable[[ModuleType, Tensor], Array] | None
    spike: bool = False
    tail: tuple[float, float] = (0, 0)


def _exponential(xp: ModuleType, x: Tensor) -> Array:
    return x - xp.exp(x)


def _gamma(xp: ModuleType, x: Tensor) -> Array:
    return NORMAL_GAMMA_SHAPE * (x - xp.exp(x))


def _inverse_chi_square(xp: ModuleType, x: Tensor) -> Array:
    return -(x + xp.exp(-x)) / 2


def squared_half_cauchy(xp: ModuleType, x: Tensor) -> Array:
    return x / 2 - xp.logaddexp(0, x.astype(np.float32))  # only float32 logarithms vectorise


SHRINKAGE = {
    "spike_slab": Shrinkage(_inverse_chi_square, spike=True, tail=(-0.5, 0)),  # a Cauchy slab
    "spike_laplace": Shrinkage(_exponential, spike=True, tail=(1, 2)),  # the robust model's slab
    "ridge": Shrinkage(None),
    "lasso": Shrinkage(_exponential, tail=(1, 2)),
    "horseshoe": Shrinkage(squared_half_cauchy, tail=(-0.5, 0)),
    "normal_gamma": Shrinkage(_gamma, tail=(NORMAL_GAMMA_SHAPE, 2 * NORMAL_GAMMA_SHAPE)),
}
PRIORS = tuple(name for name in SHRINKAGE if name != "spike_laplace")
