"""The classifier on the sampler's draws. These tests share a few compilations."""

import pickle

import numpy as np
import pytest
from scipy import special, stats
from sklearn.base import clone

import fmodels as fm
from fmodels.models.classifier.prepare.study import read_study
from tests.checks import assert_job_lowers_for_cuda

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")


def log_odds(model, curves, **options):
    return np.diff(model.predict_log_proba(curves, raw=True, **options))[:, 0]


def distance(first, second):
    return np.sqrt(np.mean((first - second) ** 2)) / second.std()


@pytest.mark.smoke
def test_ratio_is_that_of_the_density_averaged_over_draws(sampled, spectra):
    fit, curves = sampled.fit_, spectra[1][:20]
    units, draws = fit.units, fit.chains.pooled
    y = units.transform.forward(curves.values - units.offset[0]) / units.scale
    means = np.einsum("ca,dak->cdk", units.mixing, draws("b"))
    blocks = draws("u")[:, curves.covariates["block"] - 1].swapaxes(0, 1)
    terms = stats.norm.logpdf(y[:, None] - blocks, means[:, None], np.sqrt(draws("s")[:, 0]))
    expected = np.diff(special.logsumexp(terms, axis=2).sum(axis=2), axis=0)[0]
    # Matching moments errs by the variance of s, about 2 / n, times a residual's fourth moment.
    assert distance(log_odds(sampled, curves), expected) < 3 * 2 / len(spectra[0])


def test_underlying_fit_finds_the_raised_peak(sampled):
    gap = sampled.fit_.effect("class[case]") - sampled.fit_.effect("class[control]")
    assert gap.band()["lower"].sel(t=5150, method="nearest") > 0
    assert gap.band()["upper"].sel(t=6350, method="nearest") < 0


@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_variational_fit_stands_in_for_the_sampler(sampled, spectra, robust):
    """Calibration carries a slope from one to the other, so their scales must agree."""
    if robust:
        sampled = clone(sampled).set_params(robust=True, draws=300).fit(spectra[0], "status")
    quick = clone(sampled).set_params(inference="variational").fit(spectra[0], "status")
    for curves in spectra[1:]:
        ours, exact = (
            log_odds(model.set_params(joint=False), curves) for model in (quick, sampled)
        )
        assert distance(ours, exact) < 0.25
    sampled.set_params(joint=True)


@pytest.mark.slow
def test_float32_differs_no_more_than_another_seed(sampled, spectra):
    other, narrow = (
        log_odds(clone(sampled).set_params(**change).fit(spectra[0], "status"), spectra[1])
        for change in ({"random_state": 1}, {"random_state": 2, "dtype": "float32"})
    )
    first = log_odds(sampled, spectra[1])
    assert 0 < distance(narrow, first) < 3 * distance(other, first)


@pytest.mark.slow
def test_training_kernel_lowers_for_cuda(spectra):
    study = read_study(fm.FMMClassifier(True, formula="~ (1 | block)"), spectra[0], "status")
    assert_job_lowers_for_cuda(study.model.plan(study.data, "gibbs").job)


def test_saves_and_pickles_whole(sampled, spectra, tmp_path):
    sampled.save(tmp_path / "model.nc")
    for copy in (fm.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(sampled))):
        assert copy.get_params() == sampled.get_params()
        np.testing.assert_array_equal(
            copy.predict_proba(spectra[2]), sampled.predict_proba(spectra[2])
        )
        assert copy.fit_.effect("class[case]").mean.equals(sampled.fit_.effect("class[case]").mean)


@pytest.mark.slow
def test_fit_many_agrees_with_a_single_fit_and_resumes(sampled, spectra, tmp_path):
    train, y = spectra[0], spectra[0].covariates["status"].to_numpy()
    sets = [(train, y), (train.values, y[::-1], train.covariates), (train, np.zeros(len(y)))]
    for _ in range(2):
        with pytest.warns(fm.DataWarning, match="positions 2 .* one class"):
            first, flipped, bad = fm.fit_many(sampled, sets, out=tmp_path, progress=False)
        assert not bad and len(list(tmp_path.iterdir())) == 2
        expected = log_odds(sampled, spectra[1])
        assert distance(log_odds(first, spectra[1]), expected) < 1e-3
        assert distance(log_odds(flipped, spectra[1]), expected) > 1


def test_training_keeps_a_checkpoint(sampled, spectra, tmp_path):
    model = clone(sampled).set_params(checkpoint=tmp_path / "run").fit(spectra[0], "status")
    assert (tmp_path / "run" / "state.npz").exists()
    model.fit(spectra[0], "status").save(tmp_path / "model.nc")
    np.testing.assert_array_equal(
        *(log_odds(each, spectra[1]) for each in (fm.load(tmp_path / "model.nc"), sampled))
    )
