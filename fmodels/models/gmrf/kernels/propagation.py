"""Expectation propagation, which refines the Laplace approximation where the data are weak.

Where a linear predictor's sd is not small on the link's scale, as in a stretch without successes,
the curvature at the mode says little about the spread. So each cell's likelihood is replaced by the
normal term exp(shift eta - curvature eta^2 / 2) that gives eta its true mean and variance, given
the other cells' terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmodels.likelihood.arrays import Tensor

_NODES = np.linspace(-6, 6, 25)[:, None]
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_NODES /= np.sqrt((_MASSES * _NODES**2).sum())  # so that a normal likelihood is left as it is
_DAMPING = 0.7  # all cells move at once, and neighbours would overshoot together
_TOLERANCE = 0.015  # posterior sds
_MAX_SWEEPS = 80


class Normal(NamedTuple):
    """The posterior under given terms: its log normaliser, and the moments of x and of eta."""

    value: Tensor
    mean: Array
    variance: Array
    eta_mean: Array
    eta_variance: Array


class Sweep(NamedTuple):
    """`posterior` is what the terms `used` gave. `third` plays the part of a third derivative."""

    posterior: Normal
    used: Array
    third: Array
    curvature: Array
    shift: Array
    move: Array
    damping: Array | float
    change: Array | float
    number: Array | int


def propagate(
    posterior_of: Callable[[Array, Array], Normal],
    log_likelihood: Callable[[Array], Array],
    curvature: Array,
    shift: Array,
    start: Normal,
) -> Sweep:
    """Update all the terms until the posterior stops moving."""

    def sweep(state: Sweep) -> Sweep:
        curvature, shift, before = state.curvature, state.shift, state.posterior
        posterior = posterior_of(curvature, shift)
        mean, variance = posterior.eta_mean, jnp.maximum(posterior.eta_variance, 1e-12)
        sd = jnp.sqrt(variance)
        eta = mean + sd * _NODES
        excess = log_likelihood(eta) - shift * eta + curvature * eta**2 / 2
        top = excess.max(axis=0)
        masses = _MASSES * jnp.exp(excess - top)
        total = masses.sum(axis=0)
        m1, m2, m3 = (_NODES.T ** np.array([[1], [2], [3]])) @ masses / total
        ratio = jnp.maximum(m2 - m1**2, 0.05)
        new_curvature = jnp.maximum(curvature + (1 / ratio - 1) / variance, 0)
        step = new_curvature - curvature
        shift_step = (mean + sd * m1) * step + m1 / sd
        move = (mean - before.eta_mean) / sd * (state.number > 0)
        distance = (jnp.abs(move) + jnp.abs(1 - jnp.sqrt(before.eta_variance) / sd)).max()
        # Damp harder while successive moves swing to and fro.
        swinging = move @ state.move < -0.5 * (state.move @ state.move)
        damping = jnp.where(swinging, state.damping / 2, state.damping)
        return Sweep(
            posterior._replace(value=posterior.value + (top + jnp.log(total)).sum()),
            curvature,
            (m3 - 3 * m1 * m2 + 2 * m1**3) / sd**3,
            curvature + damping * step,
            shift + damping * shift_step,
            move,
            damping,
            jnp.where(state.number > 0, distance / state.damping, jnp.inf),
            state.number + 1,
        )

    first = Sweep(start, curvature, curvature, curvature, shift, 0 * shift, _DAMPING, jnp.inf, 0)
    return lax.while_loop(
        lambda s: (s.change > _TOLERANCE) & (s.number < _MAX_SWEEPS), sweep, first
    )
