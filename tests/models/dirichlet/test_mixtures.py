"""HDPAnova and NestedHDPAnova, end to end."""

from dataclasses import replace

import numpy as np
import pytest

import fmodels as fm
from fmodels.models.dirichlet.fit.distances import between_weights
from fmodels.models.dirichlet.fit.relabel import match_atoms
from fmodels.models.dirichlet.kernels.score_sampler import ScoreSampler
from fmodels.models.dirichlet.prepare.readings import pilot_noise, representatives
from fmodels.sampling import Settings
from tests.checks import assert_mean, assert_same_distribution, z_limit


def by_chain(draws):
    return np.asarray(draws).reshape(2, -1, *np.shape(draws)[1:])


def test_two_atoms_are_found_and_one_is_shared(hdp_fit):
    curves, truth = fm.simulate.shared_atom_groups()
    atom = curves.covariates["atom"].to_numpy()
    assert hdp_fit.n_atoms.median() == 2
    assert hdp_fit.n_atoms_by_group.median("draw").values.tolist() == [1, 2]
    np.testing.assert_allclose(hdp_fit.coclustering(), np.equal.outer(atom, atom), atol=0.1)
    for effect, expected in zip(hdp_fit.atoms().values(), truth["atoms"], strict=True):
        assert (abs(effect.mean - expected) < z_limit(100) * effect.sd).all()
    weights = hdp_fit.atom_weights()
    assert (abs(weights["mean"] - truth["weights"].values) < 2 * weights["sd"]).all(axis=None)
    assert hdp_fit.tie_probability().loc["1", "2"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_two_way_margins_find_the_factor_that_matters():
    grid, cell = np.linspace(0, 1, 12), np.repeat(np.arange(4), [6, 10, 8, 8])
    diet, sex = cell // 2, cell % 2
    noise = np.random.default_rng(0).normal(0, 0.1, (len(cell), 12))
    values = np.sin(3 * grid) + np.outer(diet, 1 + grid) + noise
    model = fm.HDPAnova(["diet", "sex"], "squared_exponential", residual="white", truncation=8)
    fit = model.fit(fm.Curves(values, grid, {"diet": diet, "sex": sex}), progress=False)
    cells = (fit.effect("0:0").draws + fit.effect("0:1").draws) / 2
    np.testing.assert_allclose(fit.effect("diet[0]").draws, cells, atol=1e-5)
    np.testing.assert_allclose(fit.coclustering(), np.equal.outer(diet, diet), atol=0.1)
    for factor, truth in [("diet", 1 + grid), ("sex", 0)]:
        gap = fit.effect(f"{factor}[1]") - fit.effect(f"{factor}[0]")
        assert (abs(gap.mean - truth) < z_limit(24) * gap.sd).all()
    by_diet, by_sex = (fit.distance(f"{f}[0]", f"{f}[1]", "tv").mean() for f in ("diet", "sex"))
    assert by_sex < 0.5 < by_diet


def test_quantile_curves_follow_the_lower_and_upper_atom(hdp_fit):
    atoms = np.stack([effect.mean for effect in hdp_fit.atoms().values()])
    for q, expected in [(0.2, atoms.min(axis=0)), (0.8, atoms.max(axis=0))]:
        np.testing.assert_allclose(hdp_fit.quantile(2, q).mean, expected, atol=0.02)


def test_the_priors_stages_explain_its_distances(hdp_fit):
    # Two curves of one group share an atom with the chance that the stages above them leave.
    shares = hdp_fit.variance_decomposition()["prior", "mean"]
    weights, slots = np.exp(hdp_fit._prior[0]), hdp_fit.model.truncation
    same = (weights[:, :1] * weights).sum(axis=2)
    expected = shares["shared by all"] + np.array([shares["between groups"], 0])
    assert_mean(by_chain(same), expected + (1 - expected) / slots)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.slow
def test_one_cluster_and_singletons_reach_the_same_answer_on_long_curves():
    curves, _ = fm.simulate.shared_atom_groups(n=8, points=500)
    atom = curves.covariates["atom"].to_numpy()
    model = fm.HDPAnova("group", "squared_exponential", range=(3, 15), truncation=16)
    fits = [
        replace(model, start=start).fit(curves, warmup=100, draws=150, thin=1) for start in (1, 16)
    ]
    for fit in fits:
        np.testing.assert_allclose(fit.coclustering(), np.equal.outer(atom, atom), atol=0.1)
    assert_same_distribution(*(by_chain(fit.distance(1, 2, "tv")) for fit in fits))


@pytest.mark.parametrize("options", [{}, {"kernel": "matern32"}, {"range": 5.0}])
def test_a_chosen_kernel_or_range_is_not_lost_to_scores(options):
    values = np.random.default_rng(0).normal(size=(30, 40)).cumsum(axis=1)
    plan = fm.HDPAnova("g", **options).plan(
        fm.Curves(values, covariates={"g": [0, 1] * 15}), "gibbs"
    )
    assert isinstance(plan.job.kernel, ScoreSampler) != bool(options)


@pytest.mark.slow
def test_a_binding_truncation_grows_unless_it_was_lowered(nested_fit, tmp_path):
    crowded, run = replace(nested_fit.model, start=19), {"warmup": 0, "draws": 4, "thin": 1}
    with pytest.warns(fm.ConvergenceWarning) as caught:
        grown = replace(crowded, gamma=1e4).fit(nested_fit.data, checkpoint=tmp_path, **run)
    assert len(caught) == 1
    assert grown.model.truncation == grown.chains.draws["atoms"].shape[2] > 20
    assert "truncation" not in " ".join(grown.problems + nested_fit.problems)
    with pytest.warns(fm.ConvergenceWarning, match="Raise truncation="):
        assert replace(crowded, truncation=2, start=2).fit(nested_fit.data, **run).crowded


@pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
def test_a_default_run_that_falls_short_goes_on(nested_fit, monkeypatch):
    model, data = nested_fit.model, nested_fit.data
    monkeypatch.setitem(model.defaults, "gibbs", Settings(warmup=100, draws=10))
    continued, asked = model.fit(data), model.fit(data, thin=2)
    assert continued.chains.settings == asked.chains.settings
    np.testing.assert_array_equal(continued.chains.draws["atoms"], asked.chains.draws["atoms"])


def test_kl_stays_finite_when_a_weight_underflows():
    first, second = np.log([[0.5, 0.5], [0.2, 0.8]]), np.array([[0, -1e30], np.log([0.6, 0.4])])
    kl = between_weights("kl", first, second)
    assert 100 < kl[0] < np.inf
    assert kl[1] == pytest.approx(0.2 * np.log(1 / 3) + 0.8 * np.log(2))
    np.testing.assert_allclose(between_weights("tv", first, second), [0.5, 0.4])


def test_relabelling_undoes_switches():
    rng = np.random.default_rng(0)
    switches = np.array([rng.permutation(6) for _ in range(30)])
    labels = switches[:, np.repeat([0, 1, 2], [9, 6, 3])]
    labels[7, -3:] = labels[7, 0]
    switches[7, 2] = -1
    np.testing.assert_array_equal(match_atoms(labels, 6, least=1), switches[:, :3])


def test_readings_give_three_atoms_and_the_papers_distances(nested_fit):
    assert nested_fit.count_atoms(share=0.05).median() == 3
    for pair, expected in {(1, 2): 0.5, (2, 3): 0.5, (1, 3): 1.0}.items():
        assert nested_fit.distance(*pair, "tv").mean() == pytest.approx(expected, abs=0.12)
    assert np.isfinite(nested_fit.compare(1, 3)).all(axis=None)
    assert (nested_fit.local_clusters(1).draws.median("draw") == 1).all()
    assert nested_fit.local_clusters(3).draws.median() == 2
    assert nested_fit.noise(2).mean.mean() == pytest.approx(0.1, rel=0.3)


@pytest.mark.slow
def test_nested_chains_from_one_cluster_and_from_many_agree(nested_fit):
    models = [replace(nested_fit.model, start=start) for start in (1, 20)]
    fits = [model.fit(nested_fit.data, warmup=1000, draws=500, thin=3) for model in models]
    assert_same_distribution(*(by_chain(fit.effect(3).draws) for fit in fits))


def test_levels_are_binned_and_missing_readings_set_aside():
    depth = np.r_[np.linspace(0, 10, 90), np.linspace(80, 100, 10)]
    table = {"depth": depth, "y": np.r_[np.nan, np.sin(depth[1:])], "g": np.arange(100) % 2}
    readings = fm.Observations(table, "depth", "y")
    by_count, by_width, by_edge = (
        fm.NestedHDPAnova("g", bins=bins).layout(readings) for bins in (None, 4, [0, 5, 50, 100])
    )
    assert np.ptp(np.bincount(by_count.level)) <= 1
    np.testing.assert_allclose(by_width.domain["t"], [depth[1:90].mean(), 90])
    assert np.bincount(by_edge.level).tolist() == [44, 45, 10]
    assert "1 missing readings" in by_edge.notes[1]


def test_a_crowded_cell_is_thinned_to_its_quantiles_and_its_clusters_are_seen():
    rng = np.random.default_rng(0)
    level = np.repeat([0, 1, 2], [1000, 1000, 8])
    y = rng.normal(size=len(level)) + 12 * (level == 1) * (rng.random(len(level)) < 0.3)
    table = {"level": level, "y": y, "g": 0 * level}
    layout = fm.NestedHDPAnova("g").layout(fm.Observations(table, "level", "y"))
    rows = representatives(layout, 48)
    assert np.bincount(level[rows]).tolist() == [20, 20, 8]
    quantiles = np.quantile(y[:1000], np.arange(0.5, 20) / 20, method="higher")
    np.testing.assert_array_equal(np.sort(y[rows[:20]]), quantiles)
    noise = pilot_noise(layout)[0, :2] * layout.unit**2
    np.testing.assert_allclose(noise, 1, atol=z_limit(2) * (2 / 1000) ** 0.5)
