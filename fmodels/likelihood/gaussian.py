"""The basis-space density, from the sums of squares that `strata` prepares."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.strata import Statistics, Strata


class Variances(NamedTuple):
    """The covariance parameters."""

    s: Annotated[Tensor, "G K"]
    q: Annotated[Tensor, "K"] | float = 0.0
    rho: Annotated[Tensor, "K"] | float = 0.0


class Information(NamedTuple):
    """The likelihood of b as exp(b' shift - b' precision b / 2): shapes (p, p, K) and (p, K)."""

    precision: Array
    shift: Array


def mix(weights: Tensor, parts: Tensor | list[Array]) -> Array:
    """sum_m weights[m] * parts[m]. A short sum is written out, so that XLA fuses it."""
    if len(parts) > 12:
        return jnp.einsum("m...,m...->...", weights, parts)
    return sum(
        (weights[m] * parts[m] for m in range(1, len(parts))),
        start=jnp.asarray(weights[0] * parts[0]),
    )


def denominators(strata: Strata, variances: Variances) -> Array:
    s = jnp.asarray(variances.s)
    if len(s) > 1:
        s = s[strata.first] * jnp.sqrt(s[strata.second] / s[strata.first])
    return s + strata.load[:, None] * variances.q


def numerators(strata: Strata, rho: Tensor | float, gap: Tensor | float) -> Tensor:
    """`gap` is 1 - rho, passed apart because a caller may know it to more digits."""
    return strata.on_gap[:, None] * gap + strata.on_rho[:, None] * rho


def weights(strata: Strata, variances: Variances) -> Array:
    """w_mk, of shape (M, K)."""
    top = numerators(strata, variances.rho, 1 - variances.rho)
    return jnp.divide(top, denominators(strata, variances))


def information(stats: Statistics, weight: Tensor) -> Information:
    """X' Sigma^-1 X and X' Sigma^-1 y for each coefficient."""
    return Information(mix(weight, stats.xx[..., None]), mix(weight, stats.xy))


def weighted_information(x: Tensor, y: Array, weight: Array) -> Information:
    """The same for independent errors, each of the (n, K) with its own precision `weight`."""
    rows, columns = np.tril_indices(x.shape[1])
    packed = np.zeros((x.shape[1],) * 2, dtype=int)
    packed[rows, columns] = packed[columns, rows] = np.arange(len(rows))
    return Information(
        ((x[:, rows] * x[:, columns]).T @ weight)[packed], jnp.matmul(x.T, weight * y)
    )


def residual_squares(stats: Statistics, b: Tensor) -> Array:
    """|A_m (y_k - X b_k)|^2, of shape (M, K), for b of shape (p, K)."""
    fitted = mix(jnp.moveaxis(stats.xx, 2, 0)[..., None], b)
    change = mix(b, jnp.moveaxis(fitted - 2 * stats.xy, 1, 0))
    return jnp.maximum(stats.yy + change, 0)


def log_likelihood(
    strata: Strata, squares: Array, variances: Variances, log: Callable = jnp.log
) -> Array:
    """The log density of each coefficient's n values, given their `residual_squares`."""
    log_scales = mix(strata.count, log(2 * jnp.pi * denominators(strata, variances)))
    spatial = 0.0 if strata.log_det is None else strata.log_det.at(variances.rho)
    return (spatial - log_scales - mix(weights(strata, variances), squares)) / 2
