"""Hop between the two explanations of a level that all areas share.

Either an effect is "on" and rho is moderate, or it is "off" and the level is a residual, with rho
near 1. Updating each given the other crosses over once in hundreds of sweeps, so this Metropolis
step proposes rho, the effect's local variance and its spike together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fmodels.likelihood import gaussian
from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.elimination import log_evidence
from fmodels.models.mixed.kernels.effects import LARGEST, UNROLLED, Shrunk
from fmodels.models.mixed.kernels.problem import Problem
from fmodels.models.mixed.kernels.shrinkage import SHRINKAGE
from fmodels.models.mixed.kernels.variances import Noise, rho_terms
from fmodels.sampling import variates
from fmodels.sampling.metropolis import accepts, t_log_ratio, t_quantile
from fmodels.sampling.variates import quick_log

HOP_EVERY = 4  # sweeps. A hop costs about as much as one of them.


class _Guess(NamedTuple):
    """A t distribution, roughly where a parameter lies under one explanation."""

    centre: Tensor | float
    spread: Array | float = 1.0


class _Crossing(NamedTuple):
    """A parameter's candidate, its values on either side, and the Hastings term of turning on."""

    new: Array
    on: Array
    off: Array
    hastings: Array


def can_hop(noise: Noise, random_variance: Tensor) -> bool:
    """It takes a rho for each coefficient, and few enough random columns to eliminate."""
    own_rho = noise.logit_rho is not None and len(noise.logit_rho.value) == noise.s.shape[1]
    return own_rho and len(random_variance) <= UNROLLED


def hop(
    key: Array,
    shrinkage: str,
    shrunk: Shrunk,
    noise: Noise,
    problem: Problem,
    random_variance: Tensor,
) -> tuple[Shrunk, Noise]:
    """Every effect is integrated out, so they must be drawn afresh before anything uses them."""
    assert noise.logit_rho is not None
    prior, (log_prior, spike, tail) = problem.prior, SHRINKAGE[shrinkage]
    a, rho_on, rho_off = _guess_rho(problem, noise)
    own, scale = (jnp.arange(len(prior.scale)) == a)[:, None], prior.scale[a]
    uniforms, now = variates.uniform(key, (3, len(scale))), noise.logit_rho.value

    def turned_on(logit: Array) -> Array:  # without a spike, rho tells the explanations apart
        return 2 * logit < rho_on.centre + rho_off.centre

    is_on = turned_on(now) if shrunk.included is None else shrunk.included[a]
    logit = _cross(uniforms[0], now, is_on, rho_on, rho_off)
    allowed = (spike | (turned_on(logit.new) != is_on)) & (prior.level > 0)
    favour, slab = logit.hastings, shrunk.slab[a]
    if log_prior is not None:
        now = quick_log(slab / scale) if shrunk.log_local is None else shrunk.log_local.value[a]
        local_on = _guess_local(prior.least_squares[a] ** 2 / scale, *tail)
        local = _cross(uniforms[1], now, is_on, local_on, _Guess(0.8 if spike else -0.5, 1.5))
        favour += local.hastings + log_prior(jnp, local.on) - log_prior(jnp, local.off)
        slab = jnp.minimum(scale * jnp.exp(local.new), LARGEST)
    slabs = jnp.where(jnp.stack([is_on, ~is_on]), shrunk.slab[a], slab)
    others = shrunk.slab
    if shrunk.odds is not None and shrunk.included is not None:
        favour += shrunk.odds[a][prior.level]
        slabs, others = slabs.at[1].set(0), others * shrunk.included

    def fit(side: tuple[Array, Array]) -> Array:
        variances = [*jnp.where(own, side[1], others), *random_variance]
        return _log_density(side[0], variances, noise, problem)

    on, off = lax.map(fit, (jnp.stack([logit.on, logit.off]), slabs))
    accepted = allowed & accepts(jnp.where(is_on, -1, 1) * (favour + on - off), uniforms[2])
    shrunk = shrunk._replace(slab=jnp.where(own & accepted, slab, shrunk.slab))
    if shrunk.included is not None:
        shrunk = shrunk._replace(included=shrunk.included ^ (own & accepted))
    elif shrunk.log_local is not None:
        shrunk = shrunk._replace(log_local=shrunk.log_local.moved(own & accepted, local.new))
    return shrunk, noise._replace(logit_rho=noise.logit_rho.moved(accepted, logit.new))


def _cross(uniform: Array, now: Array, is_on: Array, on: _Guess, off: _Guess) -> _Crossing:
    step = t_quantile(uniform)
    new = jnp.where(is_on, off.centre + off.spread * step, on.centre + on.spread * step)
    x, y = jnp.where(is_on, now, new), jnp.where(is_on, new, now)
    ratio = t_log_ratio((y - off.centre) / off.spread, (x - on.centre) / on.spread)
    return _Crossing(new, x, y, ratio + quick_log(on.spread / off.spread))


def _guess_rho(problem: Problem, noise: Noise) -> tuple[Array, _Guess, _Guess]:
    """The effect whose column is smoothest over the map, and rho's logit with it on and off."""
    strata, stats = problem.sums
    p = len(problem.prior.scale)
    lengths = jnp.diagonal(stats.xx[:, :p, :p], axis1=1, axis2=2)
    a = jnp.argmin(strata.on_rho @ lengths / (strata.on_gap @ lengths))
    # Without the effect, 1 - rho is about a chi-square on 3 degrees over the squares that are left.
    left = stats.yy + lengths[:, a, None] * problem.prior.least_squares[a] ** 2
    weight = strata.on_gap[:, None] / gaussian.denominators(strata, noise.variances)
    assert problem.pilot.logit_rho is not None
    return a, _Guess(problem.pilot.logit_rho), _Guess(quick_log(gaussian.mix(weight, left) / 2.5))


def _guess_local(size: Array, power: float, rate: float) -> _Guess:
    """The mode and width of log(local), given b^2 / scale = `size` and the prior's tail."""
    size = 1 + size
    local = size / (0.5 - power + jnp.sqrt((power - 0.5) ** 2 + rate * size))
    return _Guess(quick_log(local), jnp.sqrt(2 / (rate * local + size / local)))


def _log_density(logit: Array, variances: list[Array], noise: Noise, problem: Problem) -> Array:
    """That of rho's logit and the data, given s and each column's prior variance."""
    (strata, stats), least_squares = problem.sums, problem.prior.least_squares
    rho, gap, terms = rho_terms(logit, problem)
    weight = gaussian.numerators(strata, rho, gap) / gaussian.denominators(strata, noise.variances)
    means = [*(-least_squares), *jnp.zeros(len(variances) - len(least_squares))]
    evidence = log_evidence(gaussian.information(stats, weight), variances, means, quick_log)
    return terms + evidence - gaussian.mix(weight, stats.yy) / 2
