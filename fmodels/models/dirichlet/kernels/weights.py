"""The weights of a hierarchical Dirichlet process with K slots, and its concentrations.

    beta ~ Dirichlet(gamma / K, ..., gamma / K),    pi_u ~ Dirichlet(alpha beta).

Weights are held as logarithms, because those of unused atoms underflow.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from fmodels.sampling import Clock, variates
from fmodels.sampling.metropolis import Walker, metropolis

TINY = 1e-30  # the least Dirichlet parameter, whose draws' logarithms still fit in float32


class Concentration(NamedTuple):
    """A Gamma(shape, rate) prior or, unless `learned`, the fixed value shape / rate."""

    shape: np.ndarray
    rate: np.ndarray
    learned: np.ndarray

    @classmethod
    def of(cls, option: float | tuple[float, float]) -> "Concentration":
        shape, rate = option if isinstance(option, tuple) else (option, 1)
        return cls(
            np.array(shape, float), np.array(rate, float), np.array(isinstance(option, tuple))
        )

    def start(self, shape: tuple[int, ...] = ()) -> Walker:
        return Walker.at(jnp.full(shape, jnp.log(self.shape / self.rate)))

    def update(self, key: Array, walker: Walker, log_likelihood: Callable, clock: Clock) -> Walker:
        """A Metropolis step. The walker and `log_likelihood` take the concentration's logarithm."""

        def log_density(x: Array) -> Array:
            return self.shape * x - self.rate * jnp.exp(x) + log_likelihood(x)

        uniforms = variates.uniform(key, (2, *walker.value.shape))
        moved = metropolis(walker, log_density, uniforms, clock)
        return moved._replace(value=jnp.where(self.learned, moved.value, walker.value))

    def sample(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        draws = rng.gamma(self.shape, size=shape) if self.learned else np.full(shape, self.shape)
        return np.maximum(draws / self.rate, TINY)


class Sharing(NamedTuple):
    """log gamma and log alpha, log beta (K,) and log pi (U, K)."""

    gamma: Walker
    alpha: Walker
    log_beta: Array
    log_pi: Array

    @classmethod
    def even(cls, gamma: Concentration, alpha: Concentration, groups: int, slots: int) -> "Sharing":
        log_pi = jnp.full((groups, slots), -np.log(slots))
        return cls(gamma.start(), alpha.start(), log_pi[0], log_pi)

    @property
    def log_mass(self) -> Array:
        return self.alpha.value + self.log_beta

    def record(self) -> dict[str, Array]:
        gamma, alpha = jnp.exp(self.gamma.value), jnp.exp(self.alpha.value)
        return {"gamma": gamma, "alpha": alpha, "log_weights": self.log_pi.astype(jnp.float32)}


class HasPriors(Protocol):
    """A sampler's data, as far as the weights need them."""

    @property
    def gamma(self) -> Concentration: ...

    @property
    def alpha(self) -> Concentration: ...


def log_rising(log_x: Array, count: Array) -> Array:
    """log of x (x + 1) ... (x + count - 1), finite however small x is."""
    x = jnp.exp(log_x)
    return jnp.where(count > 0, log_x + gammaln(x + jnp.maximum(count, 1)) - gammaln(x + 1), 0)


def log_seating(log_concentration: Array, tables: Array, customers: Array) -> Array:
    """A concentration's log likelihood, from restaurants that lie along the last axis."""
    x = log_concentration[..., None]
    return (tables * x - log_rising(x, customers)).sum(axis=-1)


def count_tables(key: Array, customers: Array, log_mass: Array, capacity: int) -> Array:
    """How many tables each count of customers fills. There are at most `capacity` customers.

    Customer r, counted from 0, opens a table with probability mass / (mass + r).
    """
    counts = customers.ravel().astype(jnp.int32)
    mass = jnp.exp(jnp.broadcast_to(log_mass, customers.shape)).ravel()
    owner = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=capacity)
    rank = jnp.arange(capacity) - (jnp.cumsum(counts) - counts)[owner]
    opens = (rank == 0) | (variates.uniform(key, (capacity,)) * (mass[owner] + rank) < mass[owner])
    opens &= rank < counts[owner]
    return jnp.zeros(len(counts)).at[owner].add(opens.astype(float)).reshape(customers.shape)


def draw_weights(key: Array, log_mass: Array, counts: Array) -> Array:
    return variates.log_dirichlet(key, jnp.maximum(jnp.exp(log_mass), TINY) + counts)


def update_sharing(
    key: Array, state: Sharing, counts: Array, data: HasPriors, capacity: int, clock: Clock
) -> Sharing:
    """Redraw everything given each group's `counts` (U, K). `data` has the priors."""
    keys, log_slots = jax.random.split(key, 5), np.log(counts.shape[1])

    def fit_of_alpha(x: Array) -> Array:  # with the tables summed out
        seated = log_rising(x + state.log_beta, counts).sum()
        return seated - log_rising(x, counts.sum(axis=1)).sum()

    alpha = data.alpha.update(keys[1], state.alpha, fit_of_alpha, clock)
    used = count_tables(keys[0], counts, alpha.value + state.log_beta, capacity).sum(axis=0)

    def fit_of_gamma(x: Array) -> Array:
        return log_rising(x - log_slots, used).sum() - log_rising(x, used.sum())

    gamma = data.gamma.update(keys[2], state.gamma, fit_of_gamma, clock)
    log_beta = draw_weights(keys[3], gamma.value - log_slots, used)
    return Sharing(gamma, alpha, log_beta, draw_weights(keys[4], alpha.value + log_beta, counts))


def choose(uniform: Array, log_weights: Array) -> Array:
    """A categorical draw for each column of (K, n), from one uniform each."""
    weights = jnp.exp((log_weights - log_weights.max(axis=0)).astype(jnp.float32))
    below = jnp.tri(len(weights), dtype=jnp.float32) @ weights
    return (below[:-1] < uniform.astype(jnp.float32) * below[-1]).sum(axis=0, dtype=jnp.int32)
