"""What the options do to the paper's model. The variational fit spares compiling."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss, roc_auc_score

import fmodels as fm
from fmodels.likelihood import arrays
from fmodels.models.classifier.kernels.estimates import forecast
from tests.checks import z_limit

quick = partial(fm.FMMClassifier, inference="variational", members="mixed")
BLOCKS = "~ (1 | block)"


def status(curves):
    return curves.covariates["status"].to_numpy()


def loss(model, curves, **options):
    return log_loss(status(curves), model.predict_proba(curves, **options))


def ratio(model, curves, **options):
    return np.diff(model.predict_log_proba(curves, raw=True, **options))[:, 0]


@pytest.mark.parametrize("basis", [fm.Wavelet(), fm.Wavelet(energy=0.9), fm.PCA(), fm.Fourier()])
@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("robust", [False, True])
def test_discriminant_sums_to_the_log_likelihood_ratio(spectra, robust, by_class, basis):
    options = {"variance_by_class": by_class, "joint": False, "calibrate": False}
    model = quick(robust, basis, BLOCKS, priors="uniform", **options).fit(spectra[0], "status")
    for curves in spectra[1:]:
        total = model.discriminant(curves).sum("t")
        np.testing.assert_allclose(total, ratio(model, curves), atol=1e-7)


def test_discriminant_points_at_the_peaks_that_differ(spectra):
    model = quick(formula=BLOCKS).fit(spectra[0], "status")
    signs = np.where(status(spectra[1]) == "control", 1, -1)
    evidence = signs @ model.discriminant(spectra[1]).to_numpy()
    near = np.abs(spectra[1].grid[:, None] - [5150, 6350, 7550, 8750]).min(axis=1) < 75
    assert near.mean() < 0.11 and evidence[near].sum() > 0.7 * evidence.sum()
    assert "control against case" in model.plot_discriminant(spectra[1], curve=-1).get_title()


def test_images_of_ten_classes():
    images, y = load_digits().images, load_digits().target
    model = quick(priors="uniform").fit(images[::2], y[::2])
    assert model.score(images[1::2], y[1::2]) > 0.85
    found, log_p = model.discriminant(images[:9]), model.predict_log_proba(images[:9], raw=True)
    ranked = np.sort(log_p, axis=1)
    np.testing.assert_allclose(found.sum(["row", "col"]), ranked[:, -1] - ranked[:, -2])
    named = model.discriminant(images[:9], target=3, against=8).sum(["row", "col"])
    np.testing.assert_allclose(named, log_p[:, 3] - log_p[:, 8])
    assert model.plot_discriminant(images, curve=3).get_title().startswith("3 against")


@pytest.mark.parametrize("by_class", [False, True])
def test_noise_earns_no_confidence(by_class):
    """Calibration must not be fooled by coefficients that were selected for a chance difference."""
    rng, y = np.random.default_rng(0), np.arange(100) % 2
    model = quick(variance_by_class=by_class).fit(rng.normal(size=(100, 1024)), y)
    new, labels = rng.normal(size=(1000, 1024)), np.arange(1000) % 2
    assert model.predict_proba(model.rule_.data, raw=True)[np.arange(100), y].mean() > 0.9
    # Fitting a slope to noise costs chi-square / 2n of log loss.
    assert log_loss(labels, model.predict_proba(new)) < np.log(2) + z_limit(1) ** 2 / 200


def test_calibration_mends_overconfidence():
    rng, n = np.random.default_rng(0), 400
    y = np.arange(10 * n) % 2
    signal = rng.normal(size=10 * n) + y  # repeated at 32 points, and so counted 32 times
    x = signal[:, None] + 0.1 * rng.normal(size=(10 * n, 32))
    model = quick(basis=fm.Identity()).fit(x[:n], y[:n])
    best = log_loss(y[n:], special.expit(signal[n:] - 0.5))
    assert log_loss(y[n:], model.predict_proba(x[n:], raw=True)) > 3 * best
    assert log_loss(y[n:], model.predict_proba(x[n:])) < best + z_limit(2) ** 2 / (2 * n)


def test_modelling_blocks_helps_in_seen_and_in_new_blocks():
    curves = fm.simulate.labelled_spectra(800, 128, blocks=8, block_sd=2)
    new, held = np.arange(800) >= 500, np.arange(800) % 4 >= 2
    plain, blocked = (quick(formula=f).fit(curves[~new & ~held], "status") for f in (None, BLOCKS))
    for test in (curves[~new & held], curves[new]):
        assert loss(blocked, test) < loss(plain, test)
    jointly = loss(blocked, curves[new])
    assert jointly < loss(blocked.set_params(joint=False), curves[new])


def test_robust_beats_gaussian_among_artefacts():
    curves = fm.simulate.labelled_spectra(800, 128, block_sd=0, outliers=0.3)
    gaussian, robust = (quick(r).fit(curves[:200], "status") for r in (False, True))
    assert loss(robust, curves[200:]) < loss(gaussian, curves[200:])


def test_variances_by_class_separate_equal_means():
    y = np.arange(200) % 2
    x = np.random.default_rng(0).normal(size=(200, 64)) * (1 + y[:, None])
    assert quick(variance_by_class=True).fit(x[:100], y[:100]).score(x[100:], y[100:]) > 0.95


def test_a_shared_factor_no_longer_drowns_the_difference():
    rng, y = np.random.default_rng(0), np.arange(600) % 2
    x = 5 * rng.normal(size=(600, 1)) + rng.normal(size=(600, 64))
    x[:, :4] += 2 * y[:, None]  # without the factor, 98% could be told apart
    plain, adjusted = (quick(basis=fm.Identity(), factors=r).fit(x[:200], y[:200]) for r in (0, 1))
    assert plain.score(x[200:], y[200:]) < 0.7 < 0.93 < adjusted.score(x[200:], y[200:])


def test_a_fixed_covariate_is_adjusted_for():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    table = pd.DataFrame({"dose": rng.normal(size=400)})
    x = (y + 5 * table["dose"].to_numpy())[:, None] + rng.normal(size=(400, 32))
    adjusted = quick(formula="~ dose").fit(x[:200], y[:200], table[:200])
    assert adjusted.score(x[200:], y[200:], covariates=table[200:]) > 0.95
    assert quick().fit(x[:200], y[:200]).score(x[200:], y[200:]) < 0.7


def test_together_adds_evidence_but_discounts_a_shared_new_effect(spectra):
    model = quick(formula=BLOCKS, priors=[0.2, 0.8], joint=False).fit(spectra[0], "status")
    seen, prior = spectra[1][[0, 2, 4, 1]], np.log(4)
    alone, joined = ratio(model, seen) - prior, ratio(model, seen, together=list("aaab")) - prior
    np.testing.assert_allclose(joined, [alone[:3].sum()] * 3 + [alone[3]])
    copies = spectra[2][[0] * 20]  # their mean has the variance s / 20 + q
    one = forecast(model.rule_.estimates, model.rule_.cases(copies[0], np.arange(1)))
    squares = (one.residuals**2 / (one.own / 20 + one.shared)).sum(axis=2)
    np.testing.assert_allclose(
        ratio(model, copies, together="block"), prior - np.diff(squares).item() / 2
    )


def test_an_absent_block_is_a_new_one(spectra):
    model = quick(formula=BLOCKS, joint=False).fit(spectra[0], "status")
    with pytest.warns(fm.DataWarning, match="No covariates"):
        absent = model.predict_proba(spectra[2].values)
    np.testing.assert_allclose(absent, model.predict_proba(spectra[2]))


@pytest.mark.parametrize("robust", [False, True])
def test_nested_new_levels_and_slopes(robust):
    curves = fm.simulate.labelled_spectra(160, 64, effect=4)
    rows = np.arange(160)
    table = curves.covariates.assign(id=rows // 4 * 2 + rows % 2, day=rows // 2 % 2)
    curves = replace(curves, covariates=table)
    model = quick(robust, formula="~ day + (day | block) + (1 | id)").fit(curves[:120], "status")
    p = model.predict_proba(curves[120:], together="id")
    np.testing.assert_array_equal(p[::4], p[2::4])
    assert roc_auc_score(status(curves[120:]), p[:, 1]) > 0.95


@pytest.mark.parametrize("factors", [0, 2])
def test_priors_shift_the_log_odds(spectra, factors):
    def log_odds(priors, train=spectra[0]):
        model = quick(priors=priors, factors=factors).fit(train, "status")
        return np.diff(model.predict_log_proba(spectra[1]))

    shift = log_odds({"control": 0.9, "case": 0.1}) - log_odds("uniform")
    np.testing.assert_allclose(shift, np.log(9))
    uneven = spectra[0][np.arange(180) % 4 != 0]
    np.testing.assert_allclose(log_odds(None, uneven) - log_odds("uniform", uneven), np.log(2))


def test_a_covariate_can_act_on_the_class():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    x, table = rng.normal(size=(400, 16)), pd.DataFrame({"age": 4 * y + rng.normal(size=400)})
    model = quick(priors="~ age").fit(x[:200], y[:200], table[:200])
    assert model.score(x[200:], y[200:], covariates=table[200:]) > 0.9


def test_gaps_are_filled_by_conditional_expectation_and_reported():
    rng = np.random.default_rng(0)
    y, shapes = np.arange(200) % 2, rng.normal(size=(3, 40))  # interpolation would fail on these
    x = (rng.normal(size=(200, 3)) + y[:, None]) @ shapes + 0.01 * rng.normal(size=(200, 40))
    holed = x.copy()
    for row in range(0, 200, 4):
        holed[row, rng.choice(40, 8, replace=False)] = np.nan
    with pytest.warns(fm.DataWarning, match=r"200 missing values \(5.0% of all\) in 25 of 100"):
        model = quick().fit(holed[:100], y[:100])
    assert model.filled_.sum() == 200 and "lacked 20%" in model.notes[0]
    assert np.std((model.rule_.data.values - x[:100])[np.isnan(holed[:100])]) < 0.25 * x.std()
    with pytest.warns(fm.DataWarning, match="200 missing values"):
        found = model.predict_proba(holed[100:])
    np.testing.assert_allclose(found, model.predict_proba(x[100:]), atol=0.05)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(spectra, scale):
    (train, test), y = (part.values for part in spectra[:2]), status(spectra[0])
    found = quick().fit(scale * (train + 100), y).predict_proba(scale * (test + 100))
    np.testing.assert_allclose(found, quick().fit(train, y).predict_proba(test), atol=1e-5)


def test_chunks_change_nothing_and_far_curves_stay_finite(spectra, monkeypatch):
    model = quick(formula=BLOCKS).fit(spectra[0], "status")
    whole = model.predict_log_proba(spectra[2])
    assert np.isfinite(model.predict_log_proba(1e6 * spectra[1].values, {}, raw=True)).all()
    monkeypatch.setattr(arrays, "_BLOCK", 3000)
    np.testing.assert_allclose(model.predict_log_proba(spectra[2]), whole, atol=1e-8)


def test_phoneme(real_data):
    curves = fm.read_curves(real_data / "phoneme" / "log_periodogram.csv.gz")
    train, test = (curves[curves.covariates["split"] == part] for part in ("train", "test"))
    assert quick().fit(train, "phoneme").score(test, test.covariates["phoneme"]) > 0.9
