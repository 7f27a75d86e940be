"""Sweeping a tile at a time changes nothing but the speed."""

from dataclasses import replace

import numpy as np
import pytest

import fmodels as fm
from fmodels.models.mixed import model as mixed
from fmodels.models.mixed.prepare import buckets
from fmodels.sampling import Settings, loop, sample, sweeps
from tests.checks import assert_job_lowers_for_cuda
from tests.models.mixed.designs import GRAPH, WHOLE_MAP, curves

POINTS = 47  # in tiles of 10, so the last overlaps the one before it
HAAR = fm.Wavelet("haar", levels=2)
MODELS = {
    "collinear": fm.FCAR("~ x + near_x", GRAPH, "area", "side", basis=HAAR),
    "crossed": fm.FMM("~ x + (1 | id) + (1 | batch)", HAAR, "horseshoe", variance_by="side"),
    "many levels": fm.FCAR("~ (1 | pair)", WHOLE_MAP, basis=HAAR),
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(mixed, "_WIDE", 40)
    monkeypatch.setattr(sweeps, "TILE", 10)


def job_of(model, data=None):
    return model.plan(curves(POINTS) if data is None else data, "gibbs").job


@pytest.mark.parametrize(
    "name", [pytest.param("collinear", marks=pytest.mark.smoke), "crossed", "many levels"]
)
def test_tiles_give_the_draws_of_whole_sweeps(name, monkeypatch):
    job, settings, runs = job_of(MODELS[name]), Settings(warmup=10, draws=6, thin=3), []
    assert isinstance(job.kernel, sweeps.Columnwise) and job.kernel.columns % 10
    for cores in (2, 8):  # a core for each chain, and then some to spare
        monkeypatch.setattr(loop, "cores", lambda count=cores: count)
        runs += sample([job], [0], settings)
    for site, tiled in runs[0].draws.items():
        assert np.ptp(tiled, axis=1).any()
        np.testing.assert_allclose(tiled, runs[1].draws[site], rtol=1e-3, atol=1e-4)


def test_a_pause_between_poolings_changes_nothing():
    job = job_of(MODELS["collinear"])
    every, fifth = (
        sample([job], [0], Settings(warmup=7, draws=20 // thin, thin=thin))[0] for thin in (1, 5)
    )
    for site, draws in fifth.draws.items():
        np.testing.assert_allclose(draws, every.draws[site][:, 4::5], rtol=1e-3, atol=1e-4)


def test_coefficients_that_share_more_than_their_odds_are_not_tiled():
    gappy = curves(POINTS)
    gappy.values[0, 3] = np.nan
    jobs = [
        job_of(MODELS["crossed"], gappy),
        job_of(fm.FCAR("~ x", WHOLE_MAP, separable=True)),
        job_of(fm.FMM("~ x", errors="laplace")),
    ]
    assert not any(isinstance(job.kernel, sweeps.Columnwise) for job in jobs)


def test_a_columnwise_kernel_lowers_for_cuda():
    assert_job_lowers_for_cuda(job_of(MODELS["collinear"]))


def test_padding_changes_no_real_columns_draws(monkeypatch):
    model, settings = MODELS["collinear"], Settings(warmup=10, draws=6, thin=3)
    wide = job_of(model)
    monkeypatch.setattr(mixed, "padded", lambda problem: (problem, ()))
    bare = job_of(model)
    assert wide.kernel.columns in buckets._SIZES and bare.kernel.columns == POINTS
    # The odds' noise is laid out by level, so compare the sweeps before they are first drawn.
    first = Settings(warmup=0, draws=3)
    starts = sample([bare], [0], Settings(warmup=0, draws=1))[0]
    ours, theirs = (sample([job], [0], first, previous=starts)[0] for job in (wide, bare))
    for site, draws in theirs.draws.items():
        np.testing.assert_allclose(ours.draws[site], draws, rtol=1e-3, atol=1e-4)
    whole, part = (sample([wide], [0], replace(settings, draws=n))[0] for n in (6, 2))
    (resumed,) = sample([wide], [0], settings, previous=part)
    np.testing.assert_array_equal(resumed.draws["b"], whole.draws["b"])
