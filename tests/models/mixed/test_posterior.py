"""The Gibbs sampler against NUTS on the NumPyro model, and against exact sums."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import fmodels as fm
from fmodels.likelihood.gaussian import Information
from fmodels.models.mixed.kernels.effects import EffectsUpdate
from fmodels.models.mixed.kernels.problem import EffectPrior, Pilot, Problem
from fmodels.sampling import Job, Settings, sample
from fmodels.sampling.runtime import precision
from tests.checks import assert_job_lowers_for_cuda, assert_mean, assert_same_distribution
from tests.models.mixed.designs import GRAPH, WHOLE_MAP, curves

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
HAAR = fm.Wavelet("haar", levels=2)


def with_gaps(data):
    values = data.values.copy()
    values[0, :2] = values[1, 3] = values[13, 1] = np.nan
    return replace(data, values=values)


CASES = {
    "map with gaps": (
        fm.FCAR("~ x", WHOLE_MAP, separable=True, basis=HAAR, prior="horseshoe"),
        with_gaps(curves(4))[np.arange(18) != 7],
    ),
    "mixed with gaps": (
        fm.FMM("~ x + (1 | id) + (1 | batch)", fm.Wavelet("haar", 2, 0.8), prior="normal_gamma"),
        with_gaps(curves(4)),
    ),
    "robust": (fm.FMM("~ x + (1 | id)", HAAR, "lasso", "laplace"), with_gaps(curves(4))),
}


@pytest.mark.parametrize("name", CASES)
def test_gibbs_agrees_with_nuts(name):
    model, data = CASES[name]
    gibbs = model.fit(data, draws=3000, progress=False).chains.draws
    nuts = model.fit(data, sampler="nuts", draws=3000, progress=False).chains.draws
    for site in gibbs:
        assert_same_distribution(gibbs[site], nuts[site])


@pytest.mark.smoke
def test_numpyro_runs_the_model_and_svi_comes_close():
    import jax
    from numpyro.infer import MCMC, NUTS

    model, data = fm.FCAR("~ x", GRAPH, "area", "side", basis=HAAR, prior="ridge"), curves(4)
    fit = model.fit(data, draws=2000, progress=False)
    with precision():
        run = MCMC(
            NUTS(model.numpyro_model(data)), num_warmup=500, num_samples=4000, progress_bar=False
        )
        run.run(jax.random.key(0))
        theirs = {k: np.asarray(v) for k, v in run.get_samples(group_by_chain=True).items()}
    theirs["logit_rho"] = special.logit(theirs["rho"])
    for site, draws in fit.chains.draws.items():
        assert_same_distribution(draws, theirs[site])
    # A normal guide misses the tails of a t, so this is a bound on an approximation.
    exact, rough = fit.effect("x"), model.fit(data, sampler="svi", progress=False).effect("x")
    assert (abs(rough.mean - exact.mean) < 0.25 * exact.sd).all()
    np.testing.assert_allclose(rough.sd / exact.sd, 1, atol=0.25)


class EffectsAlone:
    """The effects' update under a fixed likelihood."""

    def __init__(self, update):
        self.update = update

    def init(self, key, data):
        return data[0].pilot.delta, self.update.init(key, data[0])

    def step(self, key, state, data, clock):
        return self.update.step(key, state[1], data[1], data[0].prior, np.zeros((0, 1)), clock)

    def record(self, key, state, data):
        return {"b": state[0][:, 0]}, {}


