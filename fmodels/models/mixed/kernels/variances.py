"""Update s, rho and the collapsed term's q from the strata's residual sums of squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.gaussian import Variances, log_likelihood, mix
from fmodels.models.mixed.kernels.problem import S_SHAPE, Problem
from fmodels.models.mixed.kernels.shrinkage import squared_half_cauchy
from fmodels.sampling import Clock, variates
from fmodels.sampling.metropolis import Walker, accepts, metropolis, propose, settle
from fmodels.sampling.variates import quick_log


class Noise(NamedTuple):
    """s of shape (G, K), and the walkers of whatever has no conjugate update."""

    s: Array
    log_s: Walker | None = None
    log_q: Walker | None = None
    logit_rho: Walker | None = None

    @property
    def variances(self) -> Variances:
        q = 0.0 if self.log_q is None else jnp.exp(self.log_q.value)
        rho = 0.0 if self.logit_rho is None else jax.nn.sigmoid(self.logit_rho.value)
        return Variances(self.s, q, rho)


def start(key: Array, problem: Problem, conjugate: bool) -> Noise:
    """Scatter the variances about the pilot's, by a few posterior standard deviations."""
    pilot, (strata, _) = problem.pilot, problem.sums
    width = jnp.minimum(4 / jnp.sqrt(strata.count.sum()), 1)
    keys = jax.random.split(key, 3)
    log_s = scattered(keys[0], jnp.log(pilot.s), width)
    noise = Noise(jnp.exp(log_s.value), None if conjugate else log_s)
    if problem.collapsed is not None:
        noise = noise._replace(log_q=scattered(keys[1], jnp.log(pilot.q[0]), 1.0))
    if pilot.logit_rho is not None:
        noise = noise._replace(logit_rho=scattered(keys[2], pilot.logit_rho, 2 * width))
    return noise


def scattered(key: Array, centre: Tensor, width: Array | float) -> Walker:
    return Walker.at(width * variates.normal(key, centre.shape) + centre, width)


def log_prior_s(log_s: Array, centre: Tensor) -> Array:
    return -S_SHAPE * (log_s + jnp.exp(-log_s) * centre)


def update_conjugate(
    key: Array, noise: Noise, squares: Array, problem: Problem, clock: Clock
) -> Noise:
    """When each stratum has one s and no q: draw rho with s integrated out, then s itself."""
    strata, _ = problem.sums
    uniform_key, normal_key = jax.random.split(key)
    uniforms = variates.uniform(uniform_key, (2 + len(noise.s), noise.s.shape[1]))
    owned = (strata.first[:, None] == jnp.arange(len(noise.s)))[..., None]
    on_gap, on_rho = (
        mix(owned * part[:, None, None], squares[:, None]) / 2
        for part in (strata.on_gap, strata.on_rho)
    )
    shape = S_SHAPE + mix(strata.count, owned) / 2

    def rate_at(rho: Array | float, gap: Array | float) -> Array:
        return gap * on_gap + S_SHAPE * problem.pilot.s + rho * on_rho

    walker = noise.logit_rho
    if walker is None:
        old = new = rate_at(0, 1)
    else:
        candidate, hastings = propose(walker, uniforms[0, : len(walker.value)], clock)
        (*there, there_terms), (*here, here_terms) = (
            rho_terms(logit, problem) for logit in (candidate, walker.value)
        )
        old, proposed = rate_at(*here), rate_at(*there)
        gain = _pooled(-mix(shape, quick_log(proposed / old)), walker) + there_terms - here_terms
        accepted = accepts(gain + hastings, uniforms[1, : len(gain)])
        walker = settle(walker, jnp.where(accepted, candidate, walker.value), clock)
        new = jnp.where(accepted, proposed, old)
    gamma, valid = variates.gamma_attempt(
        shape, variates.normal(normal_key, old.shape), -quick_log(uniforms[2:])
    )
    # rate / s is Gamma whatever rho is, so it can be carried over when the attempt fails.
    return Noise(new / jnp.where(valid, gamma, old / noise.s), logit_rho=walker)


def update_each(key: Array, noise: Noise, squares: Array, problem: Problem, clock: Clock) -> Noise:
    """Otherwise: a Metropolis step for each s, then for q and rho."""
    strata, _ = problem.sums
    s_key, q_key, rho_key = jax.random.split(key, 3)

    def fit(**changed: Tensor) -> Array:
        return log_likelihood(strata, squares, noise.variances._replace(**changed), quick_log)

    def move(key: Array, walker: Walker, log_density: Callable[[Array], Array]) -> Walker:
        return metropolis(
            walker, log_density, variates.uniform(key, (2, *walker.value.shape)), clock
        )

    def update_group(g: Array, log_s: Walker) -> Walker:
        def log_density(x: Array) -> Array:
            return fit(s=jnp.exp(log_s.value.at[g].set(x))) + log_prior_s(x, problem.pilot.s[g])

        moved = move(jax.random.fold_in(s_key, g), Walker(*(x[g] for x in log_s)), log_density)
        return jax.tree.map(lambda whole, row: whole.at[g].set(row), log_s, moved)

    log_s: Walker = jax.lax.fori_loop(0, len(noise.s), update_group, noise.log_s)
    noise = noise._replace(s=jnp.exp(log_s.value), log_s=log_s)
    if noise.log_q is not None:
        log_q = move(q_key, noise.log_q, lambda x: fit(q=jnp.exp(x)) + squared_half_cauchy(jnp, x))
        noise = noise._replace(log_q=log_q)
    if (walker := noise.logit_rho) is not None and (shapes := problem.rho_prior) is not None:

        def log_density(logit: Array) -> Array:
            log_rho, log_gap = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)
            prior = shapes[0] * log_rho + shapes[1] * log_gap
            return _pooled(fit(rho=jnp.exp(log_rho)), walker) + prior

        noise = noise._replace(logit_rho=move(rho_key, walker, log_density))
    return noise


def rho_terms(logit: Array, problem: Problem) -> tuple[Array, Array, Array]:
    """rho, 1 - rho, and the log of its prior times the determinants in which it appears."""
    strata, _ = problem.sums
    assert strata.log_det is not None and problem.rho_prior is not None
    odds = jnp.exp(logit)
    gap = 1 / (1 + odds)
    log_gap = quick_log(gap)
    served = problem.pilot.s.shape[1] // len(logit)
    # Seven digits are enough for one coefficient, but not when many multiply the error.
    log_odds = quick_log(1 + 2 * odds).astype(jnp.float32 if served == 1 else float)
    determinants = served * strata.log_det(log_gap, log_odds) / 2
    a, b = problem.rho_prior
    return odds * gap, gap, determinants + a * logit + (a + b) * log_gap


def _pooled(terms: Array, walker: Walker) -> Array:
    """Sum over the coefficients if they share one rho."""
    return terms if walker.value.shape == terms.shape else terms.sum(keepdims=True)
