import numpy as np
import pytest
from scipy import stats

import fmodels as fm

pytestmark = pytest.mark.smoke
DRAWS = 20_000


def effect(mean, sd=1.0, grid=None, seed=0):
    mean = np.asarray(mean, float)
    draws = np.random.default_rng(seed).normal(mean, sd, (DRAWS, *mean.shape))
    return fm.Effect(draws, fm.Curves(mean[None], grid).domain, "a")


def test_bands_match_normal_theory():
    a = effect(np.zeros(20))
    # The standard error of a 97.5% point from 20,000 draws is 0.02.
    np.testing.assert_allclose(a.band(simultaneous=False)["upper"], 1.96, atol=0.09)
    np.testing.assert_allclose(a.band()["upper"], stats.norm.ppf(0.5 + 0.95**0.05 / 2), atol=0.09)


def test_points_without_spread_are_left_out():
    a = effect([0.0, 0.1, 1.0], sd=[0, 0, 1])
    np.testing.assert_array_equal(a.band()["lower"][:2], [0, 0.1])
    np.testing.assert_array_equal(a.simbas()[:2], [1, 0])
    assert a.band()["upper"][2] == pytest.approx(2.96, abs=0.09)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.5])
def test_simbas_inverts_the_band(alpha):
    a = effect(np.linspace(-5, 5, 200))
    band = a.band(1 - alpha)
    np.testing.assert_array_equal(a.simbas() <= alpha + 1e-12, band["lower"] * band["upper"] > 0)


def test_excursion_multiplies_independent_probabilities():
    found = effect([2.0, -3.0, 0.5, -1.0]).excursion(0.9)
    expected = np.cumprod(stats.norm.cdf([3, 2, 1, 0.5]))[[1, 0, 3, 2]]
    np.testing.assert_allclose(found["function"], expected, atol=2 / DRAWS**0.5)
    assert found["set"].values.tolist() == [True, True, False, False]


def test_arithmetic_is_draw_by_draw():
    a, b = effect([1, 2]), effect([3, 5], seed=1)
    found = abs(np.array([1, 2]) - (a + 2 * b) / 2) ** 2 * -a
    x, y = a.draws.values, b.draws.values
    np.testing.assert_allclose(found.draws, abs([1, 2] - (x + 2 * y) / 2) ** 2 * -x)
    np.testing.assert_allclose(a.apply(np.exp).draws, np.exp(x))
    event = ((a < b) & ~(a > 1)) | (b <= 0)
    np.testing.assert_allclose(event.probability, (((x < y) & (x <= 1)) | (y <= 0)).mean(axis=0))


def test_misuse_is_explained():
    a = effect([1, 2])
    with pytest.raises(fm.InputError, match="different grids"):
        a - effect([1, 2], grid=[5, 6])
    with pytest.raises(fm.InputError, match="in place of 'and'"):
        _ = 0 < a < 1
    with pytest.raises(fm.InputError, match="between 0 and 1"):
        a.band(95)
    with pytest.raises(fm.InputError, match="No grid point"):
        a.average((7, 9))


def test_regions_and_averages():
    a = effect([0, 9, 9, -9, 0, 9], grid=[0, 10, 20, 30, 50, 60])
    expected = [[10, 20, 2], [30, 30, 1], [60, 60, 1]]
    assert a.regions()[["start", "end", "points"]].values.tolist() == expected
    assert (a > 4).regions()["start"].tolist() == [10, 60]
    assert effect([0, 0]).regions().empty
    weighted = a.draws.values[:, 1:4] @ np.array([10, 10, 15]) / 35
    np.testing.assert_allclose(a.average((10, 30)).draws, weighted)
    assert a.average().band()["lower"] < a.average().mean
    assert a.restrict((10, 20)).band()["upper"][0] < a.band()["upper"][1]


def test_images():
    mean = np.zeros((6, 8))
    mean[1:3, 4:7] = 9
    a = effect(mean)
    assert a.regions().iloc[0].tolist()[:5] == [1, 2, 4, 6, 6]
    assert a.average(((1, 2), (4, 6))).mean == pytest.approx(9, abs=0.02)
    assert a.plot().get_ylabel() == "row"
    assert (a > 1).plot().get_title() == "a > 1"


def test_curve_plots_are_labelled():
    a = effect([0, 9, 9, 0], grid=np.arange(4).astype("datetime64[D]"))
    labels = [text.get_text() for text in a.plot().get_legend().get_texts()]
    assert labels == ["95% simultaneous", "95% pointwise", "mean", "band excludes 0"]
    assert (a > 4).plot().get_ylabel() == "probability"


def test_the_same_sign_is_an_event():
    a, b = effect([1.0, -0.5]), effect([0.3, 2.0], seed=1)
    p, q = stats.norm.cdf([1.0, -0.5]), stats.norm.cdf([0.3, 2.0])
    same, error = p * q + (1 - p) * (1 - q), 4 * 0.5 / DRAWS**0.5
    np.testing.assert_allclose(((a > 0) == (b > 0)).probability, same, atol=error)
    np.testing.assert_allclose(((a > 0) != (b > 0)).probability, 1 - same, atol=error)
    with pytest.raises(fm.InputError, match="not simply true or false"):
        bool((a > 0) == (b > 0))


def test_equal_effects_are_an_event_and_lists_of_them_can_be_searched():
    a, b = effect([0.0, 0.0], sd=[0, 1]), effect([0.0, 0.0], sd=[0, 1], seed=1)
    assert (a == b).probability.to_numpy().tolist() == [1, 0]
    assert (a != 0).probability.to_numpy().tolist() == [0, 1]
    assert [None, "b", effect([1.0]), a, b].index(b) == 4
    assert len({a, b, a}) == 2
