"""Random variates at a fraction of the cost of `jax.random.gamma`.

Noise is drawn in float32, whose resolution is far below any Monte Carlo error, and then widened.
"""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fmodels.likelihood.arrays import Tensor
from fmodels.sampling.generator import is_by_column

Shape = tuple[int, ...]

_FEW = 16


def uniform(key: Array, shape: Shape = ()) -> Array:
    """Uniform on (0, 1), never at either end."""
    return _noise(key, shape)


def normal(key: Array, shape: Shape = ()) -> Array:
    return _noise(key, shape, lambda u: 2**0.5 * lax.erf_inv(2 * u - 1))


def exponential(key: Array, shape: Shape = ()) -> Array:
    return _noise(key, shape, lambda u: -jnp.log(u))


def quick_log(x: ArrayLike) -> Array:
    """A logarithm to seven digits. XLA vectorises it in float32 but not in float64."""
    return jnp.log(jnp.asarray(x, jnp.float32)).astype(float)


def gamma_attempt(
    concentration: Tensor | float, noise: Array, threshold: Array
) -> tuple[Array, Array]:
    """One Marsaglia-Tsang round, from normal `noise` and an exponential `threshold`.

    Returns a candidate, and whether it is an exact Gamma(concentration, 1) draw, as it is at least
    95% of the time. The concentration must be at least 1. Success does not depend on the chain's
    state, so a sampler may simply keep its current variate after a failure.
    """
    d = concentration - 1 / 3
    t = noise / jnp.sqrt(9 * d)
    small = t.astype(jnp.float32)
    deficit = 3 * (jnp.log1p(small) - small) + 1.5 * small**2 - small**3
    return (1 + t) ** 3 * d, (t > -1) & (d * deficit > -threshold)


def log_gamma(key: Array, concentration: ArrayLike, shape: Shape | None = None) -> Array:
    """The log of an exact Gamma(concentration, 1) draw, finite however small the concentration."""
    shape = jnp.shape(concentration) if shape is None else shape
    concentration = jnp.broadcast_to(concentration, shape).astype(float)
    boost_key, key = jax.random.split(key)
    boosted = jnp.where(concentration < 1, concentration + 1, concentration)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, value, done = carry
        key, first, second = jax.random.split(key, 3)
        candidate, valid = gamma_attempt(boosted, normal(first, shape), exponential(second, shape))
        return key, jnp.where(valid & ~done, candidate, value), done | valid

    start = (key, boosted, ~jnp.isfinite(boosted) | (boosted < 1))  # bad input must not spin
    value = lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]
    boost = jnp.where(concentration < 1, exponential(boost_key, shape) / concentration, 0)
    return jnp.log(value) - boost


def gamma(key: Array, concentration: ArrayLike, shape: Shape | None = None) -> Array:
    """An exact Gamma(concentration, 1) draw."""
    return jnp.exp(log_gamma(key, concentration, shape))


def log_dirichlet(key: Array, concentration: Array) -> Array:
    """The log of an exact Dirichlet draw along the last axis."""
    return jax.nn.log_softmax(log_gamma(key, concentration))


def laplace_mixing(size: Array, noise: Array, choice: Array) -> Array:
    """Draw v given x, where x ~ Normal(0, v), v ~ Exponential(1) and `size` is |x|.

    1 / v is inverse Gaussian. This is the method of Michael, Schucany and Haas, from normal `noise`
    and a uniform `choice`, arranged to stay finite at x = 0.
    """
    mode, spread = size / 2**0.5, noise**2 / 4
    larger = mode + spread + jnp.sqrt(spread * (spread + 2 * mode))
    return jnp.where(choice * (larger + mode) <= larger, larger, mode**2 / larger)


def _noise(key: Array, shape: Shape, quantile: Callable[[Array], Array] | None = None) -> Array:
    """Float32 uniforms through a quantile function, computed exactly once.

    XLA copies a cheap-looking producer into each consumer, and so would run the generator dozens of
    times. It never fuses across a loop, so both stages run in a loop over two halves.
    """
    size = prod(shape)
    half: Shape = ((size + 1) // 2,)
    if is_by_column(key):  # whole rows, so that each number keeps its column
        half = ((prod(shape[:-1]) + 1) // 2, shape[-1])

    def uniforms(key: Array, shape: Shape) -> Array:
        bits = jax.random.bits(key, shape, jnp.uint32)
        return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23

    if size < _FEW and not is_by_column(key):
        values = uniforms(key, (size,)) if quantile is None else quantile(uniforms(key, (size,)))
    else:
        values = lax.map(lambda key: uniforms(key, half), jax.random.split(key))
        values = values if quantile is None else lax.map(quantile, values)
    return values.ravel()[:size].reshape(shape).astype(float)
