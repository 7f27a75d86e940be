"""The sampler that gives every curve and coefficient its own weight.

The robust model needs it: each residual and random effect is Normal(0, variance * mixing), with
exponential mixing, and so Laplace. Gaussian models with several large random terms use it too, as
it takes those terms one at a time and stays linear in their size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.gaussian import Information, weighted_information
from fmodels.models.mixed.kernels import imputation
from fmodels.models.mixed.kernels.effects import EffectsUpdate, Shrunk, update_dense
from fmodels.models.mixed.kernels.gibbs import starting_effects
from fmodels.models.mixed.kernels.problem import Diagonal, Draw, Problem
from fmodels.models.mixed.kernels.recording import report, row_errors
from fmodels.models.mixed.kernels.shrinkage import squared_half_cauchy
from fmodels.models.mixed.kernels.variances import log_prior_s, scattered
from fmodels.sampling import Clock, variates
from fmodels.sampling.metropolis import Walker, metropolis


class State(NamedTuple):
    delta: Array
    shrunk: Shrunk
    dense: Array  # the dense terms' q
    log_s: Walker
    log_q: tuple[Walker, ...]  # one for each diagonal term,
    levels: tuple[Array, ...]  # and its random effects
    missing: tuple[Array, ...]


@dataclass(frozen=True)
class WeightedGibbs:
    effects: EffectsUpdate
    robust: bool
    keep_random: bool

    def init(self, key: Array, problem: Problem) -> State:
        rows = problem.curves
        pilot = problem.pilot
        effects_key, s_key, *q_keys = jax.random.split(key, 2 + len(rows.diagonal))
        return State(
            *starting_effects(effects_key, self.effects, problem),
            scattered(s_key, jnp.log(pilot.s), min(4 / len(rows.y) ** 0.5, 1.0)),
            tuple(scattered(key, jnp.log(pilot.q[h]), 1.0) for h, key in enumerate(q_keys)),
            tuple(jnp.zeros((len(term.load), rows.y.shape[1])) for term in rows.diagonal),
            imputation.no_change(rows),
        )

    def step(self, key: Array, state: State, problem: Problem, clock: Clock) -> State:
        rows = problem.curves
        s_key, weight_key, gaps_key, *keys = jax.random.split(key, 3 + max(len(rows.diagonal), 1))
        errors = row_errors(self._draw(state), rows)
        log_s = self._update_s(s_key, state.log_s, errors, problem, clock)
        s = jnp.exp(log_s.value)[rows.groups]
        weight = 1 / (s * self._mixing(weight_key, errors, s))
        missing = imputation.update_missing(gaps_key, rows, state.missing, errors, weight, 0.0)
        state = state._replace(log_s=log_s, missing=missing)
        y = imputation.completed(rows, missing)
        if not rows.diagonal:
            info = weighted_information(rows.columns, y, weight)
            return self._update_columns(keys[0], state, info, problem, clock)
        for h, key in enumerate(keys):
            state = self._update_term(key, h, state, y, weight, problem, clock)
        return state

    def record(self, key: Array, state: State, problem: Problem) -> tuple[dict, dict]:
        draw = self._draw(state)
        return report(key, draw, problem, self.keep_random, state.shrunk.odds, self.robust)

    def _mixing(self, key: Array, values: Array, variance: Tensor) -> Array | float:
        """Draw what multiplies each value's variance."""
        if not self.robust:
            return 1.0
        first, second = jax.random.split(key)
        noise, choice = variates.normal(first, values.shape), variates.uniform(second, values.shape)
        size = jnp.abs(values) * jax.lax.rsqrt(variance)
        return jnp.maximum(variates.laplace_mixing(size, noise, choice), 1e-6)

    def _update_s(
        self, key: Array, log_s: Walker, errors: Array, problem: Problem, clock: Clock
    ) -> Walker:
        """With the mixing variables integrated out, which mixes much faster than given them."""
        rows = problem.curves
        members = (jnp.arange(len(log_s.value))[:, None] == rows.groups).astype(float)
        power = 1 if self.robust else 2
        total = members @ (2**0.5 * jnp.abs(errors) if self.robust else errors**2 / 2)

        def log_density(x: Array) -> Array:
            fit = -members.sum(axis=1, keepdims=True) * x / 2 - total * jnp.exp(-power * x / 2)
            return fit + log_prior_s(x, problem.pilot.s)

        return metropolis(log_s, log_density, variates.uniform(key, (2, *total.shape)), clock)

    def _update_columns(
        self, key: Array, state: State, info: Information, problem: Problem, clock: Clock
    ) -> State:
        mixing_key, effects_key, dense_key = jax.random.split(key, 3)
        q = problem.dense.T @ state.dense
        mixing = self._mixing(mixing_key, state.delta[len(problem.prior.scale) :], q)
        delta, shrunk = self.effects.step(
            effects_key, state.shrunk, info, problem.prior, q * mixing, clock
        )
        delta, dense = update_dense(dense_key, state.dense, delta, info, problem.dense, mixing)
        return state._replace(delta=delta, shrunk=shrunk, dense=dense)

    def _update_term(
        self,
        key: Array,
        h: int,
        state: State,
        y: Array,
        weight: Array,
        problem: Problem,
        clock: Clock,
    ) -> State:
        """Integrate diagonal term h out to draw the columns and its q, then draw its levels."""
        rows = problem.curves
        mixing_key, columns_key, q_key, levels_key = jax.random.split(key, 4)
        for index, (other, levels) in enumerate(zip(rows.diagonal, state.levels, strict=True)):
            if index != h:
                y = y - other.values[:, None] * levels[other.codes]
        term: Diagonal = rows.diagonal[h]
        loaded = weight * term.values[:, None]

        def by_level(values: Tensor) -> Array:
            return jax.ops.segment_sum(values, term.codes, len(term.load))

        load, score = by_level(loaded * term.values[:, None]), by_level(loaded * y)
        cross = by_level(rows.columns[..., None] * loaded[:, None])
        q = jnp.exp(state.log_q[h].value)
        mixing = self._mixing(mixing_key, state.levels[h], q)
        absorbed = cross / (load + 1 / (q * mixing))[:, None]
        precision, shift = weighted_information(rows.columns, y, weight)
        precision -= (absorbed[:, :, None] * cross[:, None]).sum(axis=0)
        shift -= (absorbed * score[:, None]).sum(axis=0)
        state = self._update_columns(
            columns_key, state, Information(precision, shift), problem, clock
        )
        score -= (cross * state.delta).sum(axis=1)

        def log_density(x: Array) -> Array:
            variance = jnp.exp(x) * mixing
            width = 1 + variance * load
            fit = (variance * score**2 / width - variates.quick_log(width)).sum(axis=0) / 2
            return fit + squared_half_cauchy(jnp, x)

        log_q = metropolis(state.log_q[h], log_density, variates.uniform(q_key, (2, len(q))), clock)
        spread = 1 / (load + jnp.exp(-log_q.value) / mixing)
        levels = spread * score + jnp.sqrt(spread) * variates.normal(levels_key, score.shape)
        return state._replace(
            log_q=(*state.log_q[:h], log_q, *state.log_q[h + 1 :]),
            levels=(*state.levels[:h], levels, *state.levels[h + 1 :]),
        )

    @staticmethod
    def _draw(state: State) -> Draw:
        q = jnp.concatenate([*(jnp.exp(w.value)[None] for w in state.log_q), state.dense])
        return Draw(state.delta, jnp.exp(state.log_s.value), q, None, state.levels, state.missing)
