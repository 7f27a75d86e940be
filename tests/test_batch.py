import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

import fmodels as fm
from fmodels.data.reuse import reusing
from fmodels.sampling import loop

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
MODEL = fm.FMM("~ 1", fm.Identity(), "ridge")
QUICK = {"warmup": 20, "draws": 30, "thin": 1, "progress": False}


def curves(seed, points=4):
    return fm.Curves(np.random.default_rng(seed).normal(seed, 1, (8, points)))


def assert_same_as_single_fits(fits, datasets):
    for fit, data in zip(fits, datasets, strict=True):
        alone = MODEL.fit(data, seed=3, **QUICK)
        np.testing.assert_allclose(
            fit.effect("Intercept").draws, alone.effect("Intercept").draws, 1e-4
        )


@pytest.mark.smoke
def test_mixed_shapes_come_back_in_order_and_a_bad_one_is_named():
    good = [curves(0), curves(1, points=3), curves(2), curves(3)]
    with pytest.warns(fm.DataWarning, match="positions 2, 5 could not"):
        fits = fm.fit_many(MODEL, [*good[:2], curves(9)[:1], *good[2:], "text"], seed=3, **QUICK)
    assert [bool(fit) for fit in fits] == [True, True, False, True, True, False]
    assert isinstance(fits[2].error, fm.InputError)
    with pytest.raises(AttributeError, match="data set 2 failed"):
        fits[2].effect("Intercept")
    assert_same_as_single_fits(list(filter(None, fits)), good)


def test_batches_share_one_compilation_and_refits_need_none():
    datasets = [curves(seed) for seed in range(8)]
    size = MODEL.prepare(datasets[0]).size
    before = loop._compile.cache_info().misses
    fm.fit_many(MODEL, datasets, batch_memory=3.5e-9 * size, **QUICK)  # 3 + 3 + 2
    assert loop._compile.cache_info().misses - before <= 2  # the start and the loop
    MODEL.fit(datasets[0], **QUICK)
    before, live = loop._compile.cache_info().misses, len(jax.live_arrays())
    for seed, data in enumerate(datasets):
        MODEL.fit(data, seed, **QUICK | {"draws": 30 + seed})
    assert loop._compile.cache_info().misses == before
    assert len(jax.live_arrays()) <= live


def test_progress_counts_the_fits(capsys):
    fm.fit_many(MODEL, [curves(0), curves(1)], **QUICK)
    assert capsys.readouterr().err == ""
    fm.fit_many(MODEL, [curves(0), curves(1)], **QUICK | {"progress": True})
    assert "2/2" in capsys.readouterr().err


def test_a_second_run_skips_what_is_saved(tmp_path, monkeypatch):
    datasets, prepared, prepare = [curves(seed) for seed in range(3)], [], fm.FMM.prepare
    fm.fit_many(MODEL, datasets, seed=3, out=tmp_path, **QUICK)
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(
        fm.FMM, "prepare", lambda m, d, **k: prepared.append(d) or prepare(m, d, **k)
    )
    datasets[1] = curves(7)
    fits = fm.fit_many(MODEL, datasets, seed=3, out=tmp_path, **QUICK)
    assert prepared == [datasets[1]]
    assert_same_as_single_fits(fits, datasets)


def test_executors():
    datasets = [curves(seed) for seed in range(3)]
    with ThreadPoolExecutor(2) as pool:
        assert_same_as_single_fits(fm.fit_many(MODEL, datasets, 3, pool, **QUICK), datasets)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.warns(RuntimeWarning, match="spawn"),
    ):
        assert_same_as_single_fits(fm.fit_many(MODEL, datasets, 3, pool, **QUICK), datasets)


@dataclass(frozen=True)
class Fatal:
    """MODEL, except that the first worker to reach the last data set is killed."""

    marker: str

    def prepare(self, data, **options):
        if data.value_label == "last" and not os.path.exists(self.marker):
            os.mkdir(self.marker)
            os.kill(os.getpid(), signal.SIGKILL)
        return MODEL.prepare(data, **options)

    def solve(self, *arguments):
        return MODEL.solve(*arguments)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    datasets = [*map(curves, range(5)), replace(curves(5), value_label="last")]
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        fits = fm.fit_many(
            Fatal(str(tmp_path / "killed")), datasets, 3, client.get_executor(), **QUICK
        )
    assert (tmp_path / "killed").exists()
    assert_same_as_single_fits(fits, datasets)


@pytest.mark.slow
def test_a_killed_fit_resumes_and_the_cache_is_filled(tmp_path):
    options = QUICK | {"thin": 3000, "draws": 60, "chains": 1}
    script = f"""
from tests.test_batch import *
assert fm.enable_cache({str(tmp_path / "cache")!r}) == fm.enable_cache("elsewhere")
fm.sampling.checkpoint.INTERVAL = 0
fm.sampling.driver._CHUNK_DRAWS = 2
MODEL.fit(curves(0), checkpoint={str(tmp_path)!r}, **{options})
"""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as child:
        while child.poll() is None and not (tmp_path / "draws-2.npz").exists():
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert any((tmp_path / "cache").iterdir())
    resumed, whole = (MODEL.fit(curves(0), checkpoint=c, **options) for c in (tmp_path, None))
    np.testing.assert_array_equal(resumed.chains.draws["b"], whole.chains.draws["b"])


@pytest.mark.slow
def test_an_fcar_fit_sharded_over_devices_gives_the_same_draws(tmp_path):
    fit = "fm.FCAR('~ 1', fm.Graph.lattice(2, 4)).fit(curves(0), **QUICK).rho.draws"
    script = f"""
from tests.test_batch import *
assert jax.local_device_count() == 2
np.save({str(tmp_path / "rho.npy")!r}, {fit})
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "rho.npy"), eval(fit), atol=1e-3)


def test_shared_preparation_does_not_leak_between_designs():
    """Data sets of one shape whose areas lie in different orders, or that lack one."""
    model, values = fm.FCAR("~ 1", fm.Graph.lattice(2, 4), area="id"), curves(0).values
    orders = [np.arange(8), np.arange(8), np.roll(np.arange(8), 3), np.arange(8)]
    datasets = [fm.Curves(values + k, covariates={"id": ids}) for k, ids in enumerate(orders)]
    datasets[3].values[2] = np.nan
    with reusing():
        shared = [model.plan(data, "gibbs").job.data for data in datasets]
    for problem, data in zip(shared, datasets, strict=True):
        jax.tree.map(np.testing.assert_array_equal, problem, model.plan(data, "gibbs").job.data)
