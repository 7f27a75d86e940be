"""GMRF ANOVA beside mgcv: the paper's simulations, its large cases, and real data.

A timed fit ends with every effect's posterior mean and sd, except in the two large cases, which go
on to a simultaneous band and an excursion set.
"""

import io
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fmodels as fm
from benchmarks.common import Row, Skip, cold_and_warm, peak_gigabytes, real_data, timed
from fmodels.simulate import anova_births, anova_curves, anova_globe, anova_surfaces

SIMULATE = {"curves": anova_curves, "surfaces": anova_surfaces}
# mgcv's smooths. It is timed with the first, and scored with the best.
BASES = {
    "curves": [("s", 20), ("s", 10), ("s", 14)],
    "surfaces": [("s", 50), ("s", 100), ("te", 7), ("te", 10)],
}
SMOOTHEST = {"curves": fm.Matern(alpha=5), "surfaces": fm.Matern(alpha=5, nodes=400)}
EXACT = {"curves": (1.7, 2.3), "surfaces": (5.6, 5.8)}  # the second-order walk's errors, x 1e4

# For each column of readings: the seconds that bam took, then its mean and its group effect.
BAM = """
places <- read.csv("places.csv"); ys <- read.csv("readings.csv")
at <- places[!duplicated(places[names(places) != "sign"]), ]
x <- paste(setdiff(names(places), "sign"), collapse = ",")
form <- as.formula(sprintf("y ~ {smooth}(%s, k = {k}) + {smooth}(%s, by = sign, k = {k})", x, x))
for (y in ys) {{
  places$y <- y
  time <- system.time(fit <- bam(form, {family}, places, discrete = TRUE))[["elapsed"]]
  mean <- predict(fit, transform(at, sign = 0))
  cat(time, mean, predict(fit, transform(at, sign = 1)) - mean, "\\n")
}}
"""
BETA = """
d <- read.csv("readings.csv")
form <- y ~ s(t, k = 40) + s(t, by = v1, k = 20) + s(t, by = v2, k = 20) + s(t, by = v3, k = 20)
for (i in 1:3) cat(system.time(gam(form, betar(), d, method = "REML"))[["elapsed"]], "\\n")
"""


def run_r(script, **tables):
    """The numbers that a script prints, or None without R and mgcv."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        preamble = 'if (!suppressMessages(require("mgcv", quietly = TRUE))) quit()\n'
        Path(folder, "run.R").write_text(preamble + script)
        printed = subprocess.check_output(["Rscript", "run.R"], cwd=folder, text=True)
    return np.loadtxt(io.StringIO(printed), ndmin=2) if printed else None


def bam(datasets, family, smooth, k):
    first = datasets[0]
    mesh = np.meshgrid([1, -1], range(len(first) // 2), *first.axes, indexing="ij")
    places = {f"x{i}": axis.ravel() for i, axis in enumerate(mesh[2:])} | {"sign": mesh[0].ravel()}
    readings = pd.DataFrame({f"y{i}": curves.values.ravel() for i, curves in enumerate(datasets)})
    family = "gaussian" if family == "gaussian" else "binomial"
    script = BAM.format(smooth=smooth, k=k, family=family)
    return run_r(script, places=pd.DataFrame(places), readings=readings)


def fit_and_read(model, data):
    fit = model.fit(data, progress=False)
    return [(effect.mean, effect.sd) for effect in map(fit.effect, fit.terms)]


def race(name, model, data, peer_seconds, allowed):
    cold, warm = cold_and_warm(lambda: fit_and_read(model, data), 5)
    if peer_seconds is None:
        return Row(name, f"{warm:.3f} s", "skipped: no R with mgcv", cold=cold)
    peer = np.median(peer_seconds)
    ratio, target = warm / peer, f"ratio at most {allowed}"
    return Row(
        name, f"{warm:.3f} s", f"mgcv {peer:.3f} s", f"{ratio:.2f}", target, ratio <= allowed, cold
    )


def simulation_speed(family, shape, allowed):
    data, (smooth, k) = SIMULATE[shape](family)[0], BASES[shape][0]
    peer = bam([data] * 5, family, smooth, k)
    seconds = None if peer is None else peer[:, 0]
    model = fm.GMRFAnova("~ S(group)", family=family, errors="white")  # as mgcv takes them
    return race(
        f"GMRF, {family} {shape}, white errors (mgcv with k = {k})", model, data, seconds, allowed
    )


def gaussian_curves_speed():
    yield simulation_speed("gaussian", "curves", 1)


def gaussian_surfaces_speed():
    yield simulation_speed("gaussian", "surfaces", 1)


def binary_curves_speed():
    yield simulation_speed("bernoulli", "curves", 1)


def binary_surfaces_speed():
    yield simulation_speed("bernoulli", "surfaces", 2)


def four_visits():
    curves = fm.read_curves(real_data("dti") / "rcst.csv")
    return fm.GMRFAnova("~ T(visit, 4)", family="beta", errors="white"), curves[
        curves.covariates.n_scans == 4
    ]


def dti_speed():
    model, curves = four_visits()
    visit = curves.covariates.visit.to_numpy().repeat(len(curves.grid))
    table = {"y": curves.values.ravel(), "t": np.tile(curves.grid, len(curves))}
    table = pd.DataFrame(table | {f"v{v}": 1 * (visit == v) for v in (1, 2, 3)}).dropna()
    yield race("GMRF, DTI visits (beta)", model, curves, run_r(BETA, readings=table), 1)


def large_case(name, model, data, term, seconds):
    def summarise():
        effect = fit.effect(term)
        return effect.band(), effect.excursion()

    cold, fit = timed(lambda: model.fit(data, progress=False))
    more, peak = timed(summarise)[0], peak_gigabytes()
    ours = f"{cold:.0f} s, and {more:.0f} s for a band and an excursion set"
    return Row(
        name, ours, "", "", f"about {seconds} s, under 4 GB", cold < seconds and peak < 4, cold
    )


def births_speed():
    data, graph, _ = anova_births()
    model = fm.GMRFAnova(
        "~ care * education", fm.Besag(graph), "bernoulli", constant="~ weight + weeks"
    )
    yield large_case("GMRF, 150,000 binary outcomes in 400 areas", model, data, "education", 30)


def globe_speed():
    model = fm.GMRFAnova("~ season", fm.Matern(sphere=True, nodes=2500), smooth={"lat": "season"})
    name = "GMRF, 64,800 places x 12 months, 2,500 nodes"
    yield large_case(name, model, anova_globe()[0], "season[summer]", 120)


def pair(values):
    return ", ".join(f"{value:.3g}" for value in values)


def score(model, datasets, truth):
    """Each effect's mean squared error x 1e4, and the share of simultaneous bands that cover."""
    errors, covered = [], []
    for seed, data in enumerate(datasets):
        fit = model.fit(data, seed, progress=False, draws=1000)
        for term, true in truth.items():
            effect = fit.effect(term)
            band = effect.band()
            errors.append(np.mean((effect.mean.values - true) ** 2))
            covered.append(((band["lower"] <= true) & (true <= band["upper"])).all())
    return 1e4 * np.reshape(errors, (-1, 2)).mean(axis=0), np.mean(covered)


