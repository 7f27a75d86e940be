"""What a user does with a mixed model. Most fits share one shape, and so one compilation."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from fmodels.__main__ import main
from tests.checks import assert_mean, z_limit

pytestmark = pytest.mark.filterwarnings("error::fmodels.ConvergenceWarning")
CURVES, GRAPH = fm.datasets.us_income()
MODEL = fm.FCAR("~ region", GRAPH, area="id")


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(CURVES, progress=False)


def assert_same_effect(first, second):
    # Two independent runs of 1,000 draws, at least a quarter of them effective, differ by this.
    assert (abs(first.mean - second.mean) <= z_limit(81) * (2 / 250) ** 0.5 * first.sd).all()
    np.testing.assert_allclose(first.sd.mean(), second.sd.mean(), rtol=0.15)


@pytest.mark.smoke
def test_summary_plot_and_arviz(fit):
    import arviz

    table = fit.summary()
    assert list(table.index) == [*fit.terms, "variance[residual]", "rho"]
    assert table["r_hat"].max() < 1.05
    assert [ax.get_title() for ax in fit.plot().axes] == [*fit.terms, "rho"]
    assert fit.to_arviz().posterior["rho"].shape == (2, 500, 81)
    assert float(arviz.rhat(fit.to_arviz(), var_names=["Intercept"])["Intercept"].max()) < 1.05
    assert fit.inclusion().loc[0].tolist() == [1] * 4
    with pytest.raises(fm.InputError, match=r"'region\[South\]'"):
        fit.effect("South")


@pytest.mark.smoke
def test_saving_and_pickling_lose_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for copy in (fm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.summary(), fit.summary())
        np.testing.assert_array_equal(copy.rho.draws, fit.rho.draws)
        assert copy.predict(CURVES.covariates).identical(fit.predict(CURVES.covariates))


def test_a_loaded_fit_extends_to_the_longer_run(fit, tmp_path):
    with pytest.warns(fm.ConvergenceWarning, match="fit.extend") as caught:
        MODEL.fit(CURVES, draws=9, progress=False).save(tmp_path / "short.nc")
    assert len(caught) == 1
    extended = fm.load(tmp_path / "short.nc").extend(491, progress=False)
    np.testing.assert_array_equal(extended.chains.draws["b"], fit.chains.draws["b"])


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_and_an_added_constant_change_nothing(fit, scale, shift):
    other = MODEL.fit(replace(CURVES, values=scale * CURVES.values + shift), progress=False)
    assert_same_effect(fit.effect("Intercept"), (other.effect("Intercept") - shift) / scale)
    assert_same_effect(fit.effect("region[South]"), other.effect("region[South]") / scale)
    assert_same_effect(fit.rho, other.rho)


def test_row_order_and_id_spelling_change_nothing(fit):
    shuffled = CURVES[np.random.default_rng(0).permutation(48)]
    shuffled = replace(shuffled, covariates=shuffled.covariates.astype({"id": int}))
    assert_same_effect(
        fit.effect("region[West]"), MODEL.fit(shuffled, progress=False).effect("region[West]")
    )


def test_group_means_are_the_same_model_as_treatment_coding(fit):
    means = replace(MODEL, formula="~ 0 + region").fit(CURVES, progress=False)
    assert_same_effect(fit.effect("Intercept"), means.effect("region[Midwest]"))
    gap = means.effect("region[South]") - means.effect("region[Midwest]")
    assert_same_effect(fit.effect("region[South]"), gap)


def test_theorem_1_against_dense_algebra(fit):
    phi = fit.units.transform.inverse(np.eye(81))
    s = fit.chains.pooled("s")[7, 0] * fit.units.scale**2
    rho = 1 / (1 + np.exp(-fit.chains.pooled("logit_rho")[7].astype(float)))
    w = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    d = np.diag(w.sum(axis=1))
    covariance = sum(
        np.kron(np.outer(phi[k], phi[k]), s[k] * np.linalg.inv(d - rho[k] * w)) for k in range(81)
    )
    blocks = np.einsum("titj->tij", np.linalg.inv(covariance).reshape(81, 3, 81, 3))
    np.testing.assert_allclose(fit.conditional_variance().draws[7], 1 / blocks[:, 0, 0], rtol=1e-5)
    np.testing.assert_allclose(fit.rho.draws[7], -blocks[:, 0, 1] / blocks[:, 0, 0], rtol=1e-5)


def test_predictions(fit):
    south = fit.effect("Intercept") + fit.effect("region[South]")
    np.testing.assert_allclose(fit.predict({"region": "South"})[0], south.mean, atol=1e-8)
    replicas = fit.posterior_predictive(draws=400).values
    assert_mean(replicas[None, :, 0], south.mean)
    # Neighbours in the replicas differ by about as much as in the data.
    order = np.argsort(GRAPH.locate(CURVES.covariates, "id"))
    left, right = (order[side] for side in GRAPH.adjacency.nonzero())
    roughness = ((replicas[:, left] - replicas[:, right]) ** 2).mean(axis=(1, 2))
    observed = ((CURVES.values[left] - CURVES.values[right]) ** 2).mean()
    assert 0.05 < (roughness < observed).mean() < 0.95


@pytest.mark.parametrize("flaw", ["constant points", "zero stretch", "integers", "duplicates"])
def test_awkward_values_give_finite_results(flaw):
    values = CURVES.values.copy()
    if flaw == "constant points":
        values[:, [0, 40]] = 3
    elif flaw == "zero stretch":
        values[:, 20:70] = 0
    elif flaw == "integers":
        values = (10 * values).astype(int)
    else:
        values[24:] = values[:24]
    found = MODEL.fit(replace(CURVES, values=values), progress=False)
    assert np.isfinite(found.summary().drop(columns=["flagged", "simbas"])).all(axis=None)
    if flaw == "zero stretch":
        assert abs(found.effect("Intercept").mean[45]) < 3 * found.effect("Intercept").sd[45]


def test_defaults_converge_with_uncentred_covariates_and_rho_near_1():
    rng, w = np.random.default_rng(0), GRAPH.adjacency.toarray()
    errors = np.linalg.cholesky(np.linalg.inv(np.diag(w.sum(axis=1)) - 0.999 * w)) @ rng.normal(
        size=(48, 81)
    )
    table = pd.DataFrame({"year": rng.normal(2000, 3, 48), "arm": ["a", "b"] * 24}, GRAPH.ids)
    slope = 0.3 * np.sin(np.arange(81) / 9)
    curves = fm.Curves(errors + np.outer(table["year"] - 2000, slope), covariates=table)
    found = fm.FCAR("~ year * arm", GRAPH).fit(curves, progress=False)
    assert found.summary()["r_hat"].max() < 1.05
    assert np.median(found.chains.pooled("logit_rho").max(axis=0)) > np.log(0.99 / 0.01)
    band = found.effect("year").band(0.999)
    assert ((band["lower"] < slope) & (slope < band["upper"])).all()


def test_the_papers_composite_event():
    curves, graph, truth = fm.simulate.copy_number_map(256)
    found = fm.FCAR("~ 0 + grade", graph, basis=fm.Wavelet("haar")).fit(curves, progress=False)
    normal, low, high = (found.effect(f"grade[{grade}]") for grade in ("normal", "low", "high"))
    gain, loss = (
        (normal > 0) & (normal < low) & (low < high),
        (normal < 0) & (normal > low) & (low > high),
    )
    flags = ((abs(normal + low + high) / 3 > 0.2) & (gain | loss)).flag(fdr=0.05).values
    real = (truth["grade[high]"].abs() > 0.5).to_numpy()
    assert flags[real].mean() > 0.3
    assert real[flags].mean() > 0.9


def test_the_command_line(tmp_path, capsys):
    table = pd.concat([CURVES.covariates, pd.DataFrame(CURVES.values, columns=CURVES.grid)], axis=1)
    table.to_csv(tmp_path / "mine.csv", index=False)
    edges = GRAPH.ids.to_numpy()[np.transpose(GRAPH.adjacency.nonzero())]
    pd.DataFrame(edges, columns=["from", "to"]).to_csv(tmp_path / "edges.csv", index=False)
    out = ["--out", str(tmp_path)]
    own = [str(tmp_path / "mine.csv"), "--graph", str(tmp_path / "edges.csv"), "--area", "id"]
    assert main(out) == main([*own, "--formula", "~ region", *out]) == 0
    assert "Bayesian FDR" in capsys.readouterr().out
    assert fm.load(tmp_path / "mine.nc").terms[0] == "Intercept"
    assert (tmp_path / "us_income.png").read_bytes().startswith(b"\x89PNG")
    assert main([*own, "--formula", "~ climate", *out]) == 1
    assert "error: There is no column 'climate'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fm.FMM("~ 1", prior="flat"), "'horseshoe'"),
        (lambda: fm.FMM("~ 1", basis="db4"), "Basis"),
        (lambda: fm.FCAR("~ 1", np.eye(3)), "Graph"),
        (lambda: fm.FCAR("~ 1", GRAPH, rho_prior=(0, 1)), "positive"),
        (lambda: MODEL.fit(CURVES.values), "Curves"),
        (lambda: MODEL.fit(CURVES, sampler="nuts"), "continuous prior"),
        (lambda: MODEL.fit(CURVES, draws=0), "draws"),
        (lambda: MODEL.fit(CURVES, draws=10**7), "max_memory"),
        (lambda: fm.FCAR("~ 1", GRAPH).fit(CURVES), "area="),
        (lambda: fm.FMM("~ state").fit(CURVES), "nothing to estimate the noise"),
        (lambda: fm.FMM("~ (1 | state)").fit(CURVES), "unidentifiable"),
        (lambda: fm.FMM("~ 1", variance_by="size").fit(CURVES), "no column 'size'"),
        (lambda: fm.FMM("~ 1").fit(fm.Curves(np.ones((4, 4)))), "the same"),
        (lambda: fm.FMM("~ 1").fit(fm.Curves([[1, np.nan], [2, np.nan]])), "at the points '1'"),
        (lambda: fm.FMM("~ 1", covariance={"id": np.eye(2)}).fit(CURVES), "covariance="),
        (
            lambda: fm.FMM("~ (1 | region)", covariance={"region": 2 - 1.5 * np.eye(4)}).fit(
                CURVES
            ),
            "semi-definite",
        ),
    ],
)
def test_bad_input_is_explained(attempt, message):
    with pytest.raises(fm.InputError, match=message):
        attempt()
