"""The size and power of `fit.test` on real curves, beside the pointwise maximum's."""

import os
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

import fmodels as fm
from benchmarks import calibration, pools
from benchmarks.common import Row, cold_and_warm, real_data
from fmodels.inference import Study
from fmodels.inference.term_test import test_term

BRIEF = {"warmup": 60, "draws": 20, "thin": 1, "chains": 1}  # the test uses no draws but rho's
RUNS = int(os.environ.get("FMODELS_RUNS", 200))


def pvalue(model, curves, term, seed):
    with warnings.catch_warnings(action="ignore"):
        fit = model.solve([model.prepare(curves, **BRIEF)], [seed], progress=False)[0]
    return fit.test(term, resamples=499, seed=seed).pvalue


def _pool(rng):
    return pools.pool(rng.choice(["dti", "county", "rain", "phoneme", "grf"]))


def _groups(sizes, rng, spread=1.0, formula="~ group", term="group"):
    """Groups of these sizes, of which the first has `spread` times the sd. x has a real effect."""
    pool, group = _pool(rng), np.repeat(list("abcd")[: len(sizes)], sizes)
    values = (pool - pool.mean(axis=0))[rng.choice(len(pool), len(group), replace=False)]
    x, side = rng.normal(size=len(group)) + (group == "a"), np.resize(["l", "r"], len(group))
    values = values * np.where(group == "a", spread, 1)[:, None]
    values += np.outer(x * ("x" in formula) + (side == "l") * ("side" in formula), pool.std(axis=0))
    table = {"group": group, "x": x, "side": side}
    return fm.FMM(formula), fm.Curves(values, covariates=table), term


def _gaps(rng):
    _, curves, term = _groups([20, 20], rng)
    size = curves.values.shape[1]
    cut = np.where(rng.random(40) < np.repeat([0.5, 0.1], 20), size - size // 5, size)
    holed = np.where(np.arange(size) >= cut[:, None], np.nan, curves.values)
    return fm.FMM("~ group"), replace(curves, values=holed), term


def _subjects(name, rng):
    trial = pools.REPEATED[name](rng)
    return fm.FMM(calibration.FORMULAS[trial.design]), trial.curves, "group"


def _spectra(rng):
    """rho falls from 0.99 to 0 along the curve, and the treatments come in runs."""
    curves, graph, truth = fm.simulate.spiky_spectra(points=64, seed=int(rng.integers(2**31)))
    means = truth[[f"treatment[{level}]" for level in curves.covariates["treatment"]]].to_numpy().T
    return (
        fm.FCAR("~ treatment + laser", graph),
        replace(curves, values=curves.values - means),
        "treatment",
    )


def _states(rng):
    """Real incomes, with the states cut in two by their distance from a random one."""
    from scipy.sparse.csgraph import shortest_path

    curves, graph = fm.datasets.us_income()
    steps = shortest_path(graph.adjacency, indices=int(rng.integers(48))) + 3 * rng.random(48)
    side = np.where(steps < np.median(steps), "a", "b")[graph.locate(curves.covariates, "id")]
    curves = replace(curves, covariates=curves.covariates.assign(group=side))
    return fm.FCAR("~ group", graph, area="id"), curves, "group"


DESIGNS = {
    "two groups of 20": partial(_groups, [20, 20]),
    "two groups of 5": partial(_groups, [5, 5]),
    "two groups of 3": partial(_groups, [3, 3]),
    "four groups of 8": partial(_groups, [8, 8, 8, 8]),
    "10 and 30, the 10 with three times the sd": partial(_groups, [10, 30], spread=3.0),
    "10 and 30, the 10 with a third of the sd": partial(_groups, [10, 30], spread=1 / 3),
    "a confounding covariate": partial(_groups, [15, 15], formula="~ group + x"),
    "an interaction": partial(_groups, [16, 16], formula="~ group * side", term="group:side"),
    "gaps, more of them in one group": _gaps,
    **{name: partial(_subjects, name) for name in pools.REPEATED},
    "FCAR, simulated spectra": _spectra,
    "FCAR, real incomes": _states,
}


def unfitted_pvalue(model, curves, term, seed):
    """Without a graph the test needs the data alone, so the study skips the fit."""
    if isinstance(model, fm.FCAR):
        return pvalue(model, curves, term, seed)
    study = Study(SimpleNamespace(data=curves), model.formula, "", "", True, None)
    return test_term(study, term, 499, seed).pvalue


def size():
    for name, design in DESIGNS.items():
        cases = (design(np.random.default_rng([run, *name.encode()])) for run in range(RUNS))
        share = np.mean([unfitted_pvalue(*case, run) <= 0.05 for run, case in enumerate(cases)])
        met = share <= 0.07 + 2 * np.sqrt(0.07 * 0.93 / RUNS)
        yield Row(f"Size, {name} ({RUNS} runs)", f"{share:.3f}", target="at most 0.07", met=met)


def power():
    """Effects of 2 standard errors at their peak, in 40 curves."""
    rows, heights = [], {"broad": 2 / 3, "narrow": 1 / 2, "step": 2 / 3}
    sources = calibration.independent(pools.DEVELOPED | pools.KEPT_ASIDE, [40])
    for labels, trial in calibration.trials(sources, RUNS // 5, heights):
        excess = np.outer(trial.curves.covariates["group"] == "b", trial.truth) * (
            1 - heights[labels["shape"]]
        )
        trial = trial._replace(curves=replace(trial.curves, values=trial.curves.values - excess))
        answer = calibration.plain(trial, labels["seed"])
        ours = unfitted_pvalue(fm.FMM("~ group"), trial.curves, "group", labels["seed"]) <= 0.05
        rows.append(
            labels | {"ours": ours, "plain": ((answer.lower > 0) | (answer.upper < 0)).any()}
        )
    table = pd.DataFrame(rows)
    local = table[table["shape"] != "broad"]
    parts = {
        "local effects": (local, 0.3),
        "local effects, kept aside": (local[local["pool"].isin(pools.KEPT_ASIDE)], 0.3),
    }
    parts |= {name: (part, -0.1) for key in ("shape", "pool") for name, part in table.groupby(key)}
    cells = table.groupby(["pool", "shape"])
    worst = (cells["ours"].mean() - cells["plain"].mean()).idxmin()
    parts[f"the worst cell, {' '.join(worst)}"] = cells.get_group(worst), -0.1
    for name, (part, gain) in parts.items():
        ours, plain = part["ours"].mean(), part["plain"].mean()
        cells = (
            f"Power, {name} ({len(part)} runs)",
            f"{ours:.2f}",
            f"{plain:.2f}",
            f"{ours - plain:+.2f}",
        )
        yield Row(*cells, f"at least {gain:+.1f}", ours - plain >= gain)


def speed():
    values = fm.read_curves(real_data("phoneme") / "log_periodogram.csv.gz").values[:100, :200]
    fit = fm.FMM("~ group").fit(
        fm.Curves(values, covariates={"group": ["a", "b"] * 50}), progress=False
    )
    cold, warm = cold_and_warm(lambda: fit.test("group"))
    yield Row(
        "One test of 100 curves of 200 points",
        f"{warm:.2f} s",
        target="about 1 s",
        met=warm < 1.5,
        cold=cold,
    )


BENCHMARKS = [size, power, speed]
