"""An option acts, or is refused, or a warning says that it has no effect."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import fmodels as fm

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")

N, SHORT = 24, {"warmup": 4, "draws": 4, "thin": 1, "chains": 1, "progress": False}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"y": np.arange(N) % 2, "age": RNG.normal(size=N), "block": np.arange(N) // 6}
).assign(arm=np.resize(["_control", "Drug", "drug"], N))
VALUES = RNG.normal(size=(N, 8)) + np.outer(TABLE["y"], np.linspace(-2, 2, 8))
CURVES = fm.Curves(VALUES + TABLE[["block"]].to_numpy(), covariates=TABLE)
quick = partial(fm.FMMClassifier, inference="variational")


def test_given_covariates_join_the_curves_own():
    model = quick(formula="~ age + (1 | block)").fit(CURVES, "y")
    older = TABLE.assign(age=TABLE["age"] + 3)
    found = model.predict_proba(CURVES, {"age": older["age"]})
    np.testing.assert_array_equal(found, model.predict_proba(CURVES.values, older))
    assert not np.allclose(found, model.predict_proba(CURVES))
    assert model.score(CURVES, "y") == np.mean(model.predict(CURVES) == TABLE["y"])


def test_a_classifier_groups_by_an_expression():
    model = quick(formula="~ (1 | I(block > 1))").fit(CURVES, "y")
    plain = quick(formula="~ (1 | late)").fit(CURVES, "y", {"late": TABLE["block"] > 1})
    found, wanted = (m.predict_proba(CURVES.values, {}) for m in (model, plain))
    np.testing.assert_allclose(found, wanted)


def test_points_without_a_grid_meet_by_position():
    table = pd.DataFrame(VALUES, columns=[str(4000 - 10 * k) for k in range(8)])
    labelled, bare = (quick().fit(X, TABLE["y"]) for X in (table, VALUES))
    for model in (labelled, bare):
        np.testing.assert_allclose(model.predict_proba(table), model.predict_proba(VALUES))
    reversed_table = table.iloc[:, ::-1]
    np.testing.assert_allclose(
        labelled.predict_proba(reversed_table), labelled.predict_proba(table)
    )
    assert labelled.score(table.assign(y=TABLE["y"]), "y") == labelled.score(VALUES, TABLE["y"])
    assert labelled.feature_names_in_.tolist() == list(table)
    assert not hasattr(labelled.fit(VALUES, TABLE["y"]), "feature_names_in_")


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: quick(warmup=5).fit(CURVES, "y"), "warmup="),
        (lambda: quick(checkpoint="run").fit(CURVES, "y"), "checkpoint="),
        (lambda: quick(joint=False).fit(CURVES, "y"), "joint=False"),
        (lambda: quick().fit(VALUES, TABLE["y"], TABLE[["age"]]), "covariates="),
        (lambda: quick(basis=fm.Spline(50)).fit(CURVES, "y"), "size=50"),
        (lambda: fm.GMRFAnova("~ y", constant="~ 1").prepare(CURVES), "constant="),
        (lambda: fm.HDPAnova("y", start=50, truncation=5).plan(CURVES, "gibbs"), "start=50"),
        (lambda: fm.SDPAnova("y", start=3).plan(CURVES, "gibbs"), "start=3"),
    ],
)
def test_idle_options_warn(call, name):
    with pytest.warns(fm.DataWarning, match=f"{name} has no effect"):
        call()


def test_binary_weights_and_the_range_of_rho():
    graph = fm.Graph.from_adjacency(2.5 * fm.Graph.lattice(4, 6).adjacency)
    with pytest.warns(fm.DataWarning, match="edge weights have no effect"):
        fit = fm.ProfileFCAR("~ y", graph, weights="binary").fit(CURVES)
    assert any("edge weights" in note for note in fit.notes)
    assert fit.log_likelihood([fit.rho, 5]).tolist() == [pytest.approx(0, abs=1e-9), -np.inf]


def test_groups_and_their_distances():
    with pytest.warns(fm.DataWarning, match="'Drug', 'drug' of 'arm' differ only by case"):
        fit = fm.SDPAnova("arm", "matern32").fit(CURVES, **SHORT)
    for method in (fit.distance, fit.distance_along, fit.plot_distance):
        with pytest.warns(fm.DataWarning, match="r= has no effect"):
            method("Drug", "drug", r=7)
    with pytest.warns(fm.DataWarning, match="over= has no effect on the rows 'tv'"):
        fit.compare("Drug", "drug", over=(1, 4))
    assert len(fit.plot().axes[0].get_legend().get_texts()) == 3
    with pytest.raises(fm.InputError, match="new points"):
        fit.effect("drug", at=np.linspace(0, 7, 10**5))


@pytest.mark.parametrize(
    "call",
    [
        lambda: fm.Matern(nodes=10**9),
        lambda: fm.NestedHDPAnova("y", bins=10**9),
        lambda: quick(factors=10**9).fit(CURVES, "y"),
        lambda: fm.GPAnova("y").fit(CURVES, chains=10**6, draws=1),
        lambda: fm.GPAnova("y").fit(CURVES, warmup=10**12),
        lambda: fm.GPAnova("id").fit(fm.Curves(np.ones((9000, 2)), None, {"id": range(9000)})),
    ],
)
def test_huge_options_are_refused(call):
    with pytest.raises(fm.InputError, match="but the limit is"):
        call()
