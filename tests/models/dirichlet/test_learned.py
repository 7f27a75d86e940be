"""The learned covariance: in the groups' means, and in the mixtures' partitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import fmodels as fm
from fmodels.models.dirichlet.fit import means
from fmodels.models.dirichlet.prepare.jobs import group_means
from fmodels.models.dirichlet.prepare.replicates import plain_mean
from fmodels.models.dirichlet.prepare.whitening import whitened

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
SHORT = {"progress": False, "warmup": 200, "draws": 400, "thin": 1}


def walks(rng, n, points=50):
    """Curves whose spread grows thirtyfold along the grid."""
    return rng.normal(size=(n, points)).cumsum(axis=1) * np.geomspace(0.2, 1, points)


def walk_covariance(points=50):
    steps, scale = np.arange(1, points + 1), np.geomspace(0.2, 1, points)
    return np.minimum.outer(steps, steps) * np.outer(scale, scale)


def holds(effect, truth):
    band = effect.band()
    return bool(((band["lower"] <= truth) & (truth <= band["upper"])).all())


def test_the_mean_with_gaps_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    values, link = rng.normal(size=(7, 6)), rng.uniform(0.3, 0.9, 5)
    values[rng.random(values.shape) < 0.3] = np.nan
    reach = np.r_[0, np.log(link).cumsum()]
    correlation, seen = np.exp(-np.abs(reach - reach[:, None])), ~np.isnan(values)
    roots = [np.linalg.cholesky(correlation[np.ix_(own, own)]) for own in seen]
    whiten = np.linalg.inv(linalg.block_diag(*roots))
    x, y = whiten @ np.eye(6)[np.nonzero(seen)[1]], whiten @ values[seen]
    solve = np.linalg.pinv(x)
    errors = (y - x @ solve @ y) / np.sqrt(1 - np.diag(x @ solve))
    mean, influence = plain_mean(values, link)
    np.testing.assert_allclose(mean, solve @ y)
    np.testing.assert_allclose(influence, np.eye(7)[np.nonzero(seen)[0]].T @ (solve * errors).T)


def design(name, rng):
    """A model, data whose first term exceeds the second by a bump, and those terms."""
    group = np.repeat([0, 1, 2], [1, 8, 8]) if name == "group of one" else np.arange(24) % 2
    values = walks(rng, len(group), 20)
    bump = 2.0 * (np.arange(20) == 9)
    values += np.outer(group == 0, bump)
    table, model = pd.DataFrame({"g": group}), fm.GPAnova("g")
    if name in ("gaps", "profiles"):
        values[np.arange(20) > rng.integers(12, 30, (len(group), 1))] = np.nan
        values[rng.random(values.shape) < 0.1] = np.nan
    if name == "profiles":
        long = table.loc[table.index.repeat(20)].reset_index(names="id")
        long = long.assign(t=np.tile(np.arange(20), len(group)), y=values.ravel())
        return fm.NestedHDPAnova("g", profile="id"), fm.Observations(long, "t", "y"), bump, "01"
    if name == "margins":
        curves = fm.Curves(values, covariates=table.assign(h=np.arange(24) // 8))
        return fm.GPAnova(["g", "h"]), curves, bump, ("g[0]", "g[1]")
    shape = (4, 5) if name == "images" else (20,)
    return model, fm.Curves(values.reshape(-1, *shape), covariates=table), bump.reshape(shape), "01"


@pytest.mark.parametrize("name", ["gaps", "profiles", "margins", "images", "group of one"])
def test_bands_hold_a_peak_that_the_smooth_prior_lost(name):
    held = []
    for seed in range(60):
        model, data, truth, terms = design(name, np.random.default_rng(seed))
        layout = model.layout(data)
        smooth = group_means(layout).mean(axis=0) + np.zeros((len(layout.groups.names), 1))
        learned = means.GroupMeans(layout, smooth, 0 * smooth, 500, seed)
        gap = learned.draws(np.subtract(*(layout.groups.terms[term] for term in terms)))
        held.append(holds(fm.Effect(layout.unit * gap, layout.domain, symmetric=True), truth))
    assert sum(held) >= stats.binom.ppf(0.001, len(held), 0.95)


def test_many_groups_can_share_the_influences_rows(monkeypatch):
    curves = fm.Curves(walks(np.random.default_rng(0), 200, 20), None, {"g": np.arange(200) % 20})
    layout, spreads = fm.GPAnova("g").layout(curves), []
    smooth = group_means(layout)
    for most in (means._MOST, 1):
        monkeypatch.setattr(means, "_MOST", most)
        learned = means.GroupMeans(layout, smooth, 0 * smooth, 2000, 0)
        spreads.append(learned.draws(np.eye(20)[3]).std(axis=0))
    np.testing.assert_allclose(*spreads, rtol=0.15)


@pytest.fixture(scope="module")
def walked(gp_fit):
    """Real-looking curves in the shape of `gp_fit`'s, with a bump of 6 standard errors."""
    errors = np.sqrt(walk_covariance().diagonal() / 10)
    truth = 6 * errors * (np.arange(50) == 5)
    second = gp_fit.data.covariates["group"] == 2
    values = walks(np.random.default_rng(0), 40) + np.outer(second, truth)
    return fm.GPAnova("group").fit(replace(gp_fit.data, values=values), **SHORT), truth, errors


