"""scikit-learn's conventions, and bad input."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import fmodels as fm

quick = partial(fm.FMMClassifier, inference="variational")
X, Y = np.random.default_rng(0).normal(size=(40, 16)), np.array(["a", "b"] * 20)
TABLE = pd.DataFrame({"sex": ["f", "f", "m", "m"] * 10, "block": np.arange(40) // 10})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("robust", [False, True])
def test_check_estimator(robust):
    check_estimator(fm.FMMClassifier(robust))


def test_covariates_reach_every_step_of_cross_validation(spectra):
    curves, folds = spectra[0], KFold(3, shuffle=True, random_state=0)
    y, table = curves.covariates["status"].to_numpy(), curves.covariates[["block"]]
    model, expected = quick(formula="~ (1 | block)"), np.empty((len(y), 2))
    for train, test in folds.split(y):
        expected[test] = clone(model).fit(curves[train], y[train]).predict_proba(curves[test])
    wide = pd.DataFrame(curves.values, table.index, curves.grid).join(table)
    for x in (curves, wide):
        found = cross_val_predict(model, x, y, cv=folds, method="predict_proba")
        np.testing.assert_allclose(found, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(np.negative), model)
        search = GridSearchCV(pipeline, {"fmmclassifier__robust": [False, True]}, cv=folds)
        search.fit(curves.values, y, covariates=table)
        routed = search.best_estimator_.predict_proba(curves.values, covariates=table)
    accuracy = np.mean(np.unique(y)[expected.argmax(axis=1)] == y)
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(accuracy)
    np.testing.assert_allclose(
        routed, search.best_estimator_[-1].predict_proba(-curves.values, table)
    )


def test_options_survive_saving(tmp_path):
    for priors in ("~ sex", {"a": 0.3, "b": 0.7}):
        model = quick(True, fm.Spline(), "~ class:sex", np.random.RandomState(0), priors=priors)
        model.set_params(factors=1).fit(X, Y, TABLE).save(tmp_path / "model.nc")
        found = fm.load(tmp_path / "model.nc").predict_proba(X, TABLE)
        np.testing.assert_array_equal(found, model.predict_proba(X, TABLE))


def test_awkward_but_valid_data():
    x = np.vstack([X, X[:5]]).round().astype(int)
    x[:, :8] = 0
    y = np.r_[Y, Y[:4], ["lone"]]
    for options in ({"basis": fm.Identity()}, {"robust": True, "variance_by_class": True}):
        p = quick(**options).fit(x, y).predict_proba(X)
        np.testing.assert_allclose(p.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, (X, ["a"] * 40), "only one class"),
        ({}, (X, Y[:-1]), "40 curves but 39 labels"),
        ({}, (X, [None, *Y[1:]]), "missing .* rows 0"),
        ({}, (X, X[:, 0]), "continuous"),
        ({}, (X[0], Y), "one curve or image a row"),
        ({}, (np.where(X > 2, np.inf, X), Y), "infinite"),
        ({}, (np.vstack([X[1:], np.full(16, np.nan)]), Y), "rows 39 have no values"),
        ({"formula": "~ age"}, (X, Y, TABLE), "no column 'age'"),
        ({"formula": "~ sex"}, (X, TABLE["sex"], TABLE), "aliased"),
        ({"formula": "~ (class | block)"}, (X, Y, TABLE), "cannot involve"),
        ({"priors": [0.5, 0.6]}, (X, Y), "sum to 1"),
        ({"priors": {"a": 0.5, "c": 0.5}}, (X, Y), "the classes are 'a', 'b'"),
        ({"priors": "flat"}, (X, Y), "Unknown priors"),
        ({"priors": "~ (1 | block)"}, (X, Y, TABLE), "random terms"),
        ({"factors": 9}, (X, Y), "Use fewer"),
        ({"factors": 1, "basis": fm.PCA()}, (X, Y), "share no factors"),
        ({"members": "forest"}, (X, Y), "Unknown member"),
        ({"members": []}, (X, Y), "members is empty"),
        ({"members": "ridge", "calibrate": False}, (X, Y), "needs calibrate=True"),
        ({}, (X, Y, None, TABLE["block"]), "has one class"),
        ({"robust": "no"}, (X, Y), "robust must be"),
        ({"basis": "haar"}, (X, Y), "basis must be"),
        ({"random_state": -1}, (X, Y), "random_state"),
        ({"max_memory": 1e-9}, (X, Y), "max_memory"),
    ],
)
def test_bad_training_input(options, data, message):
    with pytest.raises(fm.InputError, match=message):
        fm.FMMClassifier(**options).fit(*data)


def test_bad_input_in_prediction():
    model = quick(formula="~ sex").fit(fm.Curves(X, np.linspace(1, 2, 16)), Y, TABLE)
    named = pd.DataFrame(X, columns=list("abcdefghijklmnop"))
    for call, message in [
        (lambda: model.predict(X[:, 1:], TABLE), "grid's length"),
        (lambda: model.predict(fm.Curves(X, np.linspace(2, 3, 16)), TABLE), "another grid"),
        (lambda: model.predict(X, TABLE.assign(sex="x")), "unseen levels 'x'"),
        (lambda: model.predict(X), "no column 'sex'"),
        (lambda: model.predict(X, TABLE, together=[1, 2]), "one unit id for each"),
        (lambda: model.discriminant(X, TABLE, target="c"), "Unknown class"),
        (lambda: model.plot_discriminant(X, TABLE, curve=40), "from 40 curves"),
        (lambda: quick().fit(named, Y).predict(named.iloc[:, ::-1]), "another order"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            call()
