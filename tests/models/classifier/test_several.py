"""Several kinds of curve for one subject."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.metrics import log_loss

import fmodels as fm
from tests.checks import z_limit

RNG, Y = np.random.default_rng(0), np.arange(2300) % 2
CURVES = RNG.normal(size=(2300, 8)) + 0.5 * Y[:, None]
IMAGES = RNG.normal(size=(2300, 2, 4)) - 0.5 * Y[:, None, None]
TRAIN, TEST = ({"a": CURVES[rows], "b": IMAGES[rows]} for rows in (slice(300), slice(300, None)))


def combined(own=None, **options):
    return fm.CombinedClassifier({n: fm.FMMClassifier(**own or {}) for n in "ab"}, **options)


def log_odds(model, *data, **options):
    return np.diff(model.predict_log_proba(*data, **options))[:, 0]


@pytest.fixture(scope="module")
def model():
    return combined().fit(TRAIN, Y[:300])


def test_independent_predictors_come_near_bayes_rule(model):
    true = 0.5 * (TEST["a"].sum(axis=1) - TEST["b"].sum(axis=(1, 2))) - 2
    found = log_loss(Y[300:], model.predict_proba(TEST))
    assert found < log_loss(Y[300:], special.expit(true)) + (17 + 3 * z_limit(1)) / 600
    assert found < min(log_loss(Y[300:], model.predict_proba({n: TEST[n]})) for n in "ab") - 0.05


def test_the_papers_product_is_one_model_of_the_curves_end_to_end():
    own = {"basis": fm.Identity(), "calibrate": False, "inference": "variational"}
    parts = combined(own, priors=[0.2, 0.8], calibrate=False).fit(TRAIN, Y[:300])
    whole, joined = fm.FMMClassifier(priors=[0.2, 0.8], **own), np.c_[CURVES, IMAGES.reshape(-1, 8)]
    expected = log_odds(whole.fit(joined[:300], Y[:300]), joined[300:])
    # They differ only in sharing the prior's hyperparameters. A second prior would add log(4).
    assert np.sqrt(np.mean((log_odds(parts, TEST) - expected) ** 2)) < 0.1


def test_a_repeated_predictor_counts_once():
    twice = combined().fit(dict.fromkeys("ab", TRAIN["a"]), Y[:300])
    assert twice.weights_.sum() == pytest.approx(1, abs=0.15)


def test_a_subject_may_lack_a_predictor(model):
    holed = {
        "a": TEST["a"][:6],
        "b": np.where(np.arange(6)[:, None, None] < 3, np.nan, TEST["b"][:6]),
    }
    found = log_odds(model, holed)
    np.testing.assert_allclose(found[:3], log_odds(model, {"a": TEST["a"][:3]}))
    np.testing.assert_allclose(found[3:], log_odds(model, TEST)[3:6])
    partly = TRAIN | {"b": np.where(np.arange(300)[:, None, None] < 100, np.nan, TRAIN["b"])}
    assert combined().fit(partly, Y[:300]).score(TEST, Y[300:]) > 0.8


@pytest.mark.filterwarnings("ignore:The columns")
def test_covariates_units_and_saving(tmp_path):
    ids = np.arange(80) // 4 * 2 + Y[:80]
    table = pd.DataFrame({"y": Y[:80], "id": ids, "age": RNG.normal(size=80)}, 100 + np.arange(80))
    wide = pd.DataFrame(CURVES[:80], table.index, np.arange(8.0)[::-1]).join(table)
    x = {"a": wide, "b": IMAGES[:80]}
    parts = {"a": fm.FMMClassifier(), "b": fm.FMMClassifier(formula="~ age")}
    model = fm.CombinedClassifier(parts, "~ age").fit(x, "y", together="id")
    model.save(tmp_path / "model.nc")
    found = fm.load(tmp_path / "model.nc").predict_proba(x)
    np.testing.assert_allclose(found, model.predict_proba(x | {"a": CURVES[:80]}, table))
    joined = model.predict_proba(x, together="id")
    np.testing.assert_array_equal(joined[::4], joined[2::4])


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (combined(), CURVES, "must be a dict"),
        (combined(), {"a": TRAIN["a"]}, "no curves for the predictors 'b'"),
        (combined(), TRAIN | {"b": IMAGES}, "'a' has 300, 'b' has 2300"),
        (combined({"priors": "uniform"}), TRAIN, "counts once"),
        (combined({"calibrate": False}), TRAIN, "held-out scores"),
        (fm.FMMClassifier(), TRAIN, "use CombinedClassifier"),
    ],
)
def test_bad_input(model, x, message):
    with pytest.raises(fm.InputError, match=message):
        model.fit(x, Y[:300])
