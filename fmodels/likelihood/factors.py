"""Cholesky factors and triangular solves for stacks of small matrices.

On a CPU they are taken one matrix at a time. JAX's batched LAPACK calls wait on XLA's own thread
pool, and never return when every thread of that pool is running a chain that does the same.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular


def cholesky(matrix: Array) -> Array:
    """L, with L L' = matrix."""
    return _stacked(partial(jnp.linalg.cholesky, symmetrize_input=False), "(m,m)->(m,m)", matrix)


def solve(factor: Array, right: Array, transposed: bool = False) -> Array:
    """L^-1 right, or L'^-1 right, for a stack of matrices `right`."""
    function = partial(solve_triangular, lower=True, trans=int(transposed))
    return _stacked(function, "(m,m),(m,k)->(m,k)", factor, right)


def solve_both(factor: Array, vector: Array) -> Array:
    """(L L')^-1 vector."""
    return solve(factor, solve(factor, vector[:, None]), transposed=True)[:, 0]


def log_det(factor: Array) -> Array:
    """The log determinants of the factors, summed."""
    return jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum()


def _stacked(function: Callable, signature: str, *arrays: Array) -> Array:
    in_turn = jnp.vectorize(sequential_vmap(function), signature=signature)
    return lax.platform_dependent(*arrays, cpu=in_turn, default=function)
