"""Hop between the two explanations of a level that all areas share.

It can be an effect, with a moderate rho, or else a residual, with rho near 1. Updating either given
the other crosses between them once in hundreds of sweeps, so this step changes both together.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fmodels.likelihood import gaussian
from fmodels.likelihood.elimination import log_evidence
from fmodels.models.mixed.effects import LARGEST, UNROLLED, Shrunk
from fmodels.models.mixed.problem import Problem
from fmodels.models.mixed.variances import Noise, rho_terms
from fmodels.sampling import variates
from fmodels.sampling.metropolis import accepts, t_log_ratio, t_quantile
from fmodels.sampling.variates import quick_log

HOP_EVERY = 4  # sweeps. A hop costs about as much as one of them.


def can_hop(shrunk: Shrunk, noise: Noise, random_variance: Array) -> bool:
    """It takes a spike, a rho for each coefficient, and few enough random columns to eliminate."""
    own_rho = noise.logit_rho is not None and len(noise.logit_rho.value) == noise.s.shape[1]
    return own_rho and shrunk.included is not None and len(random_variance) <= UNROLLED


def hop(
    key: Array, shrunk: Shrunk, noise: Noise, problem: Problem, random_variance: Array
) -> tuple[Shrunk, Noise]:
    """Flip the smoothest effect's spike, and propose rho and its Cauchy slab's variance to suit.

    Every effect is integrated out, so they must be drawn afresh before anything uses them.
    """
    strata: Any = problem.strata
    stats: Any = problem.stats
    prior, p = problem.prior, len(problem.prior.scale)
    lengths = jnp.diagonal(stats.xx[:, :p, :p], axis1=1, axis2=2)
    a = jnp.argmin(strata.on_rho @ lengths / (strata.on_gap @ lengths))
    own = (jnp.arange(p) == a)[:, None]
    estimate, scale, included = prior.least_squares[a], prior.scale[a], shrunk.included[a]
    denominators = gaussian.denominators(strata, noise.variances)

    def log_density(logit: Array, slab: Array) -> Array:
        rho, gap, terms = rho_terms(logit, problem)
        weight = gaussian.numerators(strata, rho, gap) / denominators
        variances = [*jnp.where(own, slab, shrunk.slab * shrunk.included), *random_variance]
        means = [*(-prior.least_squares), *jnp.zeros(len(random_variance))]
        evidence = log_evidence(gaussian.information(stats, weight), variances, means, quick_log)
        return terms + evidence - gaussian.mix(weight, stats.yy) / 2

    # With the effect off, 1 - rho is about chi-square on 3 degrees over the squares left.
    left = stats.yy + lengths[:, a, None] * estimate**2
    centre_off = quick_log(gaussian.mix(strata.on_gap[:, None] / denominators, left) / 2.5)
    centre_on, current = problem.pilot.logit_rho, noise.logit_rho.value
    uniforms = variates.uniform(key, (3, len(scale)))
    proposed = jnp.where(included, centre_off, centre_on) + t_quantile(uniforms[0])
    on, off = jnp.where(included, current, proposed), jnp.where(included, proposed, current)
    # scale / slab is chi-square on 1 degree. Given the effect, it is exponential at this rate.
    rate = (1 + estimate**2 / scale) / 2
    inverse = jnp.where(included, scale / shrunk.slab[a], -quick_log(uniforms[1]) / rate)
    slab = jnp.minimum(scale / inverse, LARGEST)

    with_effect, without = lax.map(
        lambda each: log_density(*each), (jnp.stack([on, off]), jnp.stack([slab, 0 * slab]))
    )
    favour = with_effect - without + shrunk.odds[a][prior.level]
    favour += (rate - 0.5) * inverse - quick_log(rate * jnp.sqrt(2 * jnp.pi * inverse))
    favour += t_log_ratio(off - centre_off, on - centre_on)
    accepted = accepts(jnp.where(included, -favour, favour), uniforms[2]) & (prior.level > 0)

    idle = scale / (2 * lax.erf_inv(uniforms[1].astype(jnp.float32)) ** 2)  # from the prior
    slab = jnp.where(own & accepted, jnp.where(included, idle, slab), shrunk.slab)
    shrunk = shrunk._replace(included=shrunk.included ^ (own & accepted), slab=slab)
    walker = noise.logit_rho._replace(value=jnp.where(accepted, proposed, current))
    return shrunk, noise._replace(logit_rho=walker)
