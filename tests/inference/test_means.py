import numpy as np
import pytest

import fmodels as fm
from tests.inference.conftest import RUN


def test_means_are_predictions_averaged_over_the_data(fit, three_groups):
    means = fit.means("group")
    assert list(means) == ["a", "b", "c"]
    for level, mean in means.items():
        rows = three_groups.covariates.assign(group=level)
        np.testing.assert_allclose(mean.mean, fit.predict(rows).mean("curve"), atol=1e-8)


def test_contrasts_are_the_models_own_effects(fit):
    pairs = fit.contrasts("group")
    assert list(pairs) == ["b - a", "c - a", "c - b"]
    np.testing.assert_allclose(pairs["c - a"].draws, fit.effect("group[c]").draws, atol=1e-6)
    assert list(fit.contrasts("group", against="b")) == ["a - b", "c - b"]
    regions = pairs.regions()
    assert set(regions["name"]) == {"c - a", "c - b"}
    assert (regions["start"] >= 16).all() and (regions["end"] <= 24).all()
    assert len(pairs.plot().axes) == 3
    assert len(fit.means("group").plot().axes) == 1


def test_by_gives_the_cells_of_an_interaction(three_groups):
    fit = fm.FMM("~ group * side").fit(three_groups, **RUN)
    cell = fit.curve({"group": "c", "side": "l"})
    np.testing.assert_allclose(fit.means("group", by="side")["c | l"].draws, cell.draws, atol=1e-8)
    np.testing.assert_allclose(fit.means("group:side")["c:l"].draws, cell.draws, atol=1e-8)
    assert list(fit.contrasts("side", by="group")) == ["r - l | a", "r - l | b", "r - l | c"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["age"], "many values"), (["side"], "no factor"), (["group", "z"], "'a', 'b', 'c'")],
)
def test_bad_questions_are_refused(fit, arguments, cause):
    with pytest.raises(fm.InputError, match=cause):
        fit.contrasts(*arguments)


def test_the_data_plot_by_group(three_groups):
    ax = three_groups.plot(by="group")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    images = fm.Curves(three_groups.values.reshape(48, 4, 8), covariates=three_groups.covariates)
    assert images.plot(by="side").images[0].get_array().shape == (4, 17)
