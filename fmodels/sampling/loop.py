"""The compiled loop, and how chains are spread over cores and devices.

One compilation serves warm-up and sampling at any length. Each sweep's key depends on its number
alone, so a run gives the same draws wherever it is paused.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from fmodels.sampling.cache import program
from fmodels.sampling.chains import Clock, DataT, Kernel, StateT
from fmodels.sampling.compiler import Usage, usable
from fmodels.sampling.runtime import TRACING, cores, stack, wrap_key
from fmodels.sampling.sweeps import sweep_until

TreeT = TypeVar("TreeT")

_INIT, _STEP, _RECORD = range(3)  # independent streams of one chain's key


class Stretch(NamedTuple):
    """From sweep `start`, record `draws` times, `thin` sweeps apart."""

    start: Array
    draws: Array
    thin: Array
    warmup: Array


def begin(kernel: Kernel[StateT, DataT], key: Array, data: DataT) -> StateT:
    state = kernel.init(jax.random.fold_in(wrap_key(key), _INIT), data)
    # A weakly typed leaf would force a second compilation after the first sweep.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def advance(
    kernel: Kernel, size: int, tiled: bool, key: Array, state: StateT, data: DataT, stretch: Stretch
) -> tuple[StateT, dict, dict]:
    """Run a stretch of at most `size` draws: the new state, the draws, and the sums to average."""
    step_key, record_key = (jax.random.fold_in(wrap_key(key), s) for s in (_STEP, _RECORD))
    record = jax.jit(kernel.record)  # traced once, for its shapes and for the loop

    def draw(index: Array, carry: tuple[StateT, dict, dict]) -> tuple[StateT, dict, dict]:
        state, draws, sums = carry
        first = stretch.start + index * stretch.thin
        clock = Clock(first, stretch.warmup)
        state = sweep_until(first + stretch.thin, kernel, step_key, state, data, clock, tiled)
        kept, summed = record(jax.random.fold_in(record_key, first), state, data)
        draws = jax.tree.map(lambda buffer, value: buffer.at[index].set(value), draws, kept)
        return state, draws, jax.tree.map(jnp.add, sums, summed)

    kept, summed = record.eval_shape(record_key, state, data)
    draws = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), kept)
    sums = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), summed)
    return lax.fori_loop(jnp.zeros_like(stretch.draws), stretch.draws, draw, (state, draws, sums))


@lru_cache(maxsize=64)
def _compile(
    function: Callable, static: tuple, structure: PyTreeDef, leaves: tuple, usage: Usage, x64: bool
) -> Callable:
    """`function(*static, ...)` for chains along the arrays' first axis, which may be sharded.

    `x64` is here only to keep the two precisions apart in the cache.
    """
    single = partial(function, *static)

    def batch(arrays: tuple, *shared: object) -> object:
        if len(arrays[0]) > 1:
            return jax.vmap(lambda each: single(*each, *shared))(arrays)
        result = single(*jax.tree.map(lambda leaf: leaf[0], arrays), *shared)
        return jax.tree.map(lambda leaf: leaf[None], result)

    def build() -> Compiled:
        with TRACING:
            jitted = jax.jit(batch, out_shardings=leaves[0].sharding)
            lowered = jitted.lower(*jax.tree.unflatten(structure, leaves))
        return lowered.compile(usable(options))

    options = usage.options(max(leaf.size for leaf in leaves))
    return program((function, static, structure, leaves, options), build)


def _program(function: Callable, static: tuple, usage: Usage, *arguments: object) -> Callable:
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=getattr(leaf, "sharding", None))
        for leaf in leaves
    )
    return _compile(function, static, structure, shapes, usage, jax.enable_x64.value)


class Crew:
    """Chains that one thread drives together: under `vmap`, and sharded if there are devices."""

    def __init__(
        self, kernel: Kernel, members: list[int], keys: list, data: list, crowded: bool
    ) -> None:
        self.kernel, self.members, self.crowded = kernel, members, crowded
        devices = jax.local_devices()[: len(members)]
        self.mesh = Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None
        # Chains are repeated to fill the last device, and the copies' draws are dropped.
        self._padded = np.resize(members, len(members) + -len(members) % len(devices))
        self.keys, self.data = (
            self._place(stack([x[i] for i in self._padded])) for x in (keys, data)
        )
        self.state: object = None

    def beginner(self) -> Callable:
        """The compiled `begin`. Crews of one run share it, as they do `advancer`."""
        usage = Usage(self.crowded, once=True)
        return _program(begin, (self.kernel,), usage, (self.keys, self.data))

    def advancer(self, size: int, state: object) -> Callable:
        """The compiled `advance`, given the shapes of one chain's state."""

        def for_all(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            shape = (len(self._padded), *leaf.shape)
            return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=self.keys.sharding)

        arrays = self.keys, jax.tree.map(for_all, state), self.data
        tiled = self.crowded and jax.default_backend() == "cpu"  # idle cores need wide arrays
        usage = Usage(self.crowded, once=False, short=getattr(self.kernel, "short", False))
        stretch = Stretch(*np.zeros(4, np.int32))
        return _program(advance, (self.kernel, size, tiled), usage, arrays, stretch)

    def begin(self) -> None:
        self.state = self.beginner()((self.keys, self.data))

    def restore(self, state: object) -> None:
        """Take this crew's share of a state that holds every chain."""
        self.state = self._place(jax.tree.map(lambda leaf: leaf[self._padded], state))

    def advance(self, advancer: Callable, stretch: Stretch) -> tuple[dict, dict]:
        """Move on, and return the draws and sums on the host."""
        self.state, draws, sums = advancer((self.keys, self.state, self.data), stretch)
        return self.to_host((draws, sums))

    def to_host(self, tree: TreeT) -> TreeT:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(self.members)], tree)

    def _place(self, tree: TreeT) -> TreeT:
        if self.mesh is None:
            return jax.device_put(tree, jax.local_devices()[0])
        return jax.device_put(tree, NamedSharding(self.mesh, PartitionSpec("chain")))


def form_crews(kernel: Kernel, keys: list, data: list, batched: bool) -> list[Crew]:
    """On one CPU, a crew for each chain, or for each core if `batched`. Otherwise a single crew."""
    chains = np.arange(len(keys))
    count = 1
    if jax.local_device_count() == 1 and jax.default_backend() == "cpu":
        count = len(keys)
        if batched:  # equal crews, so that they share a compilation
            count = max(n for n in range(1, cores() + 1) if len(keys) % n == 0)
    crowded = count >= cores()
    return [Crew(kernel, part.tolist(), keys, data, crowded) for part in np.split(chains, count)]
