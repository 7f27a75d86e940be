"""Simulation-based calibration of every Gibbs update.

Given the hyperparameters the coefficients are independent, so one fit to K coefficients drawn from
the prior is K replications. The data are simulated by dense algebra, apart from the samplers' code.
"""

import numpy as np
import pytest
from scipy import special, stats

import fmodels as fm
from fmodels.models.mixed import model as mixed
from fmodels.models.mixed.kernels.problem import EffectPrior
from fmodels.models.mixed.prepare import routes, standardise
from fmodels.models.mixed.prepare.buckets import padded
from fmodels.sampling import Job, Settings, sample
from tests.checks import FALSE_ALARM
from tests.models.mixed.designs import GRAPH, KINSHIP, LOCAL, WHOLE_MAP, curves

K, LEVELS = 1500, 150
PLAIN = {"basis": fm.Identity(), "keep_random": True}
MODELS = {
    "subjects": fm.FCAR("~ x + near_x", GRAPH, "area", "side", rho_prior=(3, 1), **PLAIN),
    "columnwise": fm.FCAR("~ x", WHOLE_MAP, **PLAIN),
    "groups on a map": fm.FCAR(
        "~ (1 | pair)", WHOLE_MAP, variance_by="side", prior="lasso", **PLAIN
    ),
    "crossed": fm.FMM(
        "~ x + (1 | id) + (1 | batch)", prior="horseshoe", variance_by="side", **PLAIN
    ),
    "kinship": fm.FMM("~ (1 | id)", prior="normal_gamma", covariance={"id": KINSHIP}, **PLAIN),
    "robust": fm.FMM("~ x + (1 | id) + (1 | batch)", errors="laplace", variance_by="side", **PLAIN),
    "slopes by rows": fm.FMM("~ x + (x | id)", prior="ridge", **PLAIN),
}


def simulate(model, data, terms, rng):
    """A prior, the parameters drawn from it under the names of the draws, and y."""
    (n, p), level = data.x.shape, np.arange(K) % LEVELS
    prior = EffectPrior(
        np.zeros((p, K)),
        np.full((p, K), 0.3),
        level,
        np.full((2, p, LEVELS), 2.0),
        np.bincount(level),
    )
    local = np.where(level > 0, LOCAL[model.shrinkage].rvs((p, K), random_state=rng), 1)
    truth = {"b": rng.normal(0, np.sqrt(prior.scale * local))}
    if "spike" in model.shrinkage:
        truth["inclusion"] = rng.beta(*prior.inclusion)
        truth["b"] *= (rng.random((p, K)) < truth["inclusion"][:, level]) | (level == 0)
    truth["s"] = 1 / rng.chisquare(1, (data.groups.max() + 1, K))

    def noise(rows):
        return rng.laplace(0, 0.5**0.5, (rows, K)) if model.robust else rng.normal(size=(rows, K))

    errors = noise(n)
    if data.adjacency is not None:
        rho, w = rng.beta(*model.rho_prior, K), data.adjacency.toarray()
        covariance = np.linalg.inv(np.diag(np.maximum(w.sum(axis=1), 1)) - rho[:, None, None] * w)
        errors = np.einsum("kij,jk->ik", np.linalg.cholesky(covariance), errors)
        truth["logit_rho"] = special.logit(rho)
    y = data.x @ truth["b"] + np.sqrt(truth["s"][data.groups]) * errors
    if terms:
        truth["q"] = rng.standard_cauchy((len(terms), K)) ** 2
        levels = [np.sqrt(q) * noise(term.size) for q, term in zip(truth["q"], terms, strict=True)]
        y += sum(term.factor @ u for term, u in zip(terms, levels, strict=True))
        truth["u"] = np.concatenate(levels)
    return prior, truth, y


@pytest.mark.parametrize("name", MODELS)
def test_true_values_rank_uniformly_among_the_draws(name, monkeypatch):
    model, rng, seen = MODELS[name], np.random.default_rng(0), []
    monkeypatch.setattr(
        standardise, "assemble", lambda m, d: seen.append(d) or routes.assemble(m, d)
    )
    if name == "slopes by rows":
        monkeypatch.setattr(routes, "_MANY_LEVELS", 5)
    if name == "columnwise":
        monkeypatch.setattr(mixed, "_WIDE", 0)
    kernel = model.plan(curves(K), "gibbs").job.kernel
    prior, truth, y = simulate(model, seen[0], routes.assemble(model, seen[0])[1], rng)
    problem = routes.assemble(model, seen[0]._replace(y=y))[0]
    problem = problem._replace(
        prior=prior, pilot=problem.pilot._replace(s=np.ones_like(truth["s"]))
    )
    (run,) = sample(
        [Job(kernel, *padded(problem))], [0], Settings(warmup=400, draws=19, thin=30, chains=1)
    )
    rows = sum(len(np.atleast_2d(values)) for values in truth.values())
    for site, values in truth.items():
        draws = run.pooled(site)
        assert np.isfinite(draws).all()
        ties = (draws == values).sum(axis=0)
        ranks = (draws < values).sum(axis=0) + rng.integers(ties + 1)
        for row in np.atleast_2d(ranks):
            counts = np.bincount(row, minlength=20)
            assert stats.chisquare(counts).pvalue > FALSE_ALARM / rows, (site, counts)
