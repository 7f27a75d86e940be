"""Spikes are found where they were put, and nothing else is."""

import numpy as np
import pytest

import fmodels as fm
from fmodels.likelihood.spikes import Screen, _median_regression


def found(values, x=None, terms=()):
    flat, x = values.reshape(len(values), -1), np.ones((len(values), 1)) if x is None else x
    screen = Screen.of(np.nan_to_num(flat), x, terms, values.shape[1:])
    spikes = screen.spikes(flat, screen.residuals(flat, x, terms))
    mask = np.zeros(flat.shape, bool)
    mask[spikes.rows, spikes.points] = True
    return mask.reshape(values.shape), spikes.removed_from(values)


def test_median_regression_on_groups_gives_their_medians():
    y, x = np.random.default_rng(0).standard_cauchy((202, 30)), np.repeat(np.eye(2), 101, axis=0)
    gaps = _median_regression(x, y) - np.median(y.reshape(2, 101, 30), axis=1)
    assert gaps.std() < np.pi / 2 / np.sqrt(101) / 2  # half of a median's standard error


@pytest.mark.parametrize("shape", [(120,), (24, 20)])
def test_spikes_are_mended_from_their_own_curves(shape):
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(60, *shape)) + 3 * rng.normal(size=(60,) + (1,) * len(shape))
    put = np.zeros(clean.shape, bool)
    put[(slice(12), *[slice(8, 11)] * len(shape))] = True
    values = clean + 80 * put
    values.reshape(60, -1)[0, 0] = np.nan
    mask, mended = found(values)
    np.testing.assert_array_equal(mask, put)
    np.testing.assert_array_equal(mended[~put], values[~put])
    assert (mended - clean)[put].std() < 1.5  # the noise is 1, and the mean curve would give 3.2


def test_what_the_design_or_a_whole_curve_explains_is_no_spike():
    rng, rare, levels = np.random.default_rng(0), np.arange(60) < 6, np.arange(60) // 6
    values = rng.normal(size=(60, 100))
    values[rare, 10:14] += 30
    values[levels == 4, 50:54] += 30
    values[40] += 30
    values[50] *= 30
    assert found(values)[0].sum() >= 48
    mask = found(values, np.column_stack([np.ones(60), rare]), [(levels, np.ones(60))])[0]
    assert not mask.any()


def test_values_on_a_mostly_blank_margin_are_no_spikes():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 100))
    values[:, 80:] = np.where(rng.random((60, 20)) < 0.3, rng.uniform(5, 9, (60, 20)), 0)
    assert not found(values)[0].any()


@pytest.mark.parametrize("n", [5, 10, 40])
def test_normal_curves_have_none(n):
    assert not found(np.random.default_rng(n).normal(size=(n, 500)))[0].any()


@pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
def test_the_robust_fit_is_as_if_there_were_none(tmp_path):
    rng, table = np.random.default_rng(0), {"group": np.resize(["a", "b"], 40)}
    clean = rng.normal(size=(40, 48))
    spiked = clean.copy()
    spiked[1:12:2, 20:25] += 25
    ideal, fit = (
        fm.FMM("~ group", errors="laplace").fit(
            fm.Curves(values, covariates=table), progress=False, warmup=200, draws=200, thin=1
        )
        for values in (clean, spiked)
    )
    assert "30 values in 6 curves were taken for spikes" in " ".join(fit.notes)
    assert set(np.argsort(fit.outlier_scores().values)[-6:]) == set(range(1, 12, 2))
    effect, wanted = fit.effect("group[b]"), ideal.effect("group[b]")
    assert abs(effect.mean - wanted.mean).max() < np.sqrt(2 / 20)  # one pointwise standard error
    assert fit.variance().mean.max() < 1.2 * ideal.variance().mean.max()
    fit.save(tmp_path / "fit.nc")
    assert fm.load(tmp_path / "fit.nc").effect("group[b]").band().equals(effect.band())