def test_the_band_follows_the_curves_own_spread_and_finds_the_bump(walked):
    fit, truth, errors = walked
    gap = fit.effect(2) - fit.effect(1)
    assert holds(gap, truth)
    assert gap.band()["lower"][5] > 0
    assert (np.abs(np.log(gap.sd / errors)) < 4 / np.sqrt(2 * 38)).all()
    residuals = fit.data.values - np.repeat(fit.data.values.reshape(2, 20, 50).mean(1), 20, axis=0)
    sample = residuals.T @ residuals / 38
    np.testing.assert_allclose(np.diag(fit.covariance_of()), sample.diagonal())
    assert np.linalg.norm(fit.covariance_of() - sample) < 0.1 * np.linalg.norm(sample)
    assert "learned on 38 degrees" in " ".join(fit.notes)


def test_every_answer_comes_from_the_same_draws(walked):
    fit = walked[0]
    gap = (fit.effect(2) - fit.effect(1)).draws
    d1 = np.trapezoid(gap**2, fit.data.grid)
    np.testing.assert_allclose(fit.distance(2, 1), d1)
    np.testing.assert_allclose(fit.distance_moments(2, 1), [d1.mean(), d1.std()])
    between = fit.curve({"group": 2}, at=[6, 30.5, 80])
    own = fit.effect(2)
    np.testing.assert_allclose(between.draws[:, 0], own.draws.sel(t=6), atol=1e-6)
    assert abs(between.mean[1] - own.mean.sel(t=[30, 31]).mean()) < 0.5 * between.sd[1]
    assert between.sd[2] > own.sd.mean()


def test_the_papers_simulation_loses_nothing(gp_fit):
    truth = fm.simulate.gp_groups()[1]["means"].to_numpy()
    working = replace(gp_fit, model=replace(gp_fit.model, residual="gp"))
    ours, papers = (np.mean((f.predict({"group": [1, 2]}) - truth) ** 2) for f in (gp_fit, working))
    assert ours < 1.1 * papers
    # 2,000 readings with a variance of 0.04.
    assert np.diag(working.covariance_of()).mean() == pytest.approx(0.04, rel=4 / 1000**0.5)


def test_without_replicates_the_working_model_stays_and_says_so(gp_fit):
    few = replace(gp_fit, data=gp_fit.data[[0, 1, 20, 21]])
    assert "Too few curves are replicates" in " ".join(few.notes)
    sampled = few.origin + few.unit * few.chains.pooled("atoms")[:, 0]
    np.testing.assert_allclose(few.effect(1).draws, sampled, atol=1e-5)


def test_whitening_can_be_undone_and_fills_gaps_by_its_own_covariance():
    curves = fm.Curves(walks(np.random.default_rng(0), 40), None, {"g": np.arange(40) % 2})
    layout = fm.SDPAnova("g").layout(curves)
    white, whitening = whitened(layout)
    np.testing.assert_allclose(whitening.undo(whitening.apply(layout.values)), layout.values)
    assert np.ptp(np.log(white.values.std(axis=0))) < np.ptp(np.log(layout.values.std(axis=0))) / 3
    root, gap = whitening.undo(np.eye(50) + whitening.offset), np.arange(50) // 10 == 2
    covariance, y = root.T @ root, layout.values[0]
    expected = covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], y[~gap])
    filled = whitening.fill(np.where(gap, np.nan, y)[None], np.zeros((1, 50)))
    np.testing.assert_allclose(filled[0, gap], expected)


