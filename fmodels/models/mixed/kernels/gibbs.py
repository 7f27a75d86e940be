"""The Gaussian model's sampler. It works on sums of squares, so a sweep does not grow with n."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fmodels.likelihood import gaussian
from fmodels.likelihood.arrays import Tensor
from fmodels.models.mixed.kernels import imputation, variances
from fmodels.models.mixed.kernels.effects import EffectsUpdate, Shrunk, draw_odds, update_dense
from fmodels.models.mixed.kernels.hop import HOP_EVERY, can_hop, hop
from fmodels.models.mixed.kernels.problem import Draw, Problem
from fmodels.models.mixed.kernels.recording import collapsed_levels, report
from fmodels.sampling import Clock


class State(NamedTuple):
    delta: Array
    shrunk: Shrunk
    dense: Array  # the dense terms' q
    noise: variances.Noise
    missing: tuple[Array, ...]


@dataclass(frozen=True)
class Gibbs:
    """`conjugate` says that each stratum has a single s and no q."""

    effects: EffectsUpdate
    conjugate: bool
    keep_random: bool

    def init(self, key: Array, problem: Problem) -> State:
        prior_key, noise_key = jax.random.split(key)
        return State(
            *starting_effects(prior_key, self.effects, problem),
            variances.start(noise_key, problem, self.conjugate),
            imputation.no_change(problem.rows),
        )

    def step(self, key: Array, state: State, problem: Problem, clock: Clock) -> State:
        effects_key, dense_key, noise_key, gaps_key, hop_key = jax.random.split(key, 5)
        current = imputation.restated(problem, state.missing)
        (strata, stats), prior_variance = current.sums, problem.dense.T @ state.dense
        if can_hop(state.noise, prior_variance):
            held = state.shrunk, state.noise
            hopped = partial(hop, hop_key, self.effects.shrinkage, *held, current, prior_variance)
            shrunk, noise = jax.lax.cond(clock.sweep % HOP_EVERY == 1, hopped, lambda: held)
            state = state._replace(shrunk=shrunk, noise=noise)
        weight = gaussian.weights(strata, state.noise.variances)
        info = gaussian.information(stats, weight)
        delta, shrunk = self.effects.step(
            effects_key, state.shrunk, info, problem.prior, prior_variance, clock
        )
        delta, dense = update_dense(dense_key, state.dense, delta, info, problem.dense)
        squares = gaussian.residual_squares(stats, delta)
        update = variances.update_conjugate if self.conjugate else variances.update_each
        noise = update(noise_key, state.noise, squares, current, clock)
        state = State(delta, shrunk, dense, noise, state.missing)
        return state if problem.rows is None else self._impute(gaps_key, state, current)

    def record(self, key: Array, state: State, problem: Problem) -> tuple[dict, dict]:
        return report(key, self._draw(state), problem, self.keep_random, state.shrunk.odds)

    def _impute(self, key: Array, state: State, problem: Problem) -> State:
        rows = problem.curves
        levels_key, gaps_key = jax.random.split(key)
        errors = imputation.completed(rows, state.missing) - rows.columns @ state.delta
        if rows.factor is not None:  # given its levels, a group's curves are independent
            errors -= rows.factor @ collapsed_levels(levels_key, self._draw(state), problem)[1]
        s, _, rho = state.noise.variances
        missing = imputation.update_missing(
            gaps_key, rows, state.missing, errors, 1 / jnp.asarray(s)[rows.groups], rho
        )
        return state._replace(missing=missing)

    @staticmethod
    def _draw(state: State) -> Draw:
        noise, q = state.noise, state.dense
        if noise.log_q is not None:
            q = jnp.concatenate([jnp.exp(noise.log_q.value)[None], q])
        logit_rho = None if noise.logit_rho is None else noise.logit_rho.value
        return Draw(state.delta, noise.s, q, logit_rho, (), state.missing)


@dataclass(frozen=True)
class ColumnwiseGibbs(Gibbs):
    """For complete data whose coefficients share only the odds of inclusion. It can be tiled."""

    columns: int

    def live(self, problem: Problem) -> Tensor | int:
        return self.columns if problem.live is None else problem.live

    def pool(self, key: Array, state: State, problem: Problem) -> State:
        shrunk = state.shrunk
        if shrunk.odds is None or shrunk.included is None:
            return state
        odds = draw_odds(key, shrunk.odds, shrunk.included, problem.prior)
        return state._replace(shrunk=shrunk._replace(odds=odds))


def starting_effects(
    key: Array, effects: EffectsUpdate, problem: Problem
) -> tuple[Array, Shrunk, Array]:
    pilot, (n_terms, n_levels) = problem.pilot, problem.dense.shape
    delta = jnp.concatenate([pilot.delta, jnp.zeros((n_levels, pilot.s.shape[1]))])
    prior_key, scale_key = jax.random.split(key)
    q = pilot.q[len(pilot.q) - n_terms :]
    q = jnp.exp(variances.scattered(scale_key, jnp.log(q), 1.0).value)
    return delta, effects.init(prior_key, problem), q
