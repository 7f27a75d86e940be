import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import fmodels as fm
from fmodels.sampling import Job, Settings, checkpoint, compiler, driver, sample
from fmodels.sampling.gradient import Nuts, Svi
from tests.checks import assert_job_lowers_for_cuda, assert_mean
from tests.sampling.toy import Normals

DATA = {"mean": np.array([0.0, 3.0, -2.0]), "sd": np.array([0.05, 1.0, 4.0])}
JOB = Job(Normals(), DATA)
SETTINGS = Settings(warmup=310, draws=330, thin=2)


@pytest.mark.smoke
@pytest.mark.parametrize("kernel", [Normals(), Nuts(Normals()), Nuts(Normals(), dense_mass=True)])
def test_kernels_sample_their_target(kernel):
    (run,) = sample([Job(kernel, DATA)], [0], Settings(draws=3000))
    z = (run.draws["x"] - DATA["mean"]) / DATA["sd"]
    assert_mean(z, np.zeros(3))
    assert_mean(z**2, np.ones(3))
    np.testing.assert_allclose(run.averages["square"], (run.pooled("x") ** 2).mean(axis=0))


@pytest.mark.smoke
def test_svi_recovers_a_normal_target():
    (run,) = sample([Job(Svi(Normals()), DATA)], [0], Settings(warmup=3000, draws=4000))
    z = (run.pooled("x") - DATA["mean"]) / DATA["sd"]
    np.testing.assert_allclose([z.mean(axis=0), z.std(axis=0) - 1], 0, atol=0.1)


def test_the_seed_decides_the_draws():
    first, again, other = (sample([JOB], [seed], SETTINGS)[0].draws["x"] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert not np.allclose(first[0], first[1])


def test_batched_jobs_agree_with_single_ones():
    jobs = [Job(Normals(), DATA | {"mean": DATA["mean"] + shift}) for shift in (0, 5, 9)]
    for seed, (job, run) in enumerate(zip(jobs, sample(jobs, [0, 1, 2], SETTINGS), strict=True)):
        alone = sample([job], [seed], SETTINGS)[0]
        np.testing.assert_allclose(run.draws["x"], alone.draws["x"], atol=1e-6)


def test_extending_equals_a_longer_run():
    (short,) = sample([JOB], [0], replace(SETTINGS, draws=77))
    (extended,), (long,) = (
        sample([JOB], [0], SETTINGS, previous=short),
        sample([JOB], [0], SETTINGS),
    )
    np.testing.assert_array_equal(extended.draws["x"], long.draws["x"])
    np.testing.assert_allclose(extended.averages["square"], long.averages["square"])


@pytest.mark.parametrize("stop", [200, 500])
def test_resuming_equals_an_unbroken_run(tmp_path, monkeypatch, stop):
    starts, real = [], driver._next_stretch

    def interrupt(sweeps, *rest):
        starts.append(sweeps)
        if sweeps >= stop and starts.count(sweeps) == 1 and max(starts[:-1]) < stop:
            raise KeyboardInterrupt
        return real(sweeps, *rest)

    (whole,) = sample([JOB], [0], SETTINGS)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(driver, "_next_stretch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sample([JOB], [0], SETTINGS, checkpoint=tmp_path)
    (resumed,) = sample([JOB], [0], SETTINGS, checkpoint=tmp_path)
    assert starts.count(0) == 1
    np.testing.assert_array_equal(resumed.draws["x"], whole.draws["x"])
    np.testing.assert_array_equal(resumed.averages["square"], whole.averages["square"])
    with pytest.raises(fm.InputError, match="other data, options or seed"):
        sample([JOB], [1], SETTINGS, checkpoint=tmp_path)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(fm.InputError, match=r"24 GB.*draws=.*max_memory="):
        sample([JOB], [0], Settings(draws=5 * 10**8))


def test_progress_is_shown_on_request(capsys):
    sample([JOB], [0], SETTINGS, progress=False)
    assert capsys.readouterr().err == ""
    sample([JOB], [0], SETTINGS, progress=True)
    assert "970/970" in capsys.readouterr().err


@pytest.mark.smoke
def test_chains_are_sharded_over_devices(tmp_path):
    script = f"""
import numpy as np
from fmodels.sampling.loop import form_crews
from fmodels.sampling.runtime import key_data
from tests.sampling.test_driver import *
(crew,) = form_crews(JOB.kernel, [key_data(0)] * 4, [DATA] * 4, batched=False)
crew.begin()
assert len(crew.state.value.sharding.device_set) == 3
np.save({str(tmp_path / "x.npy")!r}, sample([JOB], [0], replace(SETTINGS, chains=4))[0].draws["x"])
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )
    (unsharded,) = sample([JOB], [0], replace(SETTINGS, chains=4))
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), unsharded.draws["x"], atol=1e-6)


@pytest.mark.smoke
def test_only_the_options_that_xla_knows_are_used():
    wanted = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_never_heard_of": True}
    assert compiler.usable(wanted) == {"xla_cpu_prefer_vector_width": 512}
    assert compiler.compiled(lambda x: x + 1, wanted)(1) == 2


@pytest.mark.parametrize("kernel", [Nuts(Normals()), Svi(Normals())])
def test_gradient_kernels_lower_for_cuda(kernel):
    assert_job_lowers_for_cuda(Job(kernel, DATA))
