"""The probability that a normal vector stays positive, one element after another."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from fmodels.sampling.runtime import precision

_PARTICLES = 512


def staying_positive(
    means: np.ndarray, correlation: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """P(z_1 > 0, ..., z_j > 0) for each j, where z ~ Normal(means, correlation)."""
    count = len(means)
    size = max(64, 2 ** (count - 1).bit_length())  # few sizes, so few compilations
    padded = np.eye(size)
    padded[:count, :count] = correlation + 1e-8 * np.eye(count)  # interpolated points are singular
    strata = rng.permuted(np.tile(np.arange(_PARTICLES), (size, 1)), axis=1)
    uniforms = (strata + rng.random(strata.shape)) / _PARTICLES
    with precision():
        return np.asarray(sequential(np.pad(means, (0, size - count)), padded, uniforms))[:count]


@jax.jit
def sequential(means: Array, correlation: Array, uniforms: Array) -> Array:
    """Each particle draws z_j given the earlier ones and z_j > 0, and keeps that event's chance."""

    def step(state: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        (noise, weights), (j, mean, row, uniform) = state, inputs
        chance = ndtr((mean + row @ noise) / row[j])
        noise = noise.at[j].set(-ndtri(jnp.clip(uniform * chance, 1e-30, 1 - 1e-7)))
        return (noise, weights * chance), (weights * chance).mean()

    inputs = jnp.arange(len(means)), means, jnp.linalg.cholesky(correlation), uniforms
    return lax.scan(step, (jnp.zeros_like(uniforms), jnp.ones_like(uniforms[0])), inputs)[1]
