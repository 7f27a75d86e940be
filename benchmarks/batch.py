"""Batching, cores, many lengths and the cost of importing."""

import os
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np

import fmodels as fm
from benchmarks.common import Row, Skip, cold_and_warm, timed
from benchmarks.mixed import chromosome
from fmodels.sampling.runtime import cores


def against_a_loop(name, model, datasets, **options):
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    options["progress"] = False
    model.fit(datasets[0], **options)
    loop = timed(lambda: [model.fit(data, **options) for data in datasets])[0]
    cold, ours = cold_and_warm(lambda: fm.fit_many(model, datasets, **options), 1)
    cells = f"{ours:.2f} s", f"{loop:.2f} s (a loop)", f"{loop / ours:.1f}x"
    return Row(name, *cells, "3x", loop / ours >= 3, cold)


def small_fcar_fits():
    studies = [fm.simulate.spiky_spectra(24, 16, seed=seed) for seed in range(200)]
    model = fm.FCAR("~ laser", studies[0].graph)
    datasets = [study.curves for study in studies]
    yield against_a_loop("`fit_many`, 200 FCAR fits of 24 x 16", model, datasets)


def profile_fits():
    graph, rng = fm.Graph.lattice(10, 10, torus=True), np.random.default_rng(0)
    datasets = [fm.Curves(rng.normal(size=(100, 20))) for _ in range(500)]
    name = "`fit_many`, 500 ProfileFCAR fits of 100 x 20"
    yield against_a_loop(name, fm.ProfileFCAR("~ 1", graph), datasets)


def in_new_process(script):
    """The number that a script prints last."""
    done = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )
    return float(done.stdout.split()[-1])


def two_cores():
    if cores() < 2 or not hasattr(os, "sched_setaffinity"):
        raise Skip("this needs two cores, and a system that can pin a process to them")
    script = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
from benchmarks.mixed import APPLICATION, chromosome, timed
model, curves = chromosome()
model.fit(curves, warmup=10, draws=10, progress=False)
print(timed(lambda: model.fit(curves, progress=False, **APPLICATION))[0])
"""
    one, two = (in_new_process(script.format(count)) for count in (1, 2))
    cells = f"{two:.1f} s", f"{one:.1f} s (one core)", f"{one / two:.2f}x"
    yield Row(
        "FCAR 33 x 33,906, 2 chains of 8,000 sweeps, on two cores", *cells, "1.6x", one / two >= 1.6
    )


def chromosomes():
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    model, longest = chromosome(20_000)
    sizes = np.linspace(20_000, 4000, 22).astype(int)
    datasets = [replace(longest, values=longest.values[:, :size], grid=None) for size in sizes]
    cold, warm = cold_and_warm(lambda: fm.fit_many(model, datasets, draws=250, progress=False), 1)
    name = "22 chromosomes of 4,000 to 20,000 points, 500 draws each"
    yield Row(
        name, f"{warm:.0f} s", "", f"{cold / warm:.2f}", "cold 1.3x", cold <= 1.3 * warm, cold
    )


def importing():
    script = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    ours, ready, peer = (
        min(in_new_process(script.format(statement)) for _ in range(3))
        for statement in ("import fmodels", "from fmodels import FCAR", "import jax")
    )
    found = f"{1e3 * ours:.0f} ms ({ready:.1f} s with a model)"
    yield Row(
        "`import fmodels`",
        found,
        f"{peer:.2f} s (`import jax`)",
        "",
        "about the peer",
        ours < 1.2 * peer,
    )


BENCHMARKS = [small_fcar_fits, profile_fits, two_cores, chromosomes, importing]
