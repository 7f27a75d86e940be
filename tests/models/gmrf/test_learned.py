"""The learned covariance, against classical answers and repeated sampling."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import fmodels as fm
from fmodels.models.gmrf.fit.sandwich import Regression, sandwich
from tests.checks import FALSE_ALARM

N, T = 40, 32
GRID = np.linspace(0, 1, T)
SECOND = np.arange(N) % 2
TABLE = pd.DataFrame({"group": np.array(["a", "b"])[SECOND], "id": np.arange(N) // 2})
MODEL = fm.GMRFAnova("~ group")
QUICK = {"progress": False, "integration": "mode"}


def wander(rng, n=N):
    """Curves that move together in a few shapes, with a little rough noise."""
    shapes = np.cos(np.pi * np.outer(range(4), GRID)) / np.arange(1, 5)[:, None]
    return rng.normal(size=(n, 4)) @ shapes + 0.1 * rng.normal(size=(n, T))


@cache
def fitted():
    return MODEL.fit(fm.Curves(wander(np.random.default_rng(0)), GRID, TABLE), **QUICK)


def holds(effect, truth):
    band = effect.band()
    return bool(((band["lower"] <= truth) & (truth <= band["upper"])).all())


def assert_covers(hits):
    assert sum(hits) >= stats.binom.ppf(FALSE_ALARM, len(hits), 0.95)


def assert_error(effect, per_curve, spent=2):
    """The effect's sd is that of a classical contrast, given the values that it rests on."""
    dof = len(per_curve) - spent
    expected = per_curve.std(axis=0, ddof=spent) * spent / np.sqrt(len(per_curve))
    np.testing.assert_allclose(effect.sd, expected * np.sqrt(dof / (dof - 2)), rtol=0.2)


def regress(x, y, unit, weights=None, inner=None, outer=None):
    none, weights = x[:, :0], np.ones_like(y) if weights is None else weights
    blocks = (none if part is None else part for part in (inner, outer))
    return sandwich(Regression(x, *blocks, unit, y, weights, None, np.eye(x.shape[1])), 0)


def test_the_sandwich_is_hc2_with_bell_and_mccaffreys_freedom():
    rng = np.random.default_rng(0)
    x, y = np.c_[np.ones(90), rng.normal(size=90)], rng.normal(size=(90, 3))
    weights = rng.uniform(0.5, 2, (90, 1)).repeat(3, axis=1)
    found, root = regress(x, y, np.arange(90), weights), np.sqrt(weights[:, :1])
    solve = np.linalg.pinv(root * x)
    left = np.eye(90) - root * x @ solve
    scaled = solve[1] / np.sqrt(left.diagonal())
    np.testing.assert_allclose(found.estimate, solve @ (root * y))
    np.testing.assert_allclose(found.influence[:, 1], scaled[:, None] * (left @ (root * y)))
    values = np.linalg.eigvalsh(scaled[:, None] * left * scaled)
    assert found.dof[1] == pytest.approx(values.sum() ** 2 / (values**2).sum())


def test_few_curves_pool_their_residuals():
    x, y = np.c_[np.ones(9), np.arange(9) < 2], np.random.default_rng(0).normal(size=(9, 20))
    found = regress(x, y, np.arange(9))
    expected = np.linalg.inv(x.T @ x)[..., None] * np.linalg.lstsq(x, y)[1] / 7
    np.testing.assert_allclose(np.einsum("mat,mbt->abt", *[found.influence] * 2), expected)
    assert list(found.dof) == [7, 7]


@pytest.mark.parametrize("as_units", [True, False])
def test_subjects_give_the_t_tests_of_a_split_plot(as_units):
    subject, y = np.arange(24) // 2, np.random.default_rng(0).normal(size=(24, 5))
    x = np.c_[np.ones(24), subject % 2 - 0.5, np.arange(24) % 2 - 0.5]
    if as_units:
        found = regress(x, y, subject, inner=x[:, :1])
    else:
        found = regress(x, y, np.arange(24), outer=1e3 * np.eye(12)[subject])
    t = found.estimate / np.linalg.norm(found.influence, axis=0)
    means = (y[::2] + y[1::2]) / 2
    np.testing.assert_allclose(t[1], stats.ttest_ind(means[1::2], means[::2])[0], rtol=1e-3)
    np.testing.assert_allclose(t[2], stats.ttest_rel(y[1::2], y[::2])[0], rtol=1e-3)
    np.testing.assert_allclose(found.dof[1:], [10, 11], rtol=1e-3)


