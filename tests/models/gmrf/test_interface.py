"""The model as a user meets it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fmodels as fm
from fmodels.models.gmrf.kernels import engine, laplace
from fmodels.models.gmrf.kernels.excursions import sequential
from fmodels.sampling.runtime import precision
from tests.models.gmrf.cases import case, each, fitted

CURVES = fm.simulate.anova_curves(n=4, points=12)[0]
MODEL = fm.GMRFAnova("~ group")
PATH = fm.Graph.from_edges([("a", "b"), ("b", "c")])


def with_values(values):
    return replace(CURVES, values=np.broadcast_to(values, CURVES.values.shape))


def readings(at="t", **columns):
    table = {"t": [0, 1, 2, 3.0], "y": [0, 1, 2, 3], "n": [3] * 4, "id": list("abcd")}
    return fm.Observations(table | columns, at, "y")


def assert_same_fit(first, second, tolerance):
    for term in first.terms:
        one, other = first.effect(term), second.effect(term)
        assert np.abs((one.mean - other.mean) / one.sd).max() < tolerance
        np.testing.assert_allclose(one.sd, other.sd, rtol=tolerance)


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"family": "bernoulli"}, readings(), r"0 or 1, but rows 2, 3 hold 2.0, 3.0"),
        ({"family": "beta"}, readings(y=[0.5, 1, 0.2, 0.1]), "strictly between.*rows 1 hold 1.0"),
        ({"family": "gamma"}, readings(), "positive numbers, but rows 0"),
        ({"family": "poisson"}, readings(y=[1, -1, 0.5, 2]), r"rows 1, 2 hold -1.0, 0.5"),
        ({"family": "binomial", "trials": "n"}, readings(n=[2] * 4), "rows 3 hold 3.0.*'n'"),
        ({"family": "binomial", "trials": "n"}, readings(n=[3, None, 3.5, 3]), "rows 1, 2"),
        ({"family": "poisson", "exposure": "n"}, readings(n=[0, 0, 1, 1]), "rows 1 hold 1.0"),
        ({"family": "poisson", "exposure": "years"}, readings(), "no column 'years'"),
        ({"family": "binomial"}, readings(), "go together"),
        ({"exposure": "n"}, readings(), "exposure= is for"),
        ({"family": "normal"}, readings(), "Choose from 'gaussian'"),
        ({"errors": "ar1"}, readings(), "needs Curves"),
        ({"prior": "rw2"}, readings(), "RandomWalk or AR1 or IID or Besag or BYM2 or Matern"),
        ({}, readings(y=[np.nan] * 4), "Every reading is missing"),
        ({}, readings(t=[0, 0, 1, 1]), "Lower the order"),
        ({}, readings("id"), r"use prior=Besag"),
        ({}, CURVES.values, "Curves or Observations"),
        ({"prior": fm.Besag(PATH)}, readings("id"), "not in the graph: 'd'"),
        ({"prior": fm.Matern(sphere=True)}, readings(), "2 location columns"),
        ({"prior": fm.Matern(sphere=True)}, readings(["t", "n"], n=[0, 1, 2, 120]), "latitude"),
        ({"prior": fm.RandomWalk(cyclic=True, period=2)}, readings(), "more than the period"),
        ({"formula": "~ (1 | id)"}, readings(), "unidentifiable"),
        ({"formula": "~ group", "constant": "~ group"}, CURVES, "aliased"),
        (
            {"formula": "~ group"},
            with_values(np.repeat([[1], [np.nan]], 4, 0)),
            "group.b. *' is zero",
        ),
        ({"smooth": "n"}, readings(), "four distinct values"),
        ({"constant": "~ n"}, readings(n=[1, None, 2, 3]), "missing in rows 1"),
    ],
)
def test_bad_input_names_its_cause(options, data, message):
    with pytest.raises(fm.InputError, match=message):
        fm.GMRFAnova(**{"formula": "~ 1"} | options).fit(data)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: fm.RandomWalk(4), "order"),
        (lambda: fm.Matern(range=-1), "positive"),
        (lambda: fm.Besag([("a", "b")]), "Graph"),
        (lambda: MODEL.fit(CURVES, warmup=10), "no option 'warmup'"),
        (lambda: MODEL.fit(CURVES, draws=10**9), "Lower draws="),
        (lambda: MODEL.fit(CURVES, draws=2, solver="dense", max_memory=1e-5), "knots="),
        (lambda: MODEL.fit(CURVES).effect("group[a]"), r"'group\[b\]'"),
        (lambda: MODEL.fit(CURVES).effect("Intercept", at=[3, 7]), "7.0 lie outside"),
        (lambda: MODEL.fit(CURVES).predict({"group": ["c"]}), "unseen levels 'c'"),
    ],
)
def test_bad_options_name_their_cause(action, message):
    with pytest.raises(fm.InputError, match=message):
        action()


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-9), (1e9, 1), (0, 1e9)])
def test_results_follow_the_units(shift, scale):
    fit, moved = MODEL.fit(CURVES), MODEL.fit(with_values(shift + scale * CURVES.values))
    for term, offset in zip(fit.terms, (shift, 0), strict=True):
        one, other = fit.effect(term), moved.effect(term)
        np.testing.assert_allclose((other.mean - offset) / scale, one.mean, atol=1e-4)
        np.testing.assert_allclose(other.sd / scale, one.sd, rtol=1e-3)


def test_a_covariate_far_from_zero_keeps_its_slope():
    year = 2000 + np.arange(8)
    curves = fm.Curves(0.1 * CURVES.values + 2 * year[:, None], CURVES.grid, {"year": year})
    np.testing.assert_allclose(fm.GMRFAnova("~ year").fit(curves).effect("year").mean, 2, atol=0.05)


@pytest.mark.parametrize("values", [0, 7, np.sin(CURVES.grid)])
def test_data_without_noise_are_reproduced(values):
    fit = MODEL.fit(with_values(values))
    np.testing.assert_allclose(fit.effect("Intercept").mean, values, atol=1e-3)
    assert np.isfinite(fit.effect("group[b]").band()["upper"]).all()


@pytest.mark.smoke
def test_a_group_without_a_success_gets_a_small_probability():
    model, curves = case("bernoulli")
    curves.values[8:] = 0
    assert 0 < model.fit(curves).predict({"group": ["b"]}).mean() < 0.03


def test_shuffled_observations_give_the_fit_of_their_curves():
    table = pd.DataFrame({"t": np.tile(CURVES.grid, 8), "y": CURVES.values.ravel()})
    table = table.assign(group=CURVES.covariates.group.to_numpy().repeat(12))
    shuffled = fm.Observations(table.sample(frac=1, random_state=0), "t", "y")
    white = replace(MODEL, errors="white")
    assert_same_fit(white.fit(CURVES), MODEL.fit(shuffled), 1e-6)
    assert "too few replicate curves" in repr(MODEL.fit(shuffled))


def test_predictions_add_up_the_terms():
    fit = fitted("binomial")
    age = 50 - fit.data.table.age.mean()
    eta = (
        fit.effect("Intercept") + fit.effect("period[b]") + age * fit.effect("age").draws.values[0]
    )
    row = {"period": ["b"], "age": [50]}
    np.testing.assert_allclose(fit.curve(row, scale="link").draws[0], eta.draws[0], atol=1e-10)
    chance = expit(fit.curve(row, scale="link").draws).mean("draw")
    np.testing.assert_allclose(fit.predict(row)[0], chance)
    assert "1 areas have no readings" in repr(fit) and "Islands: 11" in repr(fit)


@pytest.mark.slow
def test_an_unseen_subject_gets_the_population_curve():
    fit = fitted("beta")
    seen, unseen = fit.predict({"visit": ["first"] * 2, "id": [0, 99]}, scale="link")
    np.testing.assert_allclose(unseen, fit.effect("Intercept").mean)
    assert np.abs(seen - unseen).max() > 0.01


@pytest.mark.slow
def test_seasons_on_the_sphere_and_at_new_places():
    data, truth = fm.simulate.anova_globe(step=12)
    prior, seasons = fm.Matern(sphere=True, nodes=120), {"season": list(truth)}
    fit = fm.GMRFAnova("~ season", prior, smooth={"lat": "season"}).fit(data, integration="mode")
    means = fit.predict(seasons)
    assert np.sqrt(np.mean((means - np.array(list(truth.values()))) ** 2)) < 0.2
    again = fit.predict(seasons, at={"lat": means.lat[:9], "lon": means.lon[:9] + 360})
    np.testing.assert_allclose(again, means[:, :9], atol=1e-9)
    assert len(fit.plot().axes) == 8 + 4  # the maps have colour bars
    assert len(fit.to_arviz().posterior.data_vars) == len(fit.summary())


@pytest.mark.parametrize(
    "name",
    each(
        "ar1", "binomial", "poisson", "bym2", "space_time", "zero_inflated_poisson", "varying_noise"
    ),
)
def test_a_saved_fit_comes_back_whole(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded, rows = fm.load(tmp_path / "fit.nc"), fit.data.covariates[:2]
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_array_equal(loaded.predict(rows), fit.predict(rows))
    np.testing.assert_array_equal(loaded.effect("Intercept").draws, fit.effect("Intercept").draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "space_time", "zero_inflated_poisson", "varying_shape"])
def test_float32_gives_the_same_answers(name):
    model, curves = case(name)
    fit = model.fit(curves, dtype="float32")
    assert all(fit.effect(term).draws.dtype == np.float32 for term in fit.terms)
    assert_same_fit(fitted(name), fit, 1 / np.sqrt(fit.n_draws))


@pytest.mark.slow
def test_a_batch_agrees_with_single_fits():
    model = case("bernoulli")[0]
    datasets = [fm.simulate.anova_curves("bernoulli", 8, 16, seed)[0] for seed in range(3)]
    tasks = [model.prepare(data) for data in datasets]
    assert len({task.shape for task in tasks}) == 1
    for fit, data in zip(fm.fit_many(model, datasets, progress=False), datasets, strict=True):
        assert_same_fit(fit, model.fit(data), 1e-5)


def test_a_refit_compiles_nothing(caplog):
    def use(seed):
        curves = fm.simulate.anova_curves("bernoulli", 8, 16, seed)[0]
        case("bernoulli")[0].fit(curves).effect("Intercept").excursion()

    use(1)
    with jax.log_compiles():
        use(2)
    assert "Compiling" not in caplog.text


def test_a_fit_that_does_not_converge_warns():
    fit = fitted("bernoulli")
    assert "30%" in replace(fit, integral=replace(fit.integral, lost=0.3)).problems[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fmodels.models.gmrf.kernels.search._ROUNDS", 1)
        with pytest.warns(fm.ConvergenceWarning, match="did not converge"):
            MODEL.fit(with_values(100 * np.sin(CURVES.grid) + CURVES.values), integration="mode")


@pytest.mark.parametrize(
    "name", each("spectral", "ar1", "beta", "space_time", "zero_inflated_poisson", "varying_noise")
)
def test_the_kernels_lower_for_cuda(name):
    model, data = (MODEL, CURVES) if name == "spectral" else case(name)
    setup = model.set_up(data)
    thetas, x = np.zeros((2, len(setup.hypers))), np.zeros(setup.problem.n_latent)

    def kernels(problem, thetas, x, depth):
        factor = problem.factorise(thetas[0], x[0])
        white = problem.whiten(factor, x[:, None])
        joint = sequential(x, x * x[:, None], x[:, None])
        surveyed = engine.survey(problem, thetas, x + 0 * thetas[:, :1], 2, depth)
        return surveyed, problem.colour(factor, white), joint

    with precision():  # factorisations are in float64 whatever the fit's dtype
        lower = jax.export.export(jax.jit(kernels), platforms=["cuda"])
        text = lower(*jax.device_put((setup.problem, thetas, x, laplace.GRADIENT))).mlir_module()
    assert "callback" not in text and "lapack" not in text


def test_an_interrupted_fit_resumes_where_it_stopped(tmp_path, monkeypatch):
    calls, evaluate = [], engine._evaluate

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(engine, "_evaluate", counted)
    stop = 0
    whole, needed = MODEL.fit(CURVES), len(calls)
    stop = needed + 6
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(CURVES, checkpoint=tmp_path)
    resumed = MODEL.fit(CURVES, checkpoint=tmp_path)
    assert len(calls) == 2 * needed + 1
    np.testing.assert_array_equal(*(fit.effect("group[b]").draws for fit in (whole, resumed)))
    with pytest.raises(fm.InputError, match="other data, options or seed"):
        MODEL.fit(with_values(2 * CURVES.values[::-1]), checkpoint=tmp_path)


def test_extending_equals_asking_for_more_draws():
    extended, long = MODEL.fit(CURVES, draws=100).extend(50), MODEL.fit(CURVES, draws=150)
    np.testing.assert_array_equal(*(fit.effect("group[b]").draws for fit in (extended, long)))
