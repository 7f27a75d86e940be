"""The same model in NumPyro, and its density as a target for NUTS and SVI."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import distributions as dist
from numpyro.infer.util import constrain_fn, potential_energy

from fmodels.likelihood.distribution import BasisNormal
from fmodels.likelihood.elimination import conditional
from fmodels.likelihood.gaussian import Variances
from fmodels.models.mixed.kernels import imputation
from fmodels.models.mixed.kernels.problem import S_SHAPE, Draw, EffectPrior, Problem
from fmodels.models.mixed.kernels.recording import report, row_errors
from fmodels.models.mixed.kernels.shrinkage import NORMAL_GAMMA_SHAPE, SHRINKAGE
from fmodels.sampling import variates


def model(problem: Problem, shrinkage: str, robust: bool) -> Draw:
    """The mixed model, in the standard units of `Problem` and with the data built in."""
    prior, pilot = problem.prior, problem.pilot
    rows = problem.rows
    b = _effects(prior, shrinkage)
    s = numpyro.sample("s", dist.InverseGamma(S_SHAPE, S_SHAPE * pilot.s).to_event())
    q, rho = jnp.asarray(pilot.q), None
    if len(q):
        q = numpyro.deterministic("q", _sample("sd", dist.HalfCauchy(1.0), q.shape) ** 2)
    if pilot.logit_rho is not None and problem.rho_prior is not None:
        rho = _sample("rho", dist.Beta(*problem.rho_prior), pilot.logit_rho.shape)

    unit = dist.Laplace(0.0, 0.5**0.5) if robust else dist.Normal()
    delta = b - prior.least_squares
    if problem.dense.size:
        sd = jnp.sqrt(problem.dense.T @ q[len(q) - len(problem.dense) :])
        delta = jnp.concatenate([delta, sd * _sample("columns", unit, sd.shape)])
    diagonal = tuple(
        jnp.sqrt(q[h]) * _sample(f"levels_{h}", unit, (len(term.load), s.shape[1]))
        for h, term in enumerate(rows.diagonal if rows else ())
    )
    logit_rho = None if rho is None else jax.scipy.special.logit(rho)
    draw = Draw(delta, s, q, logit_rho, diagonal, _missing(problem))

    if problem.strata is None:
        sd = jnp.sqrt(s[problem.curves.groups])
        errors = dist.Laplace(0.0, sd / 2**0.5) if robust else dist.Normal(0.0, sd)
        numpyro.sample("y", errors.to_event(), obs=row_errors(draw, problem.curves))
    else:
        _, stats = imputation.restated(problem, draw.missing).sums
        variances = Variances(s, q[0] if problem.collapsed else 0.0, 0.0 if rho is None else rho)
        curves = BasisNormal(delta, variances, problem.strata, stats.xx)
        numpyro.sample("y", curves.to_event(), obs=BasisNormal.pack(stats))
    return draw


def _sample(name: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> Array:
    return jnp.asarray(numpyro.sample(name, distribution.expand(shape).to_event()))


def _effects(prior: EffectPrior, shrinkage: str) -> Array:
    shape, shrunk = prior.scale.shape, prior.level > 0
    local: Array | float = 1.0
    if shrinkage == "horseshoe":
        local = _sample("local_sd", dist.HalfCauchy(1.0), shape) ** 2
    elif shrinkage != "ridge":
        mixing = {
            "spike_slab": dist.InverseGamma(0.5, 0.5),
            "normal_gamma": dist.Gamma(NORMAL_GAMMA_SHAPE, NORMAL_GAMMA_SHAPE),
        }
        local = _sample("local", mixing.get(shrinkage, dist.Exponential(1.0)), shape)
    slab = dist.Normal(0.0, jnp.sqrt(prior.scale * jnp.where(shrunk, local, 1))).to_event()
    if not SHRINKAGE[shrinkage].spike:
        return numpyro.sample("b", slab)
    share = _sample("inclusion", dist.Beta(*prior.inclusion), prior.inclusion.shape[1:])
    with numpyro.plate("effect", shape[0], dim=-2), numpyro.plate("coefficient", shape[1], dim=-1):
        included = numpyro.sample("included", dist.Bernoulli(share[:, prior.level]))
    return numpyro.deterministic("b", numpyro.sample("slab", slab) * jnp.where(shrunk, included, 1))


def _missing(problem: Problem) -> tuple[Array, ...]:
    values = []
    for index, start in enumerate(imputation.no_change(problem.rows)):
        batch = problem.curves.gaps[index]
        # A masked density makes a flat prior that NumPyro can still initialise from.
        value = _sample(f"missing_{index}", dist.Normal().mask(False), start.shape)
        if batch.shift is not None and batch.precision is not None:
            pull = batch.shift - jnp.einsum("bij,bj->bi", batch.precision, value) / 2
            numpyro.factor(f"outside_basis_{index}", (value * pull).sum())
        values.append(value)
    return tuple(values)


@dataclass(frozen=True)
class Density:
    """`model` on unconstrained values, for a continuous prior.

    The position holds b as a standard score against its approximate conditional posterior. That is
    only a change of variables, but it removes the funnel between b and its local scale.
    """

    shrinkage: str
    robust: bool
    keep_random: bool

    def initial(self, key: Array, problem: Problem) -> dict:
        pilot, prior = problem.pilot, problem.prior
        size = jnp.log1p((prior.least_squares + pilot.delta) ** 2 / prior.scale)
        centres = {"s": jnp.log(pilot.s), "sd": jnp.log(pilot.q) / 2}
        if pilot.logit_rho is not None:
            centres["rho"] = jnp.asarray(pilot.logit_rho)
        centres |= {"local": size, "local_sd": size / 2}
        stand_in = numpyro.handlers.substitute(self._model(problem), substitute_fn=_half)
        trace = numpyro.handlers.trace(stand_in).get_trace()
        return {
            name: centres.get(name, 0)
            + 0.3 * variates.normal(jax.random.fold_in(key, index), site["value"].shape)
            for index, (name, site) in enumerate(trace.items())
            if site["type"] == "sample" and not site["is_observed"]
        }

    def log_density(self, position: dict, problem: Problem) -> Array:
        sites, log_jacobian = self._sites(position, problem)
        return log_jacobian - potential_energy(self._model(problem), (), {}, sites)

    def record(self, key: Array, position: dict, problem: Problem) -> tuple[dict, dict]:
        values = constrain_fn(self._model(problem), (), {}, self._sites(position, problem)[0])
        draw = numpyro.handlers.substitute(self._model(problem), values)()
        return report(key, draw, problem, self.keep_random, robust=self.robust)

    def _model(self, problem: Problem) -> Callable[[], Draw]:
        return partial(model, problem, self.shrinkage, self.robust)

    def _sites(self, position: dict, problem: Problem) -> tuple[dict, Array]:
        prior, pilot = problem.prior, problem.pilot
        log_local = position.get("local", 2 * position.get("local_sd", 0.0))
        variance = prior.scale * jnp.exp(jnp.where(prior.level > 0, log_local, 0))
        shift = (prior.least_squares + pilot.delta) / pilot.error
        centre, spread = conditional(1 / pilot.error, shift, jnp.zeros(()), variance)
        return position | {"b": centre + jnp.sqrt(spread) * position["b"]}, jnp.log(
            spread
        ).sum() / 2


def _half(site: dict) -> Array | None:
    """A value that lies in every latent site's support, for tracing their shapes."""
    latent = site["type"] == "sample" and not site["is_observed"]
    return jnp.full(site["fn"].shape(), 0.5) if latent else None
