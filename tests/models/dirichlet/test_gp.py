"""GPAnova and SDPAnova, end to end."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fmodels as fm
from fmodels.sampling import sample
from tests.checks import assert_mean, assert_same_distribution, z_limit
from tests.models.dirichlet import dense

SCALES = np.array([0.5, 1.0, 0.2, 0.7, 0.9, 1.1, 0.6, 0.3, 0.8, 0.1, 0.5])
GRID, NEW = np.array([0.0, 1, 1.5, 4, 5]), np.array([-1.0, 0.5, 2.5, 4.0])
GROUP = np.array([0, 0, 0, 1, 1, 2, 2, 3])


def with_known_scales(model, curves):
    """A fit whose prior pins the scales to SCALES, so that the posterior is known exactly."""
    plan = model.plan(curves, "gibbs")
    log_scales = np.log(SCALES)
    prior = plan.job.data.prior._replace(
        mean=log_scales, precision=1e8 * np.eye(len(SCALES)), anchors=log_scales[None]
    )
    job = plan.job._replace(data=plan.job.data._replace(prior=prior))
    return plan.finish(sample([job], [0], replace(model.defaults["gibbs"], draws=2000))[0])


def by_chain(draws):
    return np.asarray(draws).reshape(2, -1, *np.shape(draws)[1:])


@pytest.fixture(scope="module")
def small():
    """Four groups as a two-way layout, with gaps and a group of one."""
    values = 20 + np.random.default_rng(0).normal(size=(8, 5)) + 0.3 * (GROUP[:, None] == 1)
    values[[0, 0, 3, 7], [1, 2, 4, 0]] = np.nan
    return fm.Curves(values, GRID, {"a": GROUP // 2, "b": np.array(["x", "y"])[GROUP % 2]})


@pytest.fixture(scope="module")
def exact(small):
    """A fit, and the exact mean and covariance of its four curves on GRID and then NEW[:3]."""
    fit = with_known_scales(
        fm.GPAnova(["a", "b"], "squared_exponential", range=2, residual="gp"), small
    )
    correlation = dense.squared_exponential(np.r_[GRID, NEW[:3]], 2)
    prior = dense.atom_covariance(np.arange(4), correlation, SCALES)
    seen = ~np.isnan(small.values.ravel())
    cross = prior[:, (8 * GROUP[:, None] + np.arange(5)).ravel()][:, seen]
    total = dense.curve_covariance(GROUP, GROUP, correlation[:5, :5], SCALES)
    gain = np.linalg.solve(total[np.ix_(seen, seen)], cross.T).T
    mean = fit.origin + gain @ (small.values.ravel()[seen] - fit.origin)
    return fit, mean.reshape(4, 8), fit.unit**2 * (prior - gain @ cross.T)


def test_the_posterior_is_the_dense_one_on_and_off_the_grid(exact):
    fit, mean, covariance = exact
    curves = [np.c_[fit.effect(g).draws, fit.effect(g, at=NEW).draws[:, :3]] for g in fit.groups]
    gaps = np.hstack(curves) - mean.ravel()
    assert_mean(by_chain(gaps), np.zeros(32))
    assert_mean(by_chain(gaps[:, :, None] * gaps[:, None]), covariance)
    np.testing.assert_allclose(fit.effect("0:x", NEW).draws[:, 3], curves[0][:, 3], atol=1e-6)


@pytest.mark.parametrize("kind", ["d1", "d2", "d3"])
def test_distances_have_the_dense_posteriors_moments(exact, kind):
    fit, mean, covariance = exact
    curves = np.random.default_rng(0).multivariate_normal(mean.ravel(), covariance, 400_000)
    curves = curves.reshape(-1, 4, 8)[..., :5]
    gap = curves[:, :2].mean(axis=1) - curves[:, 2:].mean(axis=1)
    truth = np.trapezoid({"d1": gap**2, "d2": 1.0 * (gap > 0), "d3": gap.clip(0)}[kind], GRID)
    draws = by_chain(fit.distance("a[0]", "a[1]", kind))
    assert_mean(np.stack([draws, draws**2], axis=2), [truth.mean(), (truth**2).mean()])
    # Rao-Blackwellised moments can only be closer than those of the draws.
    moments, limit = fit.distance_moments("a[0]", "a[1]", kind), z_limit(1) / np.sqrt(draws.size)
    assert abs(moments["mean"] - truth.mean()) < limit * truth.std()
    assert abs(moments["sd"] ** 2 - truth.var()) < limit * ((truth - truth.mean()) ** 2).std()


def test_gaps_are_filled_with_their_posterior_mean(exact, small):
    fit, seen = exact[0], ~np.isnan(small.values.ravel())
    total = dense.curve_covariance(GROUP, GROUP, dense.squared_exponential(GRID, 2), SCALES)
    gain = np.linalg.solve(total[np.ix_(seen, seen)], total[np.ix_(seen, ~seen)]).T
    expected = fit.origin + gain @ (small.values.ravel()[seen] - fit.origin)
    sd = fit.unit * np.sqrt(
        np.diag(total[np.ix_(~seen, ~seen)] - gain @ total[np.ix_(seen, ~seen)])
    )
    filled = fit.completed().values.ravel()
    assert (np.abs(filled[~seen] - expected) < z_limit(4) * sd / np.sqrt(500)).all()
    np.testing.assert_array_equal(filled[seen], small.values.ravel()[seen])
    assert "4 missing values" in fit.notes[0]
    assert "group of one" in fit.notes[1]


@pytest.mark.slow
def test_ties_match_the_enumeration_of_partitions(small):
    fit = with_known_scales(
        fm.SDPAnova(["a", "b"], "squared_exponential", range=2, gamma=0.8, residual="gp"), small
    )
    states, correlation = dense.partitions(4), dense.squared_exponential(GRID, 2)
    y = (small.values - fit.origin) / fit.unit
    posterior = special.softmax(
        [
            (np.log(0.8) + special.gammaln(np.bincount(z))).sum()
            + dense.log_density(y, dense.curve_covariance(z[GROUP], GROUP, correlation, SCALES))
            for z in states
        ]
    )
    ties = dense.together(fit.chains.draws["labels"])
    assert_mean(ties, posterior @ dense.together(states))
    assert_mean(by_chain(fit.n_atoms), posterior @ (states.max(axis=1) + 1))
    table = fit.tie_probability()
    np.testing.assert_allclose(table.to_numpy()[np.triu_indices(4, 1)], ties.mean(axis=(0, 1)))
    assert (fit.distance("0:x", "1:x") == 0).mean() == pytest.approx(table.loc["0:x", "1:x"])
    assert_mean(by_chain(fit.distance("0:y", "1:y", "tv", prior=True)), 0.8 / 1.8)


def test_windows_regions_and_norms_agree(gp_fit):
    along = gp_fit.distance_along(1, 2, "d3", width=10)
    inside = gp_fit.distance(1, 2, "d3", over=(11, 21))
    np.testing.assert_allclose(along.draws.sel(t=16), inside)
    assert along.mean.sel(t=16) == pytest.approx(
        gp_fit.distance_moments(1, 2, "d3", (11, 21))["mean"]
    )
    np.testing.assert_allclose(gp_fit.distance(1, 2, "lr") ** 2, gp_fit.distance(1, 2))
    both = (gp_fit.distance(*pair, "d2", over=(2.3, 9)) for pair in [(1, 2), (2, 1)])
    np.testing.assert_allclose(sum(both), 6.7)


def test_the_prior_of_d1_has_its_closed_form(gp_fit):
    # E[d1] = 2 |B| E[sigma^2], where log sigma ~ Normal(log 0.7, 1) in the data's unit.
    typical = np.log(gp_fit.distance(1, 2, "d1", over=(7, 7.001), prior=True) / 0.001)
    expected = np.log(2 * (0.7 * gp_fit.unit) ** 2) + special.digamma(0.5) + np.log(2)
    assert_mean(by_chain(typical), expected)
    table = gp_fit.compare(1, 2)
    assert (
        table["posterior", "upper"] - table["posterior", "lower"] < table["prior", "upper"]
    ).all()


def test_the_truth_is_recovered_and_predicted(gp_fit):
    truth = fm.simulate.gp_groups()[1]["means"]
    for group in (1, 2):
        effect = gp_fit.effect(group)
        assert (abs(effect.mean - truth.sel(group=group)) < z_limit(100) * effect.sd).all()
    predicted = gp_fit.predict(pd.DataFrame({"group": [2, 1, 2]}), at=[3, 4.5])
    np.testing.assert_allclose(predicted[2, 0], gp_fit.effect("2").mean.sel(t=3), atol=1e-6)
    assert not gp_fit.problems


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e3, 1e9)])
def test_units_do_not_matter(gp_fit, factor, shift):
    data = gp_fit.data
    fit = gp_fit.model.fit(
        replace(data, values=shift + factor * data.values, grid=data.grid * factor)
    )
    rescaled = (fit.effect(1).draws - shift) / factor
    assert_same_distribution(by_chain(rescaled), by_chain(gp_fit.effect(1).draws))


def test_constant_points_duplicates_and_integers(gp_fit):
    values = np.round(10 * gp_fit.data.values).astype(int)
    values[:, :10], values[20:] = 0, values[20]
    fit = gp_fit.model.fit(replace(gp_fit.data, values=values), draws=300)
    np.testing.assert_allclose(fit.effect(2).mean, values[20], atol=0.01)
    assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None)


def test_extending_equals_a_longer_run(gp_fit):
    longer = gp_fit.model.fit(gp_fit.data, draws=700).extend(300)
    np.testing.assert_array_equal(longer.effect(1).draws, gp_fit.effect(1).draws)


def test_images_and_dates(gp_fit):
    values, table = gp_fit.data.values, gp_fit.data.covariates
    fit = gp_fit.model.fit(fm.Curves(values.reshape(40, 5, 10), covariates=table), draws=300)
    np.testing.assert_allclose(
        fit.effect(1, at=([2], [3])).mean, fit.effect(1).mean[2, 3], atol=1e-6
    )
    assert fit.distance(1, 2, "d2", over=[(0, 1), (0, 4)]).max() <= 10
    days = pd.date_range("2020-01-01", periods=50)
    fit = gp_fit.model.fit(fm.Curves(values, days, table))
    assert_same_distribution(by_chain(fit.distance(1, 2)), by_chain(gp_fit.distance(1, 2)))
    assert fit.effect(1, at=days[:3] + pd.Timedelta("12h")).mean.size == 3
