"""Metropolis updates of many independent scalars at once, each with its own tuned proposal.

Warm-up learns each target's centre and spread. Three sweeps in four then propose from a
heavy-tailed fit to the whole target, which gives nearly independent draws. The fourth takes a
random-walk step, which recovers a chain from wherever that fit is poor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fmodels.sampling.chains import Clock
from fmodels.sampling.variates import quick_log


class Walker(NamedTuple):
    """Unconstrained values, and the running mean and variance of each."""

    value: Array
    mean: Array
    variance: Array

    @classmethod
    def at(cls, value: Array, spread: Array | float = 1.0) -> "Walker":
        return cls(value, value, jnp.broadcast_to(spread**2, value.shape).astype(value.dtype))

    def moved(self, where: Array, value: Array) -> "Walker":
        """After some other step, which the moments ignore."""
        return self._replace(value=jnp.where(where, value, self.value))


def t_quantile(uniform: Array) -> Array:
    """A draw from the t distribution on 2 degrees of freedom."""
    return (2 * uniform - 1) / jnp.sqrt(2 * uniform * (1 - uniform))


def t_log_ratio(top: Array, bottom: Array) -> Array:
    """The log of that distribution's density at `top` over its density at `bottom`."""
    return 1.5 * quick_log((2 + bottom**2) / (2 + top**2))


def propose(walker: Walker, uniform: Array, clock: Clock) -> tuple[Array, Array]:
    """A candidate from a t distribution on 2 degrees of freedom, and its log Hastings ratio."""
    walking = (clock.sweep % 4 == 0) | (4 * clock.sweep < clock.warmup)
    scale = jnp.sqrt(walker.variance) * jnp.where(walking, 1.5, 0.85)
    step = t_quantile(uniform)
    back = (walker.value - walker.mean) / scale
    candidate = jnp.where(walking, walker.value, walker.mean) + scale * step
    return candidate, jnp.where(walking, 0, t_log_ratio(back, step))


def accepts(gain: Array, uniform: Array) -> Array:
    """The Metropolis test. An infinite gain is a wild candidate's overflow, so it is refused."""
    # XLA stores an exponential, but would recompute `gain` at each use of a comparison of logs.
    return uniform < jnp.exp(jnp.where(jnp.isfinite(gain), gain, -jnp.inf).astype(jnp.float32))


def settle(walker: Walker, value: Array, clock: Clock) -> Walker:
    """Move to `value`. In warm-up, update the moments, forgetting the start as time goes on."""
    rate = jnp.where(clock.adapting, 1 / (8 + clock.sweep / 3), 0).astype(value.dtype)
    gap = value - walker.mean
    variance = walker.variance + rate * ((1 - rate) * gap**2 - walker.variance)
    return Walker(value, walker.mean + rate * gap, jnp.maximum(variance, 1e-8))


def metropolis(
    walker: Walker, log_density: Callable[[Array], Array], uniforms: Array, clock: Clock
) -> Walker:
    """Update every scalar. `log_density` acts elementwise, and `uniforms` has two for each."""
    candidate, hastings = propose(walker, uniforms[0], clock)
    gain = log_density(candidate) - log_density(walker.value) + hastings
    return settle(walker, jnp.where(accepts(gain, uniforms[1]), candidate, walker.value), clock)
