"""What every family's fit must give, and how those answers must agree."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fmodels as fm

N, T = 24, 16
SHORT = {"warmup": 100, "draws": 100, "thin": 1}
GRAPH = fm.Graph.lattice(4, 6)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"group": ["a", "b"] * (N // 2), "area": range(N), "id": np.arange(N) // 4})
TABLE["class"] = (TABLE["id"] % 2).astype(str)
TABLE.index = [f"row {i}" for i in _rng.permutation(N)]
TRUTH = np.sin(np.arange(T) / 3) + 2 * (TABLE["group"] == "b").to_numpy()[:, None]
CURVES = fm.Curves(TRUTH + 0.3 * _rng.normal(size=(N, T)), np.arange(T) / 2, TABLE)
HOLED = replace(CURVES, values=np.where(np.eye(N, T) * (np.arange(T) < 3), np.nan, CURVES.values))
ORDER = _rng.permutation(N * T)
LONG = TABLE.loc[TABLE.index.repeat(T)].reset_index(drop=True)
LONG = LONG.assign(t=np.tile(CURVES.grid, N), y=HOLED.values.ravel(), truth=TRUTH.ravel())
LONG = LONG.assign(size=_rng.uniform(200, 400, N * T)).iloc[ORDER]
READINGS = fm.Observations(LONG, "t", "y")
COUNTS = LONG.assign(y=_rng.poisson(LONG["size"] * np.exp(LONG["truth"])))
COUNTS = fm.Observations(COUNTS.assign(truth=LONG["size"] * np.exp(LONG["truth"])), "t", "y")

CASES = {
    "fmm": (fm.FMM("~ group + (1 | id)"), HOLED, SHORT),
    "fcar": (fm.FCAR("~ group", GRAPH, "area"), CURVES, SHORT),
    "gp": (fm.GPAnova("group"), HOLED, SHORT),
    "sdp": (fm.SDPAnova("group"), CURVES, SHORT),
    "hdp": (fm.HDPAnova("group", truncation=4), CURVES, SHORT),
    "nested": (fm.NestedHDPAnova("group", truncation=4), READINGS, SHORT | {"warmup": 500}),
    "classifier": (fm.FMMClassifier(formula="~ group", **SHORT), CURVES, {}),
    "profile": (fm.ProfileFCAR("~ group", GRAPH, "area"), HOLED, {}),
    "gmrf": (fm.GMRFAnova("~ group"), HOLED, {}),
    "gmrf_readings": (fm.GMRFAnova("~ group"), READINGS, {}),
    "gmrf_counts": (fm.GMRFAnova("~ group", family="poisson", exposure="size"), COUNTS, {}),
    "gmrf_areas": (
        fm.GMRFAnova("~ group", graph=GRAPH, area="area"),
        HOLED,
        {"integration": "ccd"},
    ),
}
REGRESSIONS = [name for name in CASES if name != "classifier"]


@cache
def fitted(name):
    model, data, options = CASES[name]
    with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
        if isinstance(model, fm.FMMClassifier):
            return model.fit(data, TABLE["id"] % 2).fit_
        return model.fit(data, progress=False, **options)


@pytest.fixture(params=CASES)
def fit(request):
    return fitted(request.param)


def truth_of(fit):
    return TRUTH if isinstance(fit.data, fm.Curves) else fit.data.table["truth"].to_numpy()


def test_a_curve_is_the_uncertain_form_of_a_prediction(fit):
    rows = TABLE.iloc[[3, 0, 3]]
    means = fit.predict(rows)
    assert list(means["curve"].values) == list(rows.index)
    for form in (rows.iloc[[0]], rows.iloc[0], rows.iloc[0].to_dict()):
        curve = fit.curve(form)
        assert isinstance(curve, fm.Effect)
        assert (abs(curve.mean - means[0].values) < 0.5 * curve.sd).all()
    np.testing.assert_allclose(means[0], means[2])
    with pytest.raises(fm.InputError, match="one row"):
        fit.curve(rows)
    with pytest.raises(fm.InputError, match="scale"):
        fit.predict(rows, scale="odds")


def test_curves_share_their_draws(fit):
    a, b, again = (fit.curve({"group": level, "class": "0"}) for level in "aba")
    assert float((a - again).sd.max()) == 0
    gap = (b - a) if fit.data is not COUNTS else (b / a).apply(np.log)
    assert abs(float(gap.average().mean) - 2) < 0.15


def test_the_gap_between_two_curves_has_the_draws_of_its_effect(fit):
    a, b = (fit.curve({"group": level, "class": "0"}, scale="link") for level in "ab")
    gap = fit.effect("b") - fit.effect("a") if "a" in fit.terms else fit.effect("group[b]")
    assert (abs((b - a).draws - gap.draws) < 0.01 * gap.sd).all()


def test_fitted_values_and_residuals_have_the_shape_and_order_of_the_data(fit):
    values, residuals, truth = fit.fitted(), fit.residuals(), truth_of(fit)
    assert values.shape == residuals.shape == fit.data.values.shape
    assert list(values[values.dims[0]].values) == list(fit.data.covariates.index)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values + residuals, fit.data.values)
    assert np.sqrt(np.mean((values - truth) ** 2)) < 0.15 * truth.std()


def test_the_fitted_band_holds_the_truth(fit):
    wide, narrow, values = fit.fitted_band(), fit.fitted_band(0.5), fit.fitted()
    assert wide["lower"].dims == values.dims
    assert ((wide["lower"] < narrow["lower"]) & (narrow["upper"] < wide["upper"])).all()
    assert ((wide["lower"] < values) & (values < wide["upper"])).all()
    # About 30 independent values, so 0.75 is five standard errors below 0.95.
    assert ((wide["lower"] < truth_of(fit)) & (truth_of(fit) < wide["upper"])).mean() > 0.75


def test_a_saved_fit_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = fm.load(tmp_path / "fit.nc")
    assert again.fitted().identical(fit.fitted())
    assert again.fitted_band().identical(fit.fitted_band())
    assert again.notes == fit.notes


@pytest.mark.parametrize("case", REGRESSIONS)
def test_every_family_answers_the_questions(case):
    fit = fitted(case)
    scale = "link" if fit.data is COUNTS else "response"
    (name, gap), means = *fit.contrasts("group", scale=scale).items(), fit.means("group")
    assert (name, list(means)) == ("b - a", ["a", "b"])
    assert abs(float(gap.average().mean) - 2) < 0.15
    assert fit.contrasts("group").regions()["points"].sum() == T
    assert fit.anova(resamples=199).loc["group", "pvalue"] <= 0.01
    assert not [line for line in fit.findings() if "converge" not in line]
    if fit.data is not COUNTS:  # single counts have no residual curves
        assert fit.covariance_of().shape == (T, T)


@pytest.mark.slow
@pytest.mark.parametrize("case", REGRESSIONS)
def test_every_family_is_scored_and_reported(case, tmp_path):
    fit = fitted(case)
    scores, count = fit.loo(folds=3), np.isfinite(fit.data.values).sum()
    # A reading's sd is 0.3, or that of a count, which gives about this log density.
    sd = np.sqrt(truth_of(fit)) if fit.data is COUNTS else 0.3
    assert scores.elpd / count == pytest.approx(-np.mean(np.log(sd)) - 1.42, abs=0.3)
    assert "Does group matter? Yes" in fit.report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert np.isfinite(fit.to_arviz()["log_likelihood"]["y"]).all()
