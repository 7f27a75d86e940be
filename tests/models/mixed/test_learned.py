"""The learned covariance against least squares, and a small run of the calibration benchmark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmodels as fm
from benchmarks import calibration, pools
from tests.checks import z_limit

T, RUN = 32, {"warmup": 200, "draws": 1000, "thin": 1, "progress": False}
GRID = np.linspace(0, 1, T)


def noise(rng, n):
    """Quiet at the start, with a season that no wavelet matches."""
    season = np.outer(rng.normal(size=n), np.sin(GRID * 40))
    return (rng.normal(size=(n, 1)) + season + 0.2 * rng.normal(size=(n, T))) * (0.05 + GRID)


@pytest.fixture(scope="module")
def two_groups():
    table = pd.DataFrame({"group": ["a", "b"] * 20})
    return fm.Curves(noise(np.random.default_rng(0), 40), GRID, table)


@pytest.fixture(scope="module")
def fit(two_groups):
    return fm.FMM("~ group").fit(two_groups, **RUN)


def pooled(curves):
    return np.mean([np.cov(curves.values[side::2].T) for side in (0, 1)], axis=0)


def test_the_covariance_is_near_the_samples_own(fit, two_groups):
    found, sample = fit.covariance_of(), pooled(two_groups)
    assert found.dims == ("row", "col")
    np.testing.assert_allclose(np.diag(found), np.diag(sample), rtol=0.1)
    assert np.linalg.norm(found - sample) < 0.15 * np.linalg.norm(sample)
    np.testing.assert_allclose(fit.variance().mean, np.diag(found))
    assert np.linalg.eigvalsh(found).min() > 0
    with pytest.raises(fm.InputError, match="'residual'"):
        fit.covariance_of("id")


def test_errors_follow_the_plain_ones_along_the_curve_and_between_points(fit, two_groups):
    draws, plain = fit.effect("group[b]").draws.values, pooled(two_groups) / 10
    rows = np.vstack([np.eye(T), calibration.summaries(T)])
    ratio = (draws @ rows.T).std(axis=0) / np.sqrt(np.diag(rows @ plain @ rows.T))
    assert 0.45 < ratio.min() < ratio.max() < 1.5


def test_replicates_have_the_learned_correlation(fit, two_groups):
    replicates = fit.posterior_predictive(draws=50).values
    found = np.cov((replicates - replicates.mean(axis=1, keepdims=True)).reshape(-1, T).T)
    assert np.linalg.norm(found - pooled(two_groups)) < 0.3 * np.linalg.norm(pooled(two_groups))


def test_the_papers_model_is_an_option_and_few_curves_fall_back_on_it(two_groups):
    paper = fm.FMM("~ group", correlation="independent").fit(two_groups, **RUN)
    b = paper.units.mixing[1] @ paper.chains.pooled("b") * paper.units.scale
    np.testing.assert_allclose(
        paper.effect("group[b]").draws, paper.units.transform.inverse(b), atol=1e-6
    )
    few = fm.FMM("~ group").fit(two_groups[:4], **RUN)
    assert any("too few replicates" in note for note in few.notes)


def test_seven_subjects_give_six_degrees_of_freedom():
    rng, table = np.random.default_rng(1), pd.DataFrame({"id": np.arange(140) // 20})
    mean = 50 * rng.normal(size=T)  # too large and rough to be shrunk
    curves = fm.Curves(mean + 3 * noise(rng, 7)[table["id"]] + noise(rng, 140), GRID, table)
    fit = fm.FMM("~ (1 | id)").fit(curves, **RUN)
    means = curves.values.reshape(7, 20, T).mean(axis=1)
    band = fit.effect("Intercept").band(simultaneous=False)
    plain = 2 * stats.t.isf(0.025, 6) * means.std(axis=0, ddof=1) / 7**0.5
    assert np.median((band["upper"] - band["lower"]) / plain) == pytest.approx(1, abs=0.2)
    assert "6 (1|id)" in " ".join(fit.notes)
    between = np.cov(means.T)
    assert np.linalg.norm(fit.covariance_of("1|id") - between) < 0.4 * np.linalg.norm(between)
    # A subject's own curve is known from its 20 replicates, however unsure the mean is.
    own = fit.curve({"id": 3}).sd / (curves.values[60:80].std(axis=0) / 20**0.5)
    assert 0.6 < np.median(own) < 1.5
    unkept = replace(
        fit,
        chains=replace(fit.chains, draws={k: v for k, v in fit.chains.draws.items() if k != "u"}),
    )
    assert np.median(unkept.curve({"id": 3}).sd / fit.curve({"id": 3}).sd) == pytest.approx(
        1, abs=0.1
    )
    assert len(fit.plot_variances().lines) == 2


@pytest.mark.slow
@pytest.mark.parametrize("family", ["FMM"])
def test_bands_hold_on_real_curves(family):
    """The incomes of 20 of the 48 states, split at random."""
    incomes = fm.datasets.us_income()[0].values[:, -T:]
    sources = {("income", 20): lambda rng: pools.split(incomes, 20, rng)}
    table = calibration.study(family, calibration.trials(sources, 25)).groupby("method")
    ours, plain = table.get_group("ours"), table.get_group("plain")
    assert ours["covered"].mean() > 0.95 - z_limit(1) * np.sqrt(0.05 * 0.95 / len(ours))
    assert min(ours["differences"].mean(), ours["averages"].mean()) > 0.87
    assert ours["width"].mean() < 1.1 * plain["width"].mean()


def test_the_residual_covariance_pools_the_variance_groups():
    side = np.repeat(["l", "r"], [10, 30])
    values = np.random.default_rng(0).normal(size=(40, 12)) * np.where(side == "l", 3, 1)[:, None]
    fit = fm.FMM("~ 1", variance_by="side").fit(fm.Curves(values, None, {"side": side}), 0, False)
    parts = [fit.covariance_of(f"residual[{name}]") for name in "lr"]
    np.testing.assert_allclose(fit.covariance_of(), (parts[0] + 3 * parts[1]) / 4)
