"""Fits saved by earlier releases must open whole, and say what they said then.

`tests/saved/format-N` holds a small file for each kind of fit, and `expected.json` its answers.
Never rewrite those. For a new format, `python -m tests.test_saved_files` adds a folder.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from fmodels.results.storage import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
ROWS = pd.DataFrame({"group": ["a", "b"], "x": [0.5, -1.0], "id": [0, 99], "class": "a"})


def answers(fit):
    found, new = {}, np.arange(16.0).reshape(2, 8) / 9
    if isinstance(fit, fm.CombinedClassifier):
        return {"probabilities": fit.predict_proba({"first": new, "second": new[::-1]}).tolist()}
    if isinstance(fit, fm.FMMClassifier):
        found["probabilities"] = fit.predict_proba(new, ROWS[["id"]])
        fit = fit.fit_
    found["data"] = np.nan_to_num(fit.data.values)
    found["prediction"] = fit.predict(ROWS)
    found["mean"] = fit.effect(fit.terms[-1]).mean
    found["band"] = fit.effect(fit.terms[-1]).band().to_array()
    if isinstance(fit.model, fm.GMRFAnova) and fit.model.graph is not None:
        found["risks"] = fit.risk_table()[["mean", "upper"]]
    if isinstance(fit.model, fm.FCAR):
        found["rho"] = fit.rho.mean
    if isinstance(fit.model, fm.ProfileFCAR):
        found["interval"], found["covariance"] = fit.interval(), fit.covariance
    assert len(fit.summary()) >= len(fit.terms)
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


@pytest.mark.smoke
@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_old_files_open_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found = answers(fm.load(path))
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-5, atol=1e-7, err_msg=name)


def test_every_format_has_its_files():
    for version in range(1, FORMAT_VERSION + 1):
        folder = SAVED / f"format-{version}"
        names = set(json.loads((folder / "expected.json").read_text()))
        assert {path.stem for path in folder.glob("*.nc")} == names


def small_fits():
    rng, graph = np.random.default_rng(0), fm.Graph.lattice(3, 4)
    table = pd.DataFrame(
        {"group": ["a", "b"] * 6, "x": rng.normal(size=12), "id": np.arange(12) // 3}
    )
    values = rng.normal(size=(12, 8)).cumsum(axis=1) + np.arange(12)[:, None] % 2
    curves = fm.Curves(values, covariates=table)
    holed = replace(curves, values=np.where(np.eye(12, 8) * (np.arange(8) < 2), np.nan, values))
    long = table.loc[table.index.repeat(8)].assign(t=np.tile(np.arange(8), 12), y=values.ravel())
    counts = fm.Observations(long.assign(y=rng.poisson(3, 96), area=long.index), "area", "y")
    periods = fm.simulate.area_counts(graph, periods=4, expected=5)[0]
    areas = fm.GMRFAnova("~ 1", family="poisson", exposure="expected", graph=graph, area="area")
    short = {"warmup": 20, "draws": 8, "thin": 1}
    cases = {
        "fmm": (fm.FMM("~ group + (1 | id)", fm.Fourier(0.99), errors="laplace"), holed, short),
        "fmm_plain": (fm.FMM("~ group + (1 | id)", fm.Polynomial()), curves, short),
        "fcar": (fm.FCAR("~ group + x", graph), holed[1:], short),
        "profile": (fm.ProfileFCAR("~ x", graph), holed, {}),
        "gmrf": (fm.GMRFAnova("~ group"), holed, {"draws": 50}),
        "gmrf_map": (fm.GMRFAnova("~ group", fm.Besag(graph), "poisson"), counts, {"draws": 50}),
        "gmrf_bym2": (fm.GMRFAnova("~ 1", fm.BYM2(graph), "poisson"), counts, {"draws": 50}),
        "gmrf_areas": (areas, periods, {"draws": 50}),
        "gp": (fm.GPAnova("group"), curves, short),
        "sdp": (fm.SDPAnova("group"), curves, short),
        "hdp": (fm.HDPAnova("group", truncation=4), curves, short),
        "nested": (
            fm.NestedHDPAnova("group", truncation=4, profile="curve"),
            fm.Observations(long.assign(curve=long.index), "t", "y"),
            short,
        ),
    }
    for name, (model, data, options) in cases.items():
        yield name, model.fit(data, progress=False, **options)
    classifier = fm.FMMClassifier(formula="~ (1 | id)", random_state=0, **short)
    yield "classifier", classifier.fit(values, table["group"], table[["id"]])
    parts = {name: fm.FMMClassifier(inference="variational") for name in ("first", "second")}
    both = {"first": values, "second": values[:, ::-1] ** 2}
    yield "combined", fm.CombinedClassifier(parts).fit(both, table["group"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    folder, expected = SAVED / f"format-{FORMAT_VERSION}", {}
    folder.mkdir()
    for name, fit in small_fits():
        fit.save(folder / f"{name}.nc")
        expected[name] = answers(fit)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