def simulation_accuracy(family, shape, runs):
    datasets = [SIMULATE[shape](family, seed=seed)[0] for seed in range(runs)]
    truth, title = SIMULATE[shape](family)[1], f"GMRF, {family} {shape}, {runs} runs"
    priors = {"walk 2": fm.RandomWalk(2), "walk 3": fm.RandomWalk(3), "Matern 5": SMOOTHEST[shape]}
    errors = {}
    for name, prior in priors.items():
        errors[name], coverage = score(fm.GMRFAnova("~ S(group)", prior, family), datasets, truth)
        label, ours = f"{title}, {name}: MSE x 1e4 (mean, effect)", pair(errors[name])
        if (family, name) == ("gaussian", "walk 2"):
            ratios = errors[name] / EXACT[shape]
            close = bool((np.abs(ratios - 1) <= 0.15).all())
            yield Row(label, ours, f"exact {pair(EXACT[shape])}", pair(ratios), "within 15%", close)
        else:
            yield Row(label, ours)
        label = f"{title}, {name}: simultaneous bands that cover"
        yield Row(label, f"{coverage:.1%}", target="at least 93%", met=bool(coverage >= 0.93))
    peers = [bam(datasets, family, *basis) for basis in BASES[shape]]
    if peers[0] is None:
        raise Skip("the comparison needs R with mgcv")
    true = np.array([values.ravel() for values in truth.values()])
    squares = [(peer[:, 1:].reshape(runs, 2, -1) - true) ** 2 for peer in peers]
    peer = 1e4 * np.min([square.mean(axis=(0, 2)) for square in squares], axis=0)
    best = min(errors, key=lambda name: errors[name].sum())
    ratios, label = errors[best] / peer, f"{title}: best prior ({best}) against the best basis"
    met = bool((ratios <= 1).all())
    yield Row(label, pair(errors[best]), f"mgcv {pair(peer)}", pair(ratios), "ratio at most 1", met)


def curves_accuracy():
    yield from simulation_accuracy("gaussian", "curves", 100)
    yield from simulation_accuracy("bernoulli", "curves", 60)


def surfaces_accuracy():
    yield from simulation_accuracy("gaussian", "surfaces", 16)
    yield from simulation_accuracy("bernoulli", "surfaces", 6)


def dti_accuracy():
    model, curves = four_visits()
    fit = model.fit(curves, progress=False)
    mgcv = pd.read_csv(real_data("dti") / "visit_effects_mgcv.csv")
    effects = dict(zip(["visit1", "visit2", "visit3"], map(fit.effect, fit.terms[1:]), strict=True))
    gaps = [np.abs(e.mean.values - mgcv[name]) / mgcv[f"se_{name}"] for name, e in effects.items()]
    yield Row(
        "GMRF, DTI: gap to mgcv's visit effects in its standard errors (mean, largest)",
        pair([np.mean(gaps), np.max(gaps)]),
    )
    yield Row(
        "GMRF, DTI: beta precision", f"{fit.hyperparameters['mean']['precision']:.1f}", "mgcv 60.0"
    )
    common = curves.grid[np.all([e.excursion()["set"] for e in effects.values()], axis=0)]
    ours = f"{len(common)} positions, {common.min():g} to {common.max():g}"
    yield Row("GMRF, DTI: the three visits' common 95% excursion set", ours, "paper: 10 to 40")


BENCHMARKS = [
    gaussian_curves_speed,
    gaussian_surfaces_speed,
    binary_curves_speed,
    binary_surfaces_speed,
    dti_speed,
    births_speed,
    globe_speed,
    curves_accuracy,
    surfaces_accuracy,
    dti_accuracy,
]
