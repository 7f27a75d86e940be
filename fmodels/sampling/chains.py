"""What a sampler is, how long it runs, and what it returns."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array

from fmodels.data import limits
from fmodels.data.errors import check_choice, check_count
from fmodels.data.registry import storable

StateT = TypeVar("StateT")
DataT = TypeVar("DataT", contravariant=True)

_FEWEST_DRAWS = 250


class Clock(NamedTuple):
    """The number of this sweep, from 0, and the length of the warm-up. Both are traced."""

    sweep: Array
    warmup: Array

    @property
    def adapting(self) -> Array:
        return self.sweep < self.warmup


class Kernel(Protocol[StateT, DataT]):
    """One chain's pure functions. A kernel is hashable and holds no data.

    Equal kernels share compiled code, so use a frozen dataclass of a few flags. `data` and `state`
    are pytrees of arrays. Create floats with the default dtype, which follows `Settings.dtype`.
    """

    def __hash__(self) -> int: ...

    def init(self, key: Array, data: DataT) -> StateT:
        """A starting state. Disperse it, or R-hat has nothing to detect."""

    def step(self, key: Array, state: StateT, data: DataT, clock: Clock) -> StateT:
        """One sweep."""

    def record(self, key: Array, state: StateT, data: DataT) -> tuple[dict, dict]:
        """The arrays to keep from this draw, and those of which only the average is wanted."""


class Job(NamedTuple):
    """A kernel and the NumPy arrays that it runs on.

    Data may be padded, so that one program serves many sizes. `padding` then holds pairs of a
    padded length and the true one, to which the last axis of the state and the draws is cut back.
    """

    kernel: Kernel
    data: object
    padding: tuple[tuple[int, int], ...] = ()


@storable
@dataclass(frozen=True)
class Settings:
    """`warmup` sweeps, then `draws` kept draws a chain, `thin` sweeps apart."""

    warmup: int = 500
    draws: int = 500
    thin: int = 1
    chains: int = 2
    dtype: str = "float64"
    sampler: str = "gibbs"

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, least=0)
        for name in ("draws", "thin", "chains"):
            check_count(name, getattr(self, name))
        limits.check_size("The run", self.chains, limits.CHAINS)
        sweeps = int(self.warmup) + int(self.draws) * int(self.thin)
        limits.check_size("The run", sweeps, limits.SWEEPS, "Lower warmup=, draws= or thin=.")
        check_choice("dtype", self.dtype, ("float64", "float32"))

    def spread_over(self, workers: int) -> "Settings":
        """As many draws from more chains, while each has a worker and enough draws for R-hat."""
        if workers < 2 * self.chains or self.draws < 2 * _FEWEST_DRAWS:
            return self
        return replace(self, chains=2 * self.chains, draws=self.draws // 2).spread_over(workers)


@storable
@dataclass(frozen=True, eq=False)
class Chains:
    """A finished run.

    Attributes:
        draws: Arrays of shape (chain, draw, ...).
        averages: Means over all the kept draws.
        state: The leaves of each chain's last state, from which the run can go on.
    """

    draws: dict[str, np.ndarray]
    averages: dict[str, np.ndarray]
    state: list[np.ndarray]
    settings: Settings
    seed: int

    def pooled(self, name: str) -> np.ndarray:
        """One array's draws, the chains end to end."""
        draws = self.draws[name]
        return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