def test_the_papers_atoms_are_not_whitened_away(hdp_fit):
    assert hdp_fit.whitening is None


def test_random_halves_tie_and_a_quiet_bump_does_not(sdp_fit, walked):
    rng = np.random.default_rng(1)
    halves = [replace(sdp_fit.data, values=walks(rng, 40)) for _ in range(4)]
    ties = [sdp_fit.model.fit(each, **SHORT).tie_probability().iloc[0, 1] for each in halves]
    assert min(ties) > 0.05
    assert np.mean(ties) > 0.5  # the prior's
    assert sdp_fit.model.fit(walked[0].data, **SHORT).tie_probability().iloc[0, 1] < 0.05


@pytest.mark.slow
def test_atoms_are_behaviours_and_not_spread(hdp_fit, tmp_path):
    noise, kind = walks(np.random.default_rng(0), 80), hdp_fit.data.covariates["atom"].to_numpy()
    one = hdp_fit.model.fit(replace(hdp_fit.data, values=noise), **SHORT)
    assert one.count_atoms(share=0.1).median() == 1
    shape = 12 * np.sin(np.arange(50) / 5)
    values = noise + np.outer(kind == 2, shape)
    values[0, 20:24] = np.nan
    two = hdp_fit.model.fit(replace(hdp_fit.data, values=values), **SHORT)
    assert two.count_atoms(share=0.1).median() == 2
    first, second = list(two.atoms().values())[:2]
    errors = np.sqrt(walk_covariance().diagonal() * (1 / 60 + 1 / 20))
    assert (abs(second.mean - first.mean - shape) < 4 * errors).all()
    # Between two known points, a walk's sd is at most that of 1.2 steps.
    assert np.abs(two.completed().values - noise)[0].max() < 4 * 1.2**0.5 * 0.43
    two.save(tmp_path / "fit.nc")
    assert fm.load(tmp_path / "fit.nc").quantile(2, 0.9).mean.equals(two.quantile(2, 0.9).mean)


@pytest.mark.slow
def test_scores_find_groups_that_differ_only_where_the_curves_are_quiet(hdp_fit):
    second = hdp_fit.data.covariates["group"] == 2
    values = walks(np.random.default_rng(0), 80) + np.outer(second, 3.0 * (np.arange(50) == 5))
    fit = hdp_fit.model.fit(replace(hdp_fit.data, values=values), **SHORT)
    assert fit.membership().idxmax(axis=1).groupby(second).nunique().tolist() == [1, 1]
    assert fit.tie_probability().iloc[0, 1] < 0.1
    assert np.isfinite(fit.compare(1, 2)).all(axis=None)
    priors = {"scale_prior": (9.0, 0.001), "noise_prior": (2.0, 0.001)}
    firm = replace(fit.model, **priors).fit(fit.data, **SHORT).summary()["mean"]
    np.testing.assert_allclose(firm[["scale", "noise[1]"]], [9, 2], rtol=0.01)


def test_profiles_widen_the_bands_of_readings_that_move_together(nested_fit):
    assert "give profile=" in " ".join(nested_fit.notes)
    table = nested_fit.data.table
    ids = table["group"] * 20 + np.arange(len(table)) % 20
    level = np.random.default_rng(0).normal(size=80)[ids]
    readings = fm.Observations(table.assign(id=ids, value=level + table["value"]), "level", "value")
    fit = replace(nested_fit.model, profile="id").fit(readings, **SHORT)
    averages = readings.table[table["group"] == 1].groupby("id")["value"].mean()
    assert float(fit.effect(1).average().sd) == pytest.approx(averages.sem(), rel=0.2)
    thinned = replace(fit, model=replace(fit.model, max_readings=300))
    assert "rest on 300 of the 600" in " ".join(thinned.notes)
    plain = readings.table[table["group"] == 1].groupby("level")["value"].mean()
    assert (abs(thinned.effect(1).mean - plain.to_numpy()) < 0.5 * thinned.effect(1).sd).all()
    with pytest.raises(fm.InputError, match="no column 'cast'"):
        replace(fit.model, profile="cast").fit(readings)
    with pytest.raises(fm.InputError, match="other than the group"):
        replace(fit.model, profile="group")
