"""The approximation against long NUTS chains, brute force and repeated sampling."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import fmodels as fm
from fmodels.models.gmrf.kernels.excursions import staying_positive
from fmodels.models.gmrf.numpyro_model import root_of
from fmodels.results import Effect
from fmodels.sampling.runtime import precision
from tests.checks import FALSE_ALARM, z_limit
from tests.models.gmrf.cases import NAMES, REFERENCE, case, each, fitted, run_nuts, summarise


def assert_agrees(fit, nuts):
    """Means within 0.1 sd and sds within 10%, or further if the chain was short."""
    for term in fit.terms:
        effect, chain = fit.effect(term), {key: np.array(part) for key, part in nuts[term].items()}
        error = z_limit(effect.domain.size) / np.sqrt(chain["ess"][0])
        assert np.abs((effect.mean.values.ravel() - chain["mean"]) / chain["sd"]).max() < max(
            0.1, error
        )
        np.testing.assert_allclose(effect.sd.values.ravel(), chain["sd"], rtol=max(0.1, error))
        band = effect.band(simultaneous=False)
        for end in ("lower", "upper"):  # a 2.5% quantile has 2.7 times the error of a mean
            gap = (band[end].values.ravel() - chain[end]) / chain["sd"]
            assert np.abs(gap).max() < 2.7 * max(0.1, error)


@pytest.mark.parametrize("name", each(*NAMES))
def test_agreement_with_long_nuts(name):
    fit, nuts = fitted(name), json.loads(REFERENCE.read_text())[name]
    assert np.nansum(fit.data.values) == pytest.approx(nuts["total"]), (
        "rerun tests.models.gmrf.cases"
    )
    assert not fit.problems
    assert_agrees(replace(fit, n_draws=20_000), nuts)  # the parts of a map are known by their draws
    for hyper, row in fit.hyperparameters.iterrows():
        lower, median, upper = (nuts[hyper][key][0] for key in ("lower", "median", "upper"))
        assert abs(row["median"] - median) < 0.1 * (upper - lower)
        assert row["upper"] - row["lower"] == pytest.approx(upper - lower, rel=0.35)


@pytest.mark.slow
def test_nuts_runs_on_the_numpyro_model():
    sites = run_nuts(*case("bernoulli"), 1500)
    assert_agrees(fitted("bernoulli"), {name: summarise(draws) for name, draws in sites.items()})


@pytest.mark.parametrize("name", each(*NAMES[:-1]))
def test_the_numpyro_model_has_the_density_that_is_approximated(name):
    """This ties the stored chains to today's model, and checks every normalising constant."""
    model, data = case(name)
    setup, program = model.set_up(data), model.numpyro_model(data)
    rng = np.random.default_rng(1)
    theta = rng.normal(-0.5, 0.3, len(setup.hypers))
    values, jacobian, x = {}, 0, []
    for hyper, t in zip(setup.hypers, theta, strict=True):
        bounded = hyper.kind == "correlation"
        values[f"standard {hyper.name}"] = special.expit(t) if bounded else np.exp(t)
        if hyper.kind == "coefficient":
            values[f"standard {hyper.name}"] = t
        else:
            jacobian += stats.logistic.logpdf(t) if bounded else t
    with precision():
        coefficients = jax.jit(lambda t: setup.problem.priors.split(t)[0])(theta)
        for block, c in zip(setup.layout.blocks, coefficients, strict=True):
            c, coupling = np.array(c), block.coupling
            if block.areas is not None:  # the coefficients are (1 - rho, rho) times those of time
                rho, c = c[len(c) // 2] / (c[0] + c[len(c) // 2]), c.reshape(2, -1).sum(axis=0)
                eigenvalues, vectors = block.areas.eigen
                across = vectors / np.sqrt(1 - rho + rho * eigenvalues)
            else:
                coupling = np.eye(len(block.labels)) if coupling is None else coupling
                across = np.linalg.cholesky(np.linalg.inv(coupling))
            nodes = np.asarray(root_of(block)(c))
            root = np.kron(across, nodes)
            scores = 0.1 * rng.normal(size=(len(block.labels), len(nodes)))
            values[f"scores({block.name})"] = scores
            x.append(root @ scores.ravel())
            jacobian -= np.linalg.slogdet(root)[1]
        x = np.concatenate(x)
        expected = jax.jit(lambda given: log_density(program, (), {}, given)[0])(values)
        ours = jax.jit(type(setup.problem).log_joint)(setup.problem, theta, x)
    ours = float(ours) + setup.constant - len(x) * np.log(2 * np.pi) / 2
    assert ours == pytest.approx(float(expected) + jacobian, abs=1e-4)


def test_sequential_integration_against_the_orthant_formula():
    correlation = (np.eye(30) + 1) / 2  # each of j + 1 normals is as likely to be the least
    rng = np.random.default_rng(0)
    runs = np.array([staying_positive(np.zeros(30), correlation, rng) for _ in range(60)])
    error = runs.std(axis=0) / np.sqrt(60) + 1e-8
    assert np.abs((runs.mean(axis=0) - 1 / np.arange(2, 32)) / error).max() < z_limit(30) + 1


@pytest.mark.parametrize(("name", "term"), [("bernoulli", "group[b]"), ("ar1", "Intercept")])
@pytest.mark.parametrize("at", [None, np.linspace(0, 6, 23)])
def test_excursions_and_moments_against_brute_force(name, term, at):
    effect = fitted(name).effect(term, at)
    draws = replace(fitted(name), n_draws=40_000, seed=1).effect(term, at).draws.values
    signs = np.sign(np.median(draws, axis=0))
    holding = draws * signs > 0
    for source in (effect, Effect(effect.draws.values, effect.domain)):
        function = source.excursion()["function"].values
        brute = [holding[:, function >= level].all(axis=1).mean() for level in function]
        assert function.min() < 0.5 and function.max() > 0.9
        worth = 8000 if source is effect else 2000  # in plain draws
        error = np.sqrt(0.25 / 40_000 + 0.25 / worth)
        np.testing.assert_allclose(function, brute, atol=z_limit(23) * error)
        found = source.excursion(0.8)
        np.testing.assert_allclose(
            found["marginal"], holding.mean(axis=0), atol=z_limit(23) * error
        )
        np.testing.assert_array_equal(
            1 * found["positive"] - found["negative"], found["set"] * signs
        )
    error = z_limit(46) / np.sqrt(40_000)
    assert np.abs((draws.mean(axis=0) - effect.mean) / effect.sd).max() < error
    np.testing.assert_allclose(draws.std(axis=0), effect.sd, rtol=2 * error)


@pytest.mark.slow
def test_waic_against_its_definition():
    fit = fitted("sparse_binary")
    chance = {g: fit.curve({"group": g}).draws.values[:1000] for g in "ab"}
    rows = zip(fit.data.values, fit.data.covariates.group, strict=True)
    logs = np.hstack([stats.bernoulli.logpmf(y, chance[group]) for y, group in rows])
    penalty = logs.var(axis=0, ddof=1).sum()
    assert fit.waic["waic"] == pytest.approx(-2 * (np.log(np.exp(logs).mean(0)).sum() - penalty))


@pytest.mark.slow
def test_waic_and_the_evidence_prefer_the_true_errors():
    fit = fitted("ar1")
    white = replace(fit.model, errors="white").fit(fit.data)
    assert fit.waic["waic"] < white.waic["waic"] - 10
    assert fit.log_marginal_likelihood > white.log_marginal_likelihood + 5


@pytest.mark.parametrize("errors", ["white", "learned"])
@pytest.mark.slow
def test_bands_cover_and_widen_where_readings_are_missing(errors):
    model, covered = fm.GMRFAnova("~ S(group)", errors=errors), []
    for seed in range(40):
        curves, truth = fm.simulate.anova_curves(n=6, points=30, seed=seed)
        curves.values[:, 12:18] = curves.values[:3, :5] = np.nan
        fit = model.fit(curves, seed, draws=1000)
        for term, true in truth.items():
            band = fit.effect(term).band()
            covered.append(((band["lower"] < true) & (true < band["upper"])).all())
    assert sum(covered) >= stats.binom.ppf(FALSE_ALARM, len(covered), 0.95)
    assert fit.effect("Intercept").sd[15] > 1.2 * fit.effect("Intercept").sd[22]


@pytest.mark.slow
def test_subject_curves_keep_a_null_effect_from_looking_real():
    t, subject = np.linspace(0, 1, 16), np.repeat(np.arange(8), 5)
    table = {"id": subject, "case": subject % 2}
    models, alarms = (
        [fm.GMRFAnova(f, errors="white") for f in ("~ case", "~ case + (1 | id)")],
        np.zeros(2),
    )
    for seed in range(12):
        rng = np.random.default_rng(seed)
        own = rng.normal(size=(8, 3)) @ np.cos(np.pi * np.outer(range(3), t))
        curves = fm.Curves(rng.normal(own[subject], 0.3), t, table)
        fits = [model.fit(curves, integration="ccd", draws=500) for model in models]
        alarms += [fit.effect("case").simbas().min() <= 0.05 for fit in fits]
    assert alarms[1] <= stats.binom.isf(FALSE_ALARM, 12, 0.05) < alarms[0]