def test_real_variation_is_not_taken_for_an_effect():
    hits = {"learned": [], "white": []}
    for seed in range(30):
        fit = MODEL.fit(fm.Curves(wander(np.random.default_rng(seed)), GRID, TABLE), **QUICK)
        for errors, found in hits.items():
            same = replace(fit, model=replace(MODEL, errors=errors), n_draws=500)
            found.append(holds(same.effect("group[b]"), 0))
    assert_covers(hits["learned"])
    assert np.mean(hits["white"]) < 0.6


def test_a_peak_in_white_noise_is_not_flattened():
    truth, hits = 2.0 * (np.arange(T) == 11), []
    for seed in range(20):
        values = np.random.default_rng(seed).normal(np.outer(SECOND, truth))
        hits.append(
            holds(MODEL.fit(fm.Curves(values, GRID, TABLE), **QUICK).effect("group[b]"), truth)
        )
    assert_covers(hits)


def test_smooth_effects_in_white_noise_keep_their_precision():
    errors = np.zeros(2)
    for seed in range(10):
        curves, truth = fm.simulate.anova_curves(n=N // 2, points=T, seed=seed)
        fit = fm.GMRFAnova("~ S(group)").fit(curves, **QUICK)
        for i, one in enumerate([fit, replace(fit, model=replace(fit.model, errors="white"))]):
            errors[i] += sum(((one.effect(t).mean - true) ** 2).mean() for t, true in truth.items())
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.slow
def test_counts_and_rare_events_around_correlated_curves(family):
    model, hits = replace(MODEL, family=family), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        eta = wander(rng)
        rare = rng.random(eta.shape) < special.expit(2 * eta - 8 * GRID)
        values = rng.poisson(10 * np.exp(eta / 2)) if family == "poisson" else rare
        fit = model.fit(fm.Curves(values, GRID, TABLE), draws=500, **QUICK)
        hits.append(holds(fit.effect("group[b]"), 0))
    assert_covers(hits)
    linked = fit.curve({"group": "b"}, scale="link").band().to_array()
    inverse = np.exp if family == "poisson" else special.expit
    np.testing.assert_allclose(fit.curve({"group": "b"}).band().to_array(), inverse(linked))
    if family == "bernoulli":  # no events, so no residuals, but no certainty either
        assert not values[:, -1].any() and fit.effect("group[b]").sd[-1] > 1


def test_curves_and_effects_share_their_draws_at_any_place():
    fit, between = fitted(), (GRID[1:] + GRID[:-1]) / 2
    for at in (None, between):
        total = fit.effect("Intercept", at) + fit.effect("group[b]", at)
        np.testing.assert_allclose(fit.curve({"group": "b"}, at).draws, total.draws, atol=1e-10)
    draws = fit.effect("group[b]").draws.values
    np.testing.assert_allclose(
        fit.effect("group[b]", between).draws, (draws[:, 1:] + draws[:, :-1]) / 2, atol=1e-10
    )
    assert_error(fit.effect("group[b]"), fit.residuals().values)
    assert "40 curves" in repr(fit)


def test_the_covariance_is_the_samples():
    fit = fitted()
    expected = np.cov(fit.residuals().T, ddof=2)
    np.testing.assert_allclose(fit.covariance_of(), expected, atol=0.1 * expected.max())
    white = replace(fit, model=replace(MODEL, errors="white"))
    variance = fit.hyperparameters.loc["noise sd", "median"] ** 2
    np.testing.assert_allclose(white.covariance_of(), variance * np.eye(T))
    with pytest.raises(fm.InputError, match="'residual'"):
        fit.covariance_of("1|id")
    assert len(fit.plot_hyperparameters().axes) == 3


def test_gaps_widen_the_band():
    values = fitted().data.values.copy()
    values[10:, :8] = values[:, 20] = values[1::2, 25] = np.nan
    fit = MODEL.fit(fm.Curves(values, GRID, TABLE), **QUICK)
    ratio = fit.effect("group[b]").sd / fitted().effect("group[b]").sd
    assert (ratio[:6] > 1.5).all() and (abs(ratio[12:] - 1) < 0.3).all()
    assert "20 readings lie where too few" in repr(fit)


@pytest.mark.slow
def test_a_paired_design_and_its_long_form():
    rng = np.random.default_rng(0)
    own, noise = 3 * wander(rng, N // 2), wander(rng)
    curves, model = (
        fm.Curves(own.repeat(2, 0) + noise, GRID, TABLE),
        fm.GMRFAnova("~ group + (1 | id)"),
    )
    fit = model.fit(curves, **QUICK)
    assert_error(fit.effect("group[b]"), noise[1::2] - noise[::2], spent=1)
    np.testing.assert_allclose(np.diag(fit.covariance_of("1|id")), own.var(axis=0), rtol=0.4)
    long = TABLE.loc[TABLE.index.repeat(T)].assign(t=np.tile(GRID, N), y=curves.values.ravel())
    again = model.fit(fm.Observations(long.sample(frac=1, random_state=0), "t", "y"), **QUICK)
    np.testing.assert_allclose(again.effect("group[b]").sd, fit.effect("group[b]").sd, rtol=0.1)


@pytest.mark.slow
def test_subjects_who_are_seen_at_times_of_their_own():
    rng = np.random.default_rng(0)
    levels, subject = rng.normal(size=N), np.arange(N).repeat(12)
    table = {"id": subject, "case": subject % 2, "t": rng.random(len(subject))}
    data = fm.Observations(table | {"y": rng.normal(levels[subject], 0.2)}, "t", "y")
    fit = fm.GMRFAnova("~ case", fm.RandomWalk(knots=12), constant="~ (1 | id)").fit(data, **QUICK)
    assert "40 levels" in repr(fit)
    assert float(fit.effect("case").average().sd) == pytest.approx(
        2 * levels.std() / N**0.5, rel=0.25
    )


@pytest.mark.slow
def test_constants_and_smooths_are_judged_by_whole_curves():
    rng = np.random.default_rng(0)
    table = TABLE.assign(z=rng.normal(size=N), w=rng.uniform(0, 3, N))
    values = wander(rng) + (table.z + table.w).to_numpy()[:, None]
    fit = replace(MODEL, constant="~ z", smooth="w").fit(fm.Curves(values, GRID, table), **QUICK)
    space = fit.setup.layout.blocks[-1].space
    shapes = space.interpolate(table[["w"]].to_numpy()) @ space.eigen[1][:, : N // 5]
    x = np.c_[np.ones(N), SECOND, table.z, shapes]
    estimate, squares = np.linalg.lstsq(x, values.mean(axis=1))[:2]
    error = np.sqrt(squares[0] / (N - x.shape[1]) * linalg.inv(x.T @ x)[2, 2])
    assert float(fit.effect("z").sd) == pytest.approx(error, rel=0.35)
    assert float(fit.effect("z").mean) == pytest.approx(estimate[2], rel=1e-3)
    ends = fit.effect("s(w)", at=[0.5, 2.5]).draws.diff("t")
    assert abs(ends.mean() - 2) < 3 * ends.std() and ends.std() > error


@pytest.mark.parametrize("prior", [fm.RandomWalk(), fm.Besag(fm.Graph.lattice(4, 8))])
@pytest.mark.slow
def test_images_and_maps_with_a_hole(prior):
    values = fitted().data.values.copy()
    values[:, 9] = np.nan
    curves = fm.Curves(values.reshape(N, 4, 8), covariates=TABLE)
    fit = replace(MODEL, prior=prior).fit(curves, **QUICK)
    expected = fitted().effect("group[b]").average().sd
    assert float(fit.effect("group[b]").average().sd) == pytest.approx(float(expected), rel=0.25)
    assert fit.covariance_of().shape == (T, T)


def test_an_old_file_keeps_its_symmetric_band():
    from tests.test_saved_files import SAVED

    fit = fm.load(SAVED / "format-1" / "gmrf_map.nc")
    curve = fit.curve({"group": "a"})
    assert fit.model.errors == "white"
    np.testing.assert_allclose(curve.band(0.5).to_array().mean("variable"), curve.mean)
