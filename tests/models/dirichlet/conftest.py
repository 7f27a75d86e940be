"""Fits that several tests share. Tests keep to these shapes, so that they share compilations."""

import pytest

import fmodels as fm


@pytest.fixture(scope="session")
def gp_fit():
    return fm.GPAnova("group", "squared_exponential").fit(
        fm.simulate.gp_groups()[0], progress=False
    )


@pytest.fixture(scope="session")
def hdp_fit():
    curves, _ = fm.simulate.shared_atom_groups()
    return fm.HDPAnova("group").fit(curves, progress=False, warmup=200, draws=400, thin=1)


@pytest.fixture(scope="session")
def nested_fit():
    readings, _ = fm.simulate.level_readings(seed=1)
    return fm.NestedHDPAnova("group").fit(readings, progress=False, warmup=1000, draws=500, thin=3)


@pytest.fixture(scope="session")
def sdp_fit(gp_fit):
    return fm.SDPAnova("group", "squared_exponential").fit(gp_fit.data, progress=False, thin=1)
