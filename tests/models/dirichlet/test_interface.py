"""What every model owes its user: errors, files, plots, other precisions and other tools."""

from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import init_to_uniform
from scipy import special, stats

import fmodels as fm
from fmodels.models.dirichlet.kernels import correlations
from fmodels.sampling.runtime import precision
from tests.checks import assert_job_lowers_for_cuda, assert_same_distribution
from tests.models.dirichlet import dense

CURVES, READINGS = fm.simulate.gp_groups(n=3, points=6)[0], fm.simulate.level_readings(4, 5)[0]
HOLED = replace(CURVES, values=np.where(np.eye(6), np.nan, CURVES.values))
CASES = [
    (fm.GPAnova("group"), HOLED),
    (fm.SDPAnova("group", residual="white"), CURVES),
    (fm.HDPAnova("group", truncation=4), HOLED),
    (fm.NestedHDPAnova("group", truncation=4), READINGS),
]


@pytest.fixture(params=["gp_fit", "sdp_fit", "hdp_fit", "nested_fit"])
def fit(request):
    return request.getfixturevalue(request.param)


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = fm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_array_equal(*(f.predict({"group": [2]}, at=[2.5]) for f in (loaded, fit)))


@pytest.mark.smoke
def test_arviz_and_notebooks(gp_fit):
    assert gp_fit.to_arviz().posterior["curves"].shape == (2, 1000, 2, 50)
    assert "noise[1]" in gp_fit._repr_html_()


def test_plots(fit):
    labels = [text.get_text() for text in fit.plot().axes[0].get_legend().get_texts()]
    assert labels == fit.groups
    line = fit.plot_distance(1, 2, "d2", width=4).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.distance_along(1, 2, "d2", 4).mean)
    for name in ("plot_atoms", "plot_coclustering", "plot_local_clusters", "plot_membership"):
        if hasattr(fit, name):
            getattr(fit, name)()
            plt.gcf().canvas.draw()


def lengths(fit):
    return {key: getattr(fit.chains.settings, key) for key in ("warmup", "draws", "thin")}


@pytest.mark.slow
def test_float32_agrees(fit):
    narrow = fit.model.fit(fit.data, seed=1, dtype="float32", **lengths(fit))
    assert narrow.chains.draws["scales"].dtype == np.float32
    assert_same_distribution(*(each._monitored()["2"] for each in (fit, narrow)))
    assert_same_distribution(*(each._monitored()["noise[2]"] for each in (fit, narrow)))


@pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
@pytest.mark.slow
def test_fit_many_agrees_with_a_single_fit(fit):
    fits = fm.fit_many(fit.model, [fit.data] * 2, seed=1, batch_memory=1, **lengths(fit))
    assert_same_distribution(*(each._monitored()["2"] for each in (fit, fits[1])))


@pytest.mark.parametrize(("model", "data"), CASES[1:], ids=["sdp", "hdp", "nested"])
@pytest.mark.slow
def test_samplers_lower_for_cuda(model, data):
    assert_job_lowers_for_cuda(model.plan(data, "gibbs").job)


