"""Gaps, islands, random effects, outliers and images."""

import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from tests.checks import assert_mean

pytestmark = pytest.mark.filterwarnings("error::fmodels.ConvergenceWarning")


def test_bands_cover_and_widen_with_values_removed():
    model, covered, widths, hidden_covered = fm.FMM("~ x"), [], [], []
    grid = np.linspace(0, 1, 32)
    transform, truth = fm.Wavelet().build(np.zeros((1, 32)), (grid,)), np.sin(6 * grid)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = np.repeat([0.0, 1.0], 15)
        values = np.outer(x, truth) + transform.inverse(
            rng.normal(size=(30, 32)) / (1 + transform.levels)
        )
        holed = values.copy()
        holed[15:26, 8:16] = holed[2, 20:25] = np.nan
        fit = model.fit(fm.Curves(holed, grid, {"x": x}), seed, draws=1500, progress=False)
        band = fit.effect("x").band(0.9, simultaneous=False)
        covered.append(((band["lower"] < truth) & (truth < band["upper"])).values[8:16].mean())
        widths.append(fit.effect("x").sd.values)
        bands = [fit.imputed(row).band(0.9, simultaneous=False) for row in range(15, 26)]
        inside = [
            (b["lower"] < y) & (y < b["upper"]) for b, y in zip(bands, values[15:26], strict=True)
        ]
        hidden_covered.append(np.mean(np.array(inside)[:, 8:16]))
    for shares in (covered, hidden_covered):
        assert np.mean(shares) > 0.9 - 3 * np.std(shares, ddof=1) / 12**0.5
    assert np.mean(widths, axis=0)[10:14].mean() > 1.15 * np.mean(widths, axis=0)[22:26].mean()
    assert "93 missing values in 12 curves were sampled." in fit.notes
    filled = fit.completed().values
    np.testing.assert_array_equal(filled[~np.isnan(holed)], holed[~np.isnan(holed)])
    assert np.isfinite(filled).all()


def test_an_area_without_a_curve_is_predicted_from_its_neighbours():
    curves, graph = fm.datasets.us_income()
    edges = graph.ids.to_numpy()[np.transpose(graph.adjacency.nonzero())]
    graph = fm.Graph.from_edges(edges[~(edges == "23").any(axis=1)], graph.ids)  # Maine, adrift
    fit = fm.FCAR("~ 1", graph, area="id").fit(curves[1:], progress=False)  # without Alabama
    assert "2 components" in fit.notes[0]
    assert "'23'" in fit.notes[1]
    assert "1 areas without a curve" in fit.summary().attrs["notes"][2]
    # Draw by draw, its conditional mean is rho_k times the mean of its neighbours' residuals.
    near = curves.values[curves.covariates["id"].isin(["12", "13", "28", "47"])].mean(axis=0)
    transform, mean = fit.units.transform, fit.effect("Intercept").draws.values
    rho = 1 / (1 + np.exp(-fit.chains.pooled("logit_rho")))
    expected = mean + transform.inverse(rho * transform.forward(near - mean))
    assert_mean((fit.predict_area(1).draws.values - expected).reshape(2, 500, -1), np.zeros(81))
    with pytest.raises(fm.InputError, match="not among those without a curve"):
        fit.predict_area("12")


def test_random_effects_and_their_predictions():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"sujet é": np.repeat(np.arange(30), rng.integers(2, 6, 30))})
    table["arm"] = ["lone", *np.where(table["sujet é"] % 2, "<b>", "a")[1:]]
    levels = 2 * rng.normal(size=(30, 16))
    curves = fm.Curves(
        5 + levels[table["sujet é"]] + 0.5 * rng.normal(size=(len(table), 16)), covariates=table
    )
    fit = fm.FMM("~ arm + (1 | `sujet é`)").fit(curves, progress=False)
    # The estimates pool 480 random effects and over 1,000 residuals.
    assert fit.variance("1|sujet é").mean.mean() == pytest.approx(4, rel=0.3)
    assert fit.variance().mean.mean() == pytest.approx(0.25, rel=0.2)
    seen, unseen = fit.predict({"arm": ["a", "a"], "sujet é": [4, 99]}).values
    population = (fit.effect("Intercept") + fit.effect("arm[a]")).mean
    np.testing.assert_allclose(unseen, population, atol=1e-6)
    assert_mean(fit.random_effect("sujet é", 4).draws.values.reshape(2, 500, -1), seen - unseen)
    assert np.abs(seen - 5 - levels[4]).max() < 4 * 0.5 / 2**0.5
    replicas = fit.posterior_predictive(draws=50).values
    assert replicas.var() == pytest.approx(curves.values.var(), rel=0.3)
    assert "<b>]" not in fit._repr_html_()


def test_a_known_covariance_is_matched_by_label():
    labels, rng = list("abcde"), np.random.default_rng(0)
    root = rng.normal(size=(5, 5))
    known = pd.DataFrame(root @ root.T, labels, labels).iloc[::-1, [2, 0, 1, 4, 3]]
    curves = fm.Curves(rng.normal(size=(5, 4)), covariates={"id": labels})
    (term,) = fm.FMM("~ (1 | id)", covariance={"id": known})._prepared(curves)[1].random
    np.testing.assert_allclose(
        (term.unwhiten @ term.unwhiten.T).toarray() / term.unit, root @ root.T
    )


def test_the_variance_of_a_few_well_measured_blocks_mixes():
    spectra = fm.simulate.labelled_spectra(160, 32, blocks=4)
    fit = fm.FMM("~ (1 | block)", errors="laplace").fit(spectra, thin=4, progress=False)
    assert fit.diagnostics.loc["variance[1|block]", "ess"] > 100


def test_the_robust_model_finds_and_resists_an_artefact_in_images():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20, 16, 12))
    values[3, 2:6, 2:6] += 40 * rng.random((4, 4))
    fit = fm.FMM("~ 1", fm.Wavelet("haar"), errors="laplace").fit(fm.Curves(values), progress=False)
    assert fit.outlier_scores().argmax("curve") == 3
    scores = fit.outlier_scores(pointwise=True)[3]
    assert scores[2:6, 2:6].min() > 2 * scores[10:, 8:].mean()
    assert abs(fit.effect("Intercept").mean[2:6, 2:6].mean()) < values[:, 2:6, 2:6].mean() / 3
    assert fit.plot().axes[0].get_ylabel() == "row"


def test_all_of_the_dti_scans_fit_as_they_are(real_data):
    curves = fm.read_curves(real_data / "dti" / "rcst.csv")
    fit = fm.FMM("~ case + sex + (1 | id)").fit(curves, progress=False)
    assert "738 missing values in 125 curves were sampled." in fit.notes and not fit.problems
    assert 0 < fit.completed().values.min() < fit.completed().values.max() < 1.2
