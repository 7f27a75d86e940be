from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import fmodels as fm
from fmodels.sampling.runtime import precision
from tests.checks import FALSE_ALARM, assert_follows, assert_mean

TORUS = fm.Graph.lattice(8, 8, torus=True)
MODEL = fm.ProfileFCAR("~ 1", TORUS)


def noise(seed, rho=0.0, points=12):
    return fm.simulate.fcar_curves(
        TORUS, rho, points=points, components=9, mean=3, seed=seed
    ).curves


def assert_covers(hits, level):
    assert stats.binomtest(int(np.sum(hits)), len(hits), level).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_tests_hold_their_size_and_batches_agree():
    datasets = [noise(seed) for seed in range(400)]
    fits = fm.fit_many(MODEL, datasets, progress=False)
    assert fits[7].rho == pytest.approx(MODEL.fit(datasets[7]).rho, abs=1e-6)
    assert_follows([fit.test().pvalue for fit in fits], stats.uniform.cdf)
    assert_follows([fit.moran().pvalue for fit in fits], stats.uniform.cdf)


@pytest.mark.slow
def test_intervals_and_bands_cover_under_dependence():
    fits = [MODEL.fit(noise(seed, 0.9)) for seed in range(300)]
    assert_covers([low < 0.9 < high for low, high in (fit.interval(0.8) for fit in fits)], 0.8)
    bands = [fit.effect("Intercept").band(0.8, simultaneous=False).isel(t=4) for fit in fits]
    assert_covers([band["lower"] < 3 < band["upper"] for band in bands], 0.8)


@pytest.mark.slow
def test_bands_hold_on_few_rough_curves():
    model, table = fm.ProfileFCAR("~ g", fm.Graph.lattice(2, 5)), {"g": ["a", "b"] * 5}
    hits = []
    for seed in range(80):
        values = np.random.default_rng(seed).normal(size=(10, 60))
        fit = model.fit(fm.Curves(values, covariates=table))
        hits.append(
            [
                replace(fit, studentised=s).effect("g[b]").simbas().min() > 0.05
                for s in (True, False)
            ]
        )
    now, with_one_scale = np.sum(hits, axis=0)
    assert now >= stats.binom.ppf(FALSE_ALARM, 80, 0.95) and now > with_one_scale


def test_a_band_does_not_depend_on_the_order_of_the_terms():
    table = {"x": [1.0] * 6, "z": [0.0, 2.0] * 3}  # their estimates have a correlation of -0.7
    curves = fm.Curves(np.random.default_rng(0).normal(size=(6, 200)), covariates=table)
    first, last = (
        fm.ProfileFCAR(formula, fm.Graph.lattice(2, 3)).fit(curves).effect("x")
        for formula in ("~ 0 + x + z", "~ 0 + z + x")
    )
    largest = (np.abs(e.draws - e.mean).max("t").to_numpy() for e in (first, last))
    assert stats.ks_2samp(*largest).pvalue > FALSE_ALARM


def test_the_numpyro_model_has_the_matrix_t_density():
    curves, rng = noise(0, 0.3), np.random.default_rng(0)
    curves = replace(curves, values=curves.values + rng.normal(size=(64, 12)))
    gaps, program = [], MODEL.numpyro_model(curves)
    for rho in (-0.2, 0.7):
        beta, q = rng.normal(3, 0.1, (1, 12)), 4 * np.eye(64) - rho * TORUS.adjacency.toarray()
        errors = curves.values - beta
        dense = 6 * np.linalg.slogdet(q)[1] - 32 * np.linalg.slogdet(errors.T @ q @ errors)[1]
        with precision():
            density = jax.jit(lambda at: log_density(program, (), {}, at)[0])
            gaps.append(float(density({"rho": rho, "beta": beta})) - dense)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-3)
    with pytest.raises(fm.InputError, match="whole curve"):
        MODEL.numpyro_model(curves[1:])


@pytest.mark.slow
def test_filling_gaps_does_not_bias_rho():
    changes, errors = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        whole = fm.simulate.fcar_curves(TORUS, 0.6, points=40, seed=seed).curves.values[:, :36:6]
        holed = np.where(rng.random(whole.shape) < 0.15, np.nan, whole)
        fit = MODEL.fit(fm.Curves(holed))
        changes.append(fit.rho - MODEL.fit(fm.Curves(whole)).rho)
        errors.append(
            np.square(fit.completed().values - whole)[np.isnan(holed)].mean() / whole.var()
        )
    assert_mean(np.array(changes)[None], 0)
    assert np.mean(errors) < 1
    assert f"{np.isnan(holed).sum()} missing values" in fit.notes[1]


