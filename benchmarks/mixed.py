"""FMM and FCAR: speed, scaling, and a study patterned on Table 1 of Zhang and others (2016)."""

import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import fmodels as fm
from benchmarks.common import Row, cold_and_warm, peak_gigabytes, real_data, sweep_time, timed
from fmodels.sampling.diagnostics import rhat_and_ess
from fmodels.sampling.runtime import precision

SPECTRA = "~ 0 + treatment + laser"
APPLICATION = {"warmup": 3000, "draws": 500, "thin": 10}  # the paper's run


def chromosome(points=33_906):
    curves, graph, _ = fm.simulate.copy_number_map(points)
    return fm.FCAR("~ 0 + grade", graph, basis=fm.Wavelet("haar", levels=10)), curves


def main_job():
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fmodels", "--out", out]
        seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]
    yield Row(
        "`python -m fmodels`, cold", f"{seconds:.1f} s", target="about 30 s", met=seconds < 30
    )


def application():
    model, curves = chromosome()

    def analyse():
        fit = model.fit(curves, progress=False, **APPLICATION)
        for name in fit.terms:
            fit.effect(name).band()
            fit.effect(name).band(simultaneous=False)

    cold = timed(analyse)[0]
    name = "FCAR 33 x 33,906: 2 chains of 8,000 sweeps, 1,000 draws, all bands"
    yield Row(
        name, f"{cold:.0f} s", "about 20 h (paper)", "", "under 2 GB", peak_gigabytes() < 2, cold
    )


def sweep():
    model, curves = chromosome()
    w = model.graph.adjacency.toarray()
    matrices = np.diag(w.sum(axis=1)) - np.linspace(0, 0.99, 33_906)[:, None, None] * w
    job = model.plan(curves, "gibbs").job

    def factorise(threads):  # small matrices can be slower with threads, so the better counts
        with threadpool_limits(threads):
            return timed(lambda: np.linalg.cholesky(matrices))[0]

    for dtype in ("float64", "float32"):
        runs = [(sweep_time(job, 200, dtype), min(map(factorise, (1, None)))) for _ in range(5)]
        ours, peer = np.median(runs, axis=0)
        ratios = sorted(peer / ours for ours, peer in runs)
        cells = f"{1e3 * ours:.2f} ms", f"{1e3 * peer:.0f} ms (NumPy Cholesky)"
        ratio = f"{ratios[2]:.0f}x ({ratios[0]:.0f} to {ratios[4]:.0f})"
        name = f"One sweep of one chain, {dtype}, median of five"
        yield Row(name, *cells, ratio, "70x, aim 100x", ratios[2] >= 70)


def against_nuts():
    from numpyro.infer import MCMC, NUTS

    curves, graph, _ = fm.simulate.spiky_spectra()
    model = fm.FCAR(SPECTRA, graph, prior="ridge")

    def efficiency(draws, seconds):
        flat = np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in draws], axis=2)
        return np.percentile(rhat_and_ess(flat)[1], 5) / seconds

    def gibbs():  # like the peer, it stops at the draws, before any diagnostics
        task = model.prepare(curves, warmup=500, draws=1000, thin=3, chains=1)
        return model.solve([task], [0], progress=False)[0].chains.draws

    cold, seconds = cold_and_warm(gibbs)
    ours = efficiency(gibbs().values(), seconds)
    with precision():
        run = MCMC(
            NUTS(model.numpyro_model(curves)), num_warmup=500, num_samples=1000, progress_bar=False
        )

        def nuts():
            run.run(jax.random.key(0))
            return jax.device_get(run.get_samples(group_by_chain=True))

        nuts()
        peer_seconds, draws = timed(nuts)
    peer = efficiency(draws.values(), peer_seconds)
    name = "FCAR 40 x 512, ridge: effective samples a second, 5th percentile"
    cells = f"{ours:.0f} ({seconds:.2f} s)", f"{peer:.1f} (NumPyro NUTS, {peer_seconds:.0f} s)"
    yield Row(name, *cells, f"{ours / peer:.0f}x", "100x", ours / peer >= 100, cold)