@pytest.mark.parametrize(("model", "data"), CASES, ids=["gp", "sdp", "hdp", "nested"])
@pytest.mark.slow
def test_numpyro_models_sum_out_the_labels(model, data):
    def run():
        seeded = handlers.seed(model.numpyro_model(data), 0)
        somewhere = handlers.substitute(seeded, substitute_fn=init_to_uniform(radius=1))
        trace = handlers.trace(somewhere).get_trace()
        values = {name: site["value"] for name, site in trace.items()}
        return values, trace["y"]["fn"].log_factor

    with precision():
        site, found = jax.tree.map(np.asarray, jax.jit(run)())
    layout = model.layout(data)
    group, atoms = layout.groups.codes, site["atoms"]
    if layout.level is not None:
        variance = (site["by_group"] * site["by_level"] * site["by_cell"])[group, layout.level]
        density = stats.norm.pdf(layout.values, atoms[:, layout.level], np.sqrt(variance))
        assert found == pytest.approx(
            np.log((site["omega"][group, layout.level].T * density).sum(0)).sum()
        )
        return
    distance = np.abs(layout.points - layout.points.T)
    correlation = correlations.correlation(model.kernel_for(layout), distance, site["range"])
    white, smooth = np.r_[np.exp(2 * site["log_scales"][3:]), 0, 0][:4].reshape(2, 2)
    noise = [(white[u] + 1e-8) * np.eye(6) + smooth[u] * correlation for u in group]
    each = np.array(
        [
            [dense.log_density(y - a, c) for a in atoms]
            for y, c in zip(layout.values, noise, strict=True)
        ]
    )
    if "pi" in site:
        expected = special.logsumexp(each, 1, site["pi"][group]).sum()
    elif "beta" in site:
        expected = special.logsumexp(np.eye(2)[group].T @ each, 1, site["beta"]).sum()
    else:
        expected = each[range(6), group].sum()
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.GPAnova(["a", "b", "c"]), "one column, or two"),
        (lambda: fm.GPAnova(3), "one column, or two"),
        (lambda: fm.GPAnova("g", "rbf"), "Choose from 'auto'"),
        (lambda: fm.GPAnova("g", residual="pink"), "Unknown residual"),
        (lambda: fm.GPAnova("g", range=(3, 1)), r"\(low, high\)"),
        (lambda: fm.SDPAnova("g", gamma=0), "gamma must be a positive"),
        (lambda: fm.HDPAnova("g", alpha=(1, "2")), "alpha must be a positive"),
        (lambda: fm.HDPAnova("g", gamma=np.nan), "gamma must be a positive"),
        (lambda: fm.HDPAnova("g", truncation=1), "truncation must be"),
        (lambda: fm.NestedHDPAnova("g", truncation=300), "at most 256"),
        (lambda: fm.NestedHDPAnova("g", bins=[3, 2, 1]), "increasing"),
        (lambda: fm.NestedHDPAnova("g", bins=2.5), "bins must be"),
        (lambda: fm.NestedHDPAnova("g", blur=-1), "blur must be"),
        (lambda: fm.NestedHDPAnova("g", max_readings=0), "max_readings must be"),
        (lambda: fm.GPAnova("g").fit(CURVES), "no column 'g'"),
        (lambda: fm.GPAnova("group").fit(READINGS), "use NestedHDPAnova"),
        (lambda: fm.NestedHDPAnova("group").fit(CURVES), "use HDPAnova"),
        (lambda: fm.NestedHDPAnova("group", bins=[2, 3, 9]).fit(READINGS), "outside the edges"),
        (lambda: fm.NestedHDPAnova("group").fit(READINGS[:4]), "2 to 200 levels"),
        (lambda: fm.SDPAnova("group").fit(CURVES[:3]), "two groups or more"),
        (lambda: fm.GPAnova("group").fit(CURVES[:1]), "at least 2 curves"),
        (
            lambda: fm.GPAnova("group").fit(replace(CURVES, values=np.ones((6, 6)))),
            "Every value is 1",
        ),
        (
            lambda: fm.GPAnova("group").fit(replace(CURVES, values=CURVES.values * np.nan)),
            "missing in",
        ),
        (lambda: fm.GPAnova("group").fit(CURVES, draws=10**8), "max_memory"),
    ],
)
def test_bad_models_and_data_are_refused(make, message):
    with pytest.raises(fm.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.distance(1, 3), "Choose from '1', '2'"),
        (lambda fit: fit.distance(1, 2, "d4"), "Unknown distance"),
        (lambda fit: fit.distance(1, 2, "tv", over=(1, 5)), "takes no over"),
        (lambda fit: fit.distance(1, 2, over=(70, 80)), "No grid point"),
        (lambda fit: fit.distance(1, 2, "lr", r=0), "at least 1"),
        (lambda fit: fit.distance_along(1, 2, width=60), "No window"),
        (lambda fit: fit.effect(1, at=[np.nan]), "missing or infinite"),
        (lambda fit: fit.predict({"group": [7]}), "Unknown term '7'"),
        (lambda fit: fit.quantile(1, 50), "between 0 and 1"),
        (lambda fit: fit.coclustering([99]), "mask or positions"),
    ],
)
def test_bad_questions_are_refused(hdp_fit, ask, message):
    with pytest.raises(fm.InputError, match=message):
        ask(hdp_fit)


@pytest.mark.slow
def test_boys_outgrow_girls_only_after_thirteen(real_data):
    fit = fm.GPAnova("sex").fit(fm.read_curves(real_data / "growth" / "height.csv"))
    taller = (fit.effect("male") - fit.effect("female")).band()["lower"] > 0
    assert taller.sel(t=slice(15, 18)).all()
    assert not taller.sel(t=slice(4, 13)).any()
    assert not fit.problems


def test_loading_can_insist_on_a_class(gp_fit, tmp_path):
    gp_fit.save(tmp_path / "fit.nc")
    assert fm.load(tmp_path / "fit.nc", expect=fm.Fit).model == gp_fit.model
    with pytest.raises(fm.InputError, match="holds GPAnovaFit, not FMMClassifier"):
        fm.load(tmp_path / "fit.nc", expect=fm.FMMClassifier)
