"""SplitMix64 (Steele, Lea and Flood, 2014) as a JAX random number generator.

Word i of a key's stream is a hash of key + i * gamma. That takes two multiplications, where JAX's
own generators take over a hundred operations, which XLA then compiles anew at each split of a key.

A key from `from_column` has a third word, which its descendants inherit. It gives the columns of a
wide array of noise, from that one on, without the columns before it.
"""

from collections.abc import Callable
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

ArgumentT = TypeVar("ArgumentT")

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_BITS, _SPLIT, _FOLD = (np.uint64(use << 62) for use in range(3))  # far apart in the stream
_ROW = np.uint64(2**31 - 1)  # words between the rows of a wide array


def _words(key: Array, index: Array, use: np.uint64) -> Array:
    state = key[0].astype(jnp.uint64) << 32 | key[1].astype(jnp.uint64)
    z = state + (index.astype(jnp.uint64) + use + 1) * _GAMMA
    z = (z ^ z >> 30) * _MIXERS[0]
    z = (z ^ z >> 27) * _MIXERS[1]
    return z ^ z >> 31


def _count(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint64, prod(shape)).reshape(shape)


def _as_keys(words: Array) -> Array:
    return (words[..., None] >> 32 * (1 - lax.iota(jnp.uint64, 2))).astype(jnp.uint32)


@jax.enable_x64(True)
def _seed(seed: Array) -> Array:
    return _as_keys(seed.astype(jnp.uint64))


@jax.enable_x64(True)
def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _as_keys(_words(key, _count(shape), _SPLIT))


@jax.enable_x64(True)
def _fold_in(key: Array, data: Array) -> Array:
    return _as_keys(_words(key, jnp.asarray(data), _FOLD))


@jax.enable_x64(True)
def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_words(key, _count(shape), _BITS) >> 64 - width).astype(f"uint{width}")


SPLITMIX = define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, random_bits=_bits, fold_in=_fold_in, name="splitmix64"
)


def _inheriting(derive: Callable[[Array, ArgumentT], Array]) -> Callable[[Array, ArgumentT], Array]:
    def derived(key: Array, argument: ArgumentT) -> Array:
        keys = derive(key, argument)
        return jnp.concatenate([keys, jnp.full_like(keys[..., :1], key[2])], axis=-1)

    return derived


@jax.enable_x64(True)
def _column_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    index = _ROW * _count(shape[:-1])[..., None] + key[2] + _count(shape[-1:])
    return (_words(key, index, _BITS) >> 64 - width).astype(f"uint{width}")


_BY_COLUMN = define_prng_impl(
    key_shape=(3,),
    seed=lambda seed: jnp.pad(_seed(seed), (0, 1)),
    split=_inheriting(_split),
    random_bits=_column_bits,
    fold_in=_inheriting(_fold_in),
    name="splitmix64_by_column",
)


def from_column(key: Array, first: Array | int) -> Array:
    """A key whose noise starts, along the last axis, at column `first` of a wide array."""
    words = jnp.append(jax.random.key_data(key), jnp.asarray(first, jnp.uint32))
    return jax.random.wrap_key_data(words, impl=_BY_COLUMN)


def is_by_column(key: Array) -> bool:
    return jax.random.key_data(key).shape[-1] == 3


def for_all_columns(key: Array) -> Array:
    """The key without its column, for noise that must be the same wherever a tile starts."""
    if not is_by_column(key):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl=SPLITMIX)
