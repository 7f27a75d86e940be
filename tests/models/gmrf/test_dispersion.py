"""A dispersion that varies, extra zeros, and a prior for each term."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import fmodels as fm
from tests.checks import z_limit
from tests.models.gmrf.cases import fitted

T = np.linspace(0, 1, 40)
GROUPS = {"group": ["a", "b"] * 20}
SECOND = np.arange(40)[:, None] % 2


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "beta", "gamma", "negative_binomial"])
def test_the_dispersion_is_recovered_by_group_and_place(family):
    rng, eta, phi = np.random.default_rng(0), np.sin(4 * T), 2 * np.exp(2 * T**2 + SECOND)
    chance, rate = special.expit(eta), 30 * np.exp(eta)
    values = {
        "gaussian": rng.normal(eta, phi),
        "beta": rng.beta(chance * phi, (1 - chance) * phi).clip(1e-12, 1 - 1e-12),
        "gamma": rng.gamma(phi, rate / phi),
        "negative_binomial": rng.negative_binomial(phi, phi / (phi + rate)),
    }[family]
    model = fm.GMRFAnova("~ 1", family=family, dispersion="~ group + t + I(t ** 2)")
    fit = model.fit(fm.Curves(values, T, GROUPS), integration="ccd")
    for row, group in enumerate("ab"):
        found = fit.dispersion({"group": group}).apply(np.log)
        assert np.abs((found.mean - np.log(phi[row])) / found.sd).max() < z_limit(24)
        assert found.sd.max() < 0.25
    assert fit.hyperparameters.filter(like="group[b]", axis=0)["mean"].item() == pytest.approx(
        1, abs=0.3
    )
    assert not [line for line in fit.findings() if "spread" in line]


@pytest.mark.slow
def test_bands_cover_where_the_noise_is_large():
    model, sd = fm.GMRFAnova("~ 1", errors="white", dispersion="~ bs(t, df=3)"), 0.1 + 1.9 * T
    covered = []
    for seed in range(30):
        values = np.random.default_rng(seed).normal(np.sin(9 * T), sd, (10, 40))
        fit = model.fit(fm.Curves(values, T), integration="ccd")
        band = fit.effect("Intercept").band(simultaneous=False)
        covered.append(
            ((band["lower"] < np.sin(9 * T)) & (np.sin(9 * T) < band["upper"]))[30:].mean()
        )
    assert np.mean(covered) > 0.95 - z_limit(1) * np.std(covered) / np.sqrt(30)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance_of()))[5:], sd[5:], rtol=0.35)


@pytest.mark.slow
def test_scores_and_replicates_hold_the_extra_zeros():
    fit = fitted("zero_inflated_poisson")
    zero, y = fit.hyperparameters["median"]["zero probability"], fit.data.values
    means = np.array([fit.curve({"group": g}).draws.values for g in "aaaabbbb"]).swapaxes(0, 1)
    logs = np.log((1 - zero) * stats.poisson.pmf(y, means / (1 - zero)) + zero * (y == 0))
    ours = fit.study.response.log_likelihood(y.ravel(), fit.n_draws)
    np.testing.assert_allclose(ours, logs.reshape(ours.shape), atol=1e-4)
    new = fit.study.response.replicates(np.random.default_rng(0), 500)
    chance = np.mean(zero + (1 - zero) * np.exp(-means / (1 - zero)))
    assert np.mean(new == 0) == pytest.approx(chance, abs=0.01)
    assert new.mean() == pytest.approx(means.mean(), rel=0.03)
    assert fit.waic["waic"] < replace(fit.model, family="poisson").fit(fit.data).waic["waic"] - 20


@pytest.mark.slow
def test_each_term_has_its_own_prior():
    """With balanced sum-to-zero coding, the mean and the difference are two separate fits."""
    rng = np.random.default_rng(0)
    values = (
        np.sin(4 * T) + (1 - 2 * SECOND) * rng.normal(0, 0.2, 40) + rng.normal(0, 0.5, (40, 40))
    )
    curves, priors = fm.Curves(values, T, GROUPS), {"Intercept": fm.Matern(), "S(group)": fm.IID()}
    both = fm.GMRFAnova("~ S(group)", priors, errors="white").fit(curves)
    for term, prior in zip(both.terms, priors.values(), strict=True):
        alone = replace(both.model, prior=prior).fit(curves).effect(term)
        assert (abs(both.effect(term).mean - alone.mean) < 0.15 * alone.sd).all()
        np.testing.assert_allclose(both.effect(term).sd, alone.sd, rtol=0.05)
    learned = replace(both.model, errors="learned").fit(curves).effect("Intercept")
    assert (abs(learned.mean - np.sin(4 * T)) < 4 * learned.sd).all()
