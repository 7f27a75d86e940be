"""Precision, keys, cores and the compilation cache."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from fmodels.data.errors import check_choice, check_count
from fmodels.likelihood.arrays import Tensor
from fmodels.sampling.generator import SPLITMIX

Item = TypeVar("Item")
Result = TypeVar("Result")

# Hold this around a kernel with batched LAPACK calls. Two at once can starve XLA's thread pool.
ONE_BATCH = threading.Lock()


def dtype_name(dtype: DTypeLike) -> str:
    """The name "float64" or "float32", given that or the type itself."""
    name = np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype
    check_choice("dtype", name, ("float64", "float32"))
    return str(name)


@contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """Set JAX's float width for this thread and this block only."""
    # On a GPU, float32 products otherwise round to 10 bits.
    with jax.enable_x64(dtype_name(dtype) == "float64"), jax.default_matmul_precision("highest"):
        yield


def key_data(seed: int, chain: int = 0) -> np.ndarray:
    """The raw key of one chain. It needs no compilation, and is the same in either precision."""
    check_count("seed", seed, least=0)
    return np.random.SeedSequence([seed, chain]).generate_state(2)


def wrap_key(data: Tensor) -> jax.Array:
    return jax.random.wrap_key_data(jax.numpy.asarray(data), impl=SPLITMIX)


def signature(tree: object) -> tuple:
    """What decides whether two pytrees can share compiled code."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)


def n_bytes(tree: object) -> int:
    leaves = jax.tree.leaves(tree)
    return sum(prod(np.shape(leaf)) * np.result_type(leaf).itemsize for leaf in leaves)


def stack(trees: list[Item]) -> Item:
    """Pytrees of one signature, as one pytree with a new first axis."""
    if len(trees) == 1:  # a view spares copying large data
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], trees[0])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over the cores. XLA and most of NumPy release the interpreter lock."""
    items = list(items)
    if len(items) < 2 or cores() < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def enable_cache(path: str | os.PathLike[str] | None = None) -> str:
    """Keep compiled code on disk, so that later processes start fast. Call it before a fit.

    A cache that is already configured in JAX is left as it is. Returns the folder in use, by
    default `fmodels` in the user's cache folder.
    """
    if configured := jax.config.values["jax_compilation_cache_dir"]:
        return configured
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = str(home / "fmodels" if path is None else path)
    jax.config.update("jax_compilation_cache_dir", folder)
    if jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1.0:  # JAX's default
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    return folder
