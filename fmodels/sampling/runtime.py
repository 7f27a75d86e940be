"""Precision, keys and cores."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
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
# One thread traces at a time, as NumPyro's handlers are global.
TRACING = threading.RLock()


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


def keeping_filters() -> warnings.catch_warnings:
    """Put the user's warning filters back after work in threads.

    pandas and others swap the filters for a moment. When two threads overlap in that, one's
    "ignore everything" stays, and the process never warns again.
    """
    return warnings.catch_warnings()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over the cores. XLA and most of NumPy release the interpreter lock."""
    items = list(items)
    if len(items) < 2 or cores() < 2:
        return [function(item) for item in items]
    with keeping_filters(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def workers() -> int:
    """How many chains can run side by side: one a device, or on a single CPU one a core."""
    one_cpu = jax.local_device_count() == 1 and jax.default_backend() == "cpu"
    return cores() if one_cpu else jax.local_device_count()
