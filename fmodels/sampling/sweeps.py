"""Take a chain through a run of sweeps: over the whole state, or a tile of its columns at a time.

A sweep of tens of thousands of coefficients outgrows the cache, and then waits on memory. Where the
coefficients are independent for a few sweeps, a tile can take all of those while it is at hand.
Each column gets the same random numbers either way, so tiling changes nothing but the speed.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmodels.likelihood.arrays import Tensor
from fmodels.sampling.chains import Clock, DataT, Kernel, StateT
from fmodels.sampling.generator import from_column

TreeT = TypeVar("TreeT")

POOLING = 4  # sweeps between calls of `pool`
TILE = 2048  # the most columns


@runtime_checkable
class Columnwise(Kernel[StateT, DataT], Protocol):
    """A kernel whose `step` treats each column alone, and so can be given any run of them.

    The columns are the last axis, wherever its length is `columns`, of the state, data and noise.
    """

    @property
    def columns(self) -> int: ...

    def live(self, data: DataT) -> Tensor | int:
        """The number of columns before any padding."""

    def pool(self, key: Array, state: StateT, data: DataT) -> StateT:
        """Update what the columns share."""


def sweep_until(
    stop: Array, kernel: Kernel, key: Array, state: StateT, data: DataT, clock: Clock, tiled: bool
) -> StateT:
    """The state after the sweeps from `clock.sweep` up to `stop`."""
    if not isinstance(kernel, Columnwise):
        return _in_turn(stop, kernel, key, state, data, clock)
    step_key, pool_key = jax.random.split(key)
    tiles = -(-kernel.columns // TILE) if tiled else 1

    def period(index: Array, state: StateT) -> StateT:
        begun = clock._replace(sweep=jnp.maximum(clock.sweep, index * POOLING))
        end = (index + 1) * POOLING
        state = _by_tiles(jnp.minimum(stop, end), kernel, step_key, state, data, begun, tiles)
        own = jax.random.fold_in(pool_key, index)
        return lax.cond(end <= stop, lambda: kernel.pool(own, state, data), lambda: state)

    return lax.fori_loop(clock.sweep // POOLING, -(-stop // POOLING), period, state)


def _in_turn(
    stop: Array, kernel: Kernel, key: Array, state: StateT, data: DataT, clock: Clock
) -> StateT:
    def sweep(number: Array, state: StateT) -> StateT:
        moved = kernel.step(
            jax.random.fold_in(key, number), state, data, Clock(number, clock.warmup)
        )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, state)

    return lax.fori_loop(clock.sweep, stop, sweep, state)


def _by_tiles(
    stop: Array,
    kernel: Columnwise,
    key: Array,
    state: StateT,
    data: DataT,
    clock: Clock,
    tiles: int,
) -> StateT:
    width = -(-kernel.columns // tiles)

    def over_columns(function: Callable, tree: TreeT, *others: TreeT) -> TreeT:
        def apply(leaf: Array, *parts: Array) -> Array:
            return function(leaf, *parts) if leaf.shape[-1:] == (kernel.columns,) else leaf

        return jax.tree.map(apply, tree, *others)

    def tile(index: Array, state: StateT) -> StateT:
        first = jnp.minimum(index * width, kernel.columns - width)
        fresh = first + jnp.arange(width) >= index * width  # the last tile can overlap another

        def cut(leaf: Array) -> Array:
            return lax.dynamic_slice_in_dim(leaf, first, width, -1)

        def paste(leaf: Array, old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(leaf, jnp.where(fresh, new, old), first, -1)

        part, its_data = over_columns(cut, (state, data))
        moved = _in_turn(stop, kernel, from_column(key, first), part, its_data, clock)
        return over_columns(paste, state, part, moved)

    return lax.fori_loop(0, -(-kernel.live(data) // width) if tiles > 1 else 1, tile, state)