def scaling():
    def cost(n, points):
        """Seconds and host bytes of a compiled fit, and the seconds of one sweep."""
        curves, graph, _ = fm.simulate.spiky_spectra(n, points)
        model = fm.FCAR(SPECTRA, graph)
        seconds = cold_and_warm(lambda: model.fit(curves, thin=4, progress=False), 1)[1]
        tracemalloc.start()
        model.fit(curves, thin=4, progress=False)
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, memory, sweep_time(model.plan(curves, "gibbs").job, 500)])

    base = cost(40, 2048)
    for name, size in (("the grid", (40, 20_480)), ("the curves", (400, 2048))):
        time, memory, each = cost(*size) / base
        found = f"time {time:.1f}x, host memory {memory:.1f}x, sweep {each:.1f}x"
        yield Row(
            f"FCAR 40 x 2,048, ten times {name}",
            found,
            target="about 10x at most",
            met=max(time, memory) < 11,
        )


def real_fits():
    warnings.simplefilter("ignore", fm.DataWarning)
    rain, dti = real_data("us_climdiv_precip"), fm.read_curves(real_data("dti") / "cca.csv.gz")
    cases = {
        "FCAR, US precipitation, 344 x 1,212": (
            fm.FCAR("~ lat + lon", fm.read_graph(rain / "edges.csv"), area="id"),
            fm.read_curves(rain / "monthly.csv.gz"),
        ),
        "FMM, DTI scans, 376 x 93": (fm.FMM("~ case + sex + (1 | id)"), dti[dti.complete]),
        "FMM, MALDI spectra, 16 x 42,388": (
            fm.FMM("~ status + lab + (1 | patient)"),
            fm.read_curves(real_data("maldi_fiedler") / "spectra.csv.gz"),
        ),
    }
    for name, (model, curves) in cases.items():
        cold, fit = timed(lambda: model.fit(curves, progress=False))  # noqa: B023
        worst = fit.diagnostics["r_hat"].max()
        yield Row(name, f"R-hat {worst:.3f}", target="below 1.05", met=worst < 1.05, cold=cold)


def table_1(runs=10):
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    settings = {
        "spatial, heteroscedastic": {},
        "spatial, homoscedastic": {"heteroscedastic": False},
        "independent, heteroscedastic": {"spatial": False},
    }
    for setting, options in settings.items():
        scores = []
        for seed in range(runs):
            curves, graph, truth = fm.simulate.spiky_spectra(seed=seed, **options)
            zone = pd.cut(truth["rho"], [-1, 0.5, 0.9, 1], labels=["low", "medium", "high"])
            for model in (fm.FCAR(SPECTRA, graph), fm.FMM(SPECTRA)):
                fit = model.fit(curves, seed, thin=4, progress=False)
                for name in fit.terms:
                    effect, real = fit.effect(name), truth[name].to_numpy()
                    band = effect.band(simultaneous=False)
                    score = {
                        "error": (effect.mean.values - real) ** 2,
                        "covered": ((band["lower"] <= real) & (real <= band["upper"])).values,
                        "signal": "weak" if name == "laser" else "strong",
                        "model": type(model).__name__,
                    }
                    scores.append(pd.DataFrame(score).assign(zone=zone.array))
        table = pd.concat(scores).groupby(["signal", "zone", "model"], observed=True).mean()
        for (signal, zone), cell in table.groupby(["signal", "zone"], observed=True):
            (error, covered), (peer_error, peer_covered) = cell.to_numpy()
            yield Row(
                f"Table 1, {setting}: {signal} signal, {zone} rho",
                f"MSE {error:.4f}, coverage {covered:.3f}",
                f"MSE {peer_error:.4f}, coverage {peer_covered:.3f} (FMM)",
                f"{peer_error / error:.2f}x",
                "coverage 0.90" + ", lower MSE" * (zone == "high"),
                covered >= 0.9 and (zone != "high" or error < peer_error),
            )


def true_null(runs=200):
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    flagged = 0
    for seed in range(runs):
        curves, graph, truth = fm.simulate.spiky_spectra(seed=seed)
        laser = np.outer(curves.covariates["laser"], truth["laser"])
        curves = replace(curves, values=curves.values - laser)
        fit = fm.FCAR(SPECTRA, graph).fit(curves, seed, thin=2, progress=False)
        flagged += not fit.effect("laser").regions().empty
    name = "A true null flagged by the simultaneous band"
    yield Row(name, f"{flagged} of {runs} runs", target="at most 5%", met=flagged <= 0.05 * runs)


BENCHMARKS = [main_job, application, sweep, against_nuts, scaling, real_fits, table_1, true_null]
