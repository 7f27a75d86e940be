"""Options for XLA's CPU compiler. They change how fast a kernel compiles and runs, nothing more."""

from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import NamedTuple, TypeAlias

import jax
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from fmodels.sampling.cache import program
from fmodels.sampling.runtime import TRACING

Options: TypeAlias = dict[str, bool | int | str]

# The older code generator compiles in half the time. Its loops over long arrays are slower.
QUICK: Options = {"xla_cpu_use_fusion_emitters": False}
# For a kernel that runs for a fraction of a second, optimising costs more than it saves.
ROUGH = QUICK | {"xla_backend_optimization_level": 0}
SWEEP: Options = {
    "xla_cpu_prefer_vector_width": 512,  # or half of an AVX-512 register lies idle
    "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on small products
}
if jax.__version_info__ < (0, 11):  # long fused loops run twice as fast; in 0.12, a third as fast
    SWEEP["xla_backend_optimization_level"] = 1
# Working in parallel within a chain only costs, if it is small or every core has one already.
SERIAL: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_SHORT, _LONG = 50_000, 100_000  # numbers in a chain's largest array


class Usage(NamedTuple):
    """How a chain's kernel will run: whether every core has a chain, and whether just once.

    A kernel whose loops are `short`, however large its data, says so by a class attribute.
    """

    crowded: bool
    once: bool
    short: bool = False

    def options(self, largest: int) -> Options:
        options = dict(SWEEP)
        if self.crowded or largest < _LONG:
            options |= SERIAL
        if self.once or self.short or largest < _SHORT:
            options |= ROUGH if self.once and largest < _LONG else QUICK
        return options


def usable(options: Options) -> dict:
    """Those of the options that apply here. XLA adds and drops some with each version."""
    if jax.default_backend() != "cpu":
        return {}
    items = options.items()
    return dict(items if _known(*items) else filter(_known, items))


def compiled(function: Callable, options: Options = QUICK, static: int = 0) -> Callable:
    """`jax.jit` with the usable options and the disk cache.

    The first `static` arguments are static. It waits for a call, so as not to start the backend.
    """

    @cache
    def jitted() -> Callable:
        return jax.jit(function, compiler_options=usable(options), static_argnums=range(static))

    @lru_cache(maxsize=64)
    def for_shapes(fixed: tuple, structure: PyTreeDef, leaves: tuple, x64: bool) -> Callable:
        def build() -> Compiled:
            with TRACING:
                traced = jax.jit(function, static_argnums=range(static))
                lowered = traced.lower(*fixed, *jax.tree.unflatten(structure, leaves))
            return lowered.compile(usable(options))

        return program((function, options, fixed, structure, leaves), build)

    @wraps(function)
    def call(*arguments: object) -> object:
        leaves, structure = jax.tree.flatten(arguments[static:])
        if jax.device_count() > 1 or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted()(*arguments)
        types = map(jax.typeof, leaves)
        shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
        run = for_shapes(arguments[:static], structure, shapes, jax.enable_x64.value)
        return run(*arguments[static:])

    return call


@cache
def _known(*options: tuple[str, bool | int | str]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return False
    return True
