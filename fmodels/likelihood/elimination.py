"""Integrate out or draw the effects b, whose priors are independent normals.

Gaussian elimination is written out over the few effects and vectorised over the many coefficients,
which is far faster than a batch of tiny Cholesky factorisations. A prior variance may be zero.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.gaussian import Information, mix

ByEffect: TypeAlias = Tensor | Sequence[Tensor]  # a row for each effect


class Pivot(NamedTuple):
    """The likelihood of effect a, given the earlier effects and with the later ones integrated out.

    It is exp(b (shift - coupling . earlier) - precision b^2 / 2).
    """

    precision: Array
    shift: Array
    coupling: Array


def conditional(
    precision: Tensor, shift: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Array, Array]:
    """The posterior mean and variance of one effect with the prior Normal(mean, variance)."""
    share = 1 / (1 + jnp.multiply(variance, precision))
    return share * (variance * shift + mean), share * variance


def eliminate(info: Information, mean: ByEffect, variance: ByEffect) -> list[Pivot]:
    """Integrate out the effects from the last to the first."""
    precision, shift = info
    pivots = []
    for a in reversed(range(len(shift))):
        pivot = Pivot(precision[a, a], shift[a], precision[a, :a])
        centre, spread = conditional(pivot.precision, pivot.shift, mean[a], variance[a])
        precision = precision[:a, :a] - spread * pivot.coupling * pivot.coupling[:, None]
        shift = shift[:a] - centre * pivot.coupling
        pivots.append(pivot)
    return pivots[::-1]


def substitute(pivots: list[Pivot], choose: Callable[[int, Array, Array], Array]) -> Array:
    """Fix the effects from the first to the last, each by `choose(a, precision, shift)`."""
    chosen: list[Array] = []
    for a, pivot in enumerate(pivots):
        earlier = jnp.stack(chosen) if a > 12 else chosen
        shift = pivot.shift - mix(pivot.coupling, earlier) if a else pivot.shift
        chosen.append(choose(a, pivot.precision, shift))
    return jnp.stack(chosen)


def draw_effects(info: Information, mean: Array, variance: Array, noise: Array) -> Array:
    """A joint posterior draw of b from standard normal `noise`. Zeros give the posterior mean."""

    def choose(a: int, precision: Array, shift: Array) -> Array:
        centre, spread = conditional(precision, shift, mean[a], variance[a])
        return centre + jnp.sqrt(spread) * noise[a]

    return substitute(eliminate(info, mean, variance), choose)


def log_evidence(
    info: Information, variance: ByEffect, mean: ByEffect | None = None, log: Callable = jnp.log
) -> Array:
    """What integrating b ~ Normal(mean, variance) adds to the log likelihood at b = 0."""
    mean = jnp.zeros(len(variance)) if mean is None else mean
    total, pivots = jnp.zeros(()), eliminate(info, mean, variance)
    for (precision, shift, _), m, v in zip(pivots, mean, variance, strict=True):
        width = 1 + v * precision
        total += (v * shift**2 + m * (2 * shift - m * precision)) / width - log(width)
    return total / 2
