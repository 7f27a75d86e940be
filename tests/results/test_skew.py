import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fmodels as fm
from fmodels.results import bands

GRID = xr.DataArray(np.zeros(12), {"t": np.arange(12) / 2})
NORMAL = np.random.default_rng(0).normal(np.linspace(-1, 3, 12), 0.8, (4000, 12))


@pytest.mark.parametrize(
    "function", [np.exp, lambda x: 100 * (np.exp(x) - 1), lambda x: -(x**3), np.tanh]
)
def test_the_band_of_a_monotone_map_is_the_map_of_the_band(function):
    effect = fm.Effect(NORMAL, GRID)
    expected = np.sort(function(effect.band(0.9).to_array().values), axis=0)
    np.testing.assert_allclose(effect.apply(function).band(0.9).to_array(), expected)


def test_arithmetic_on_a_ratio_keeps_its_band_and_its_flags():
    effect = fm.Effect(NORMAL, GRID)
    change = 100 * (effect.apply(np.exp) - 1)
    np.testing.assert_allclose(change.band().to_array(), 100 * np.expm1(effect.band().to_array()))
    np.testing.assert_allclose(change.simbas(), effect.simbas())


def test_skewed_draws_get_equal_tails():
    first, second = (fm.Effect(np.exp(half), GRID) for half in (NORMAL[:2000], NORMAL[2000:]))
    band = (first / second).band()
    tails = stats.norm.cdf(np.log(band.to_array()) / (0.8 * 2**0.5))
    assert (band["lower"] > 0).all()
    # Each of 24 tails has about 0.002, and mean +/- c sd gives the lower ones none.
    assert 0.01 < tails[0].sum() < 0.05
    assert 0.01 < (1 - tails[1]).sum() < 0.05


def test_a_map_that_turns_is_not_applied_to_the_band():
    band = fm.Effect(NORMAL, GRID).apply(np.square).band()
    inside = (band["lower"].values <= NORMAL**2) & (band["upper"].values >= NORMAL**2)
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.002)


def test_sure_points_buy_no_room_for_doubtful_ones():
    probability = np.r_[np.ones(100), 0.51, 0.5, 0.2]
    assert bands.control_fdr(probability, 0.05).tolist() == [True] * 101 + [False] * 2


def test_the_derivative_the_peak_and_the_table():
    grid, rng = GRID["t"].values, np.random.default_rng(1)
    centres = rng.choice([2.0, 3.0], (500, 1))
    effect = fm.Effect(5 - (grid - centres) ** 2, GRID)
    np.testing.assert_allclose(effect.derivative().draws, -2 * (grid - centres), atol=1e-10)
    np.testing.assert_array_equal(effect.peak()["place"], centres[:, 0])
    np.testing.assert_allclose(effect.peak(over=(0, 1))["height"], 5 - (1 - centres[:, 0]) ** 2)
    table = effect.to_frame()
    np.testing.assert_allclose(table[["t", "mean"]].T, [grid, effect.mean])
    np.testing.assert_allclose(table["upper"], effect.band()["upper"])
    assert len(effect.average().to_frame()) == 1


def test_effects_hold_jointly():
    noise = np.random.default_rng(2).normal(size=(4, 4000, 12))
    noise[2, :, 3:6] += [6, 9, 7]
    effects = fm.Effects({name: fm.Effect(x, GRID) for name, x in zip("abcd", noise, strict=True)})
    band = effects.band()
    inside = (band["lower"].values[:, None] <= noise) & (noise <= band["upper"].values[:, None])
    assert inside.all(axis=(0, 2)).mean() == pytest.approx(0.95, abs=0.002)
    assert (band["upper"].sel(name="a") > effects["a"].band()["upper"]).all()
    (region,) = effects.regions().to_dict("records")
    assert [region[key] for key in ("name", "start", "end", "peak")] == ["c", 1.5, 2.5, 2.0]
    assert region["height"] == pytest.approx(9, abs=0.1)
    assert len(effects.to_frame()) == 48
    assert "e" not in effects