def test_uneven_grids_get_quadrature_weights():
    fine = fm.simulate.fcar_curves(TORUS, 0.5, points=801, components=3).curves
    kept = np.r_[0:400:2, 400:801:8]
    even, uneven = (MODEL.fit(c) for c in (fine, fm.Curves(fine.values[:, kept], fine.grid[kept])))
    assert even.coordinates.axes.shape == (64, 801)  # no T x T eigenproblem
    np.testing.assert_allclose(uneven.eigenvalues[:3], even.eigenvalues[:3], rtol=0.02)
    functions = uneven.eigenfunctions.values[:3]
    np.testing.assert_allclose(
        functions * np.gradient(fine.grid[kept]) @ functions.T, np.eye(3), atol=1e-8
    )


def test_the_boundary_is_reported():
    rows, cols = np.divmod(np.arange(64), 8)
    waves = np.column_stack(
        [f(np.pi * side / 4) for f in (np.sin, np.cos) for side in (rows, cols)]
    )
    fit = MODEL.fit(fm.Curves(waves + 0.01 * np.random.default_rng(0).normal(size=(64, 4))))
    assert fit.on_boundary
    assert "boundary" in fit.notes[1]
    assert 0.9 < fit.interval()[0] < fit.interval()[1] < 1
    assert not MODEL.fit(noise(0, 0.5)).on_boundary


@pytest.mark.smoke
def test_summary_plots_and_files(tmp_path):
    curves, graph = fm.datasets.us_income()
    values = curves.values.copy()
    values[3, 10:14] = np.nan
    fit = fm.ProfileFCAR("~ region", graph, area="id").fit(replace(curves, values=values))
    assert fit.summary().loc["rho", "estimate"] == fit.rho
    assert "Profile likelihood" in [ax.get_title() for ax in fit.plot().axes]
    assert fit.to_arviz().posterior["Intercept"].shape == (1, 2000, 81)
    assert fit.covariance.shape == fit.naive_covariance.shape == (81, 81)
    assert (fit.moran_curve() > -1).all()
    fit.save(tmp_path / "fit.nc")
    loaded = fm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.predict_area(1).mean.identical(fit.predict_area("01").mean)


def test_contrasts_have_the_least_squares_covariance():
    curves = noise(0, 0.3)
    groups = np.arange(64) % 3
    fit = fm.ProfileFCAR("~ g", TORUS).fit(
        replace(curves, covariates={"g": np.array(list("abc"))[groups]})
    )
    x = np.column_stack([np.ones(64), groups == 1, groups == 2])
    weights, q = np.array([0, 1, -1]), 4 * np.eye(64) - fit.rho * TORUS.adjacency.toarray()
    expected = weights @ np.linalg.solve(x.T @ q @ x, weights) * np.diag(fit.covariance) * 61 / 59
    np.testing.assert_allclose(
        (fit.effect("g[b]") - fit.effect("g[c]")).sd ** 2, expected, rtol=0.15
    )


def test_images_and_constant_points():
    values = np.random.default_rng(0).normal(size=(64, 7, 6))
    values[:, 0] = 5
    fit = MODEL.fit(fm.Curves(values))
    assert fit.test().pvalue > FALSE_ALARM
    np.testing.assert_allclose(fit.effect("Intercept").band()["lower"][0], 5)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fm.ProfileFCAR("~ 1", TORUS, method="ml"), "'alternating'"),
        (lambda: fm.ProfileFCAR("~ 1", TORUS, fve=95), "between 0 and 1"),
        (lambda: MODEL.fit(noise(0), draws=9), "no option 'draws'"),
        (lambda: MODEL.fit(noise(0)[:3]), "too few"),
        (lambda: MODEL.fit(fm.Curves(np.ones((64, 3)))), "exactly"),
        (lambda: MODEL.fit(fm.Curves(np.eye(65))), "not in the graph: 64"),
        (
            lambda: fm.ProfileFCAR("~ (1 | g)", TORUS).fit(
                replace(noise(0), covariates={"g": [0, 1] * 32})
            ),
            "no random",
        ),
    ],
)
def test_bad_input_is_explained(attempt, message):
    with pytest.raises(fm.InputError, match=message):
        attempt()


@pytest.mark.slow
def test_the_authors_example(real_data):
    curves = fm.read_curves(real_data / "torus_example" / "curves.csv.gz")
    graph = fm.read_graph(real_data / "torus_example" / "edges.csv")
    model = fm.ProfileFCAR("~ 1", graph, "id", "alternating")
    for shift in (0, 10):
        fit = model.fit(replace(curves, values=curves.values + shift))
        assert (fit.rho, fit.n_components) == (pytest.approx(0.6027, abs=0.002), 13)
        np.testing.assert_allclose(fit.interval(), [0.5667, 0.6386], atol=0.002)