@pytest.mark.parametrize("shrinkage", ["spike_slab", "spike_laplace"])
def test_spike_and_slab_matches_enumeration(shrinkage):
    gram, shift, scale = np.array([[4, 3.4], [3.4, 4]]), np.array([5.0, 4.2]), 0.7
    inclusion = np.array([[[1, 2.0], [1, 1]], [[1, 3], [1, 1]]])  # level 1: Beta(2, 3), Beta(1, 1)
    zeros = np.zeros((2, 1))
    prior = EffectPrior(zeros, zeros + scale, np.ones(1, int), inclusion, np.arange(2))
    problem = Problem(Pilot(zeros, None, None, None, None), None, prior)
    kernel = EffectsAlone(EffectsUpdate(shrinkage, shuffle=shrinkage == "spike_slab"))
    job = Job(kernel, (problem, Information(gram[..., None], shift[:, None])))
    draws = sample([job], [0], Settings(draws=20_000, thin=2))[0].draws["b"]

    slab = (
        stats.cauchy(0, scale**0.5)
        if shrinkage == "spike_slab"
        else stats.laplace(0, (scale / 2) ** 0.5)
    )
    line = np.arange(-8, 8, 0.01) + 0.005
    masses, means = [], []
    for pattern in product([0, 1], repeat=2):
        b = np.stack(np.meshgrid(*[line if on else [0.0] for on in pattern]), axis=-1).reshape(
            -1, 2
        )
        weight = np.exp(b @ shift - np.einsum("ia,ab,ib->i", b, gram, b) / 2)
        weight *= np.where(pattern, [0.4, 0.5] * slab.pdf(b) * 0.01, [0.6, 0.5]).prod(axis=1)
        masses.append(weight.sum())
        means.append(weight @ b)
    patterns = (draws != 0) @ [2, 1]
    assert_mean(patterns[..., None] == np.arange(4), np.array(masses) / sum(masses))
    assert_mean(draws, sum(means) / sum(masses))


def test_spike_model_has_the_enumerated_density():
    from numpyro.infer.util import log_density

    data = curves(4)
    model = fm.FMM("~ x", HAAR)
    problem, units = model._prepared(data)
    prior, rng = problem.prior, np.random.default_rng(0)
    sites = {
        "local": rng.gamma(2, size=(2, 4)),
        "inclusion": rng.random((2, 3)),
        "included": np.array([[1, 0, 1, 0], [0, 1, 1, 0]]),
        "slab": rng.normal(size=(2, 4)),
        "s": rng.gamma(2, size=(1, 4)),
    }
    with precision():
        found = log_density(model.numpyro_model(data), (), {}, sites)[0]
    y = units.transform.forward(data.values - data.values.mean()) / units.scale
    x = np.column_stack([np.ones(18), data.covariates["x"]]) @ units.mixing
    b = sites["slab"] * np.where(prior.level > 0, sites["included"], 1)
    terms = [
        stats.norm.logpdf(y, x @ b, np.sqrt(sites["s"])),
        stats.norm.logpdf(
            sites["slab"], 0, np.sqrt(prior.scale * sites["local"] ** (prior.level > 0))
        ),
        stats.invgamma.logpdf(sites["local"], 0.5, scale=0.5),
        stats.invgamma.logpdf(sites["s"], 0.5, scale=problem.pilot.s / 2),
        stats.beta.logpdf(sites["inclusion"], *prior.inclusion),
        stats.bernoulli.logpmf(sites["included"], sites["inclusion"][:, prior.level]),
    ]
    assert float(found) == pytest.approx(sum(term.sum() for term in terms))


@pytest.mark.parametrize("errors", ["gaussian", "laplace"])
def test_float32_agrees_with_float64(errors):
    data = curves(8)
    data = replace(data, values=1e6 + data.values)
    model = (
        fm.FMM("~ x + (1 | id)", HAAR, errors=errors)
        if errors == "laplace"
        else fm.FCAR("~ x", WHOLE_MAP, basis=HAAR)
    )
    wide, narrow = (
        model.fit(data, seed, draws=3000, dtype=dtype, progress=False).chains
        for seed, dtype in enumerate(["float64", "float32"])
    )
    assert all(leaf.dtype != np.float64 for leaf in narrow.state)
    for site, draws in wide.draws.items():
        assert_same_distribution(draws, narrow.draws[site])


@pytest.mark.parametrize("name", CASES)
def test_kernels_lower_for_cuda(name):
    model, data = CASES[name]
    model = replace(model, prior="spike_slab")
    if name == "map with gaps":
        model = replace(model, formula="~ x + (1 | pair)")
    assert_job_lowers_for_cuda(model.plan(data, "gibbs").job)
