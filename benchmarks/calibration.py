"""Do the default bands hold on real curves? Each family, beside the plain answer.

The plain answer is pointwise least squares with a studentised wild bootstrap of the largest t, on
the subjects' means where there are subjects. FMODELS_RUNS sets the runs of each pool, size and
shape.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import fmodels as fm
from benchmarks import pools
from benchmarks.common import Row
from benchmarks.pools import Trial

SIZES = (10, 40, 200)
SHORT_RUN = {
    "warmup": 200,
    "draws": 500,
    "thin": 1,
}  # for the mixtures, whose default fits are long
FORMULAS = {
    "independent": "~ group",
    "counts": "~ group",
    "between": "~ group + (1 | id)",
    "paired": "~ group + (1 | id)",
    "slopes": "~ group + (group | id)",
}


class Answer(NamedTuple):
    """An estimate with its 95% simultaneous band, and intervals for some linear summaries."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    intervals: np.ndarray


def summaries(size: int) -> np.ndarray:
    """Rows: three differences between points, near and far, and three averages over regions."""
    eye, places = np.eye(size), np.arange(size) / size
    middle = size // 2
    pairs = [eye[middle] - eye[middle + lag] for lag in (1, max(size // 20, 2), size // 3)]
    regions = [(low <= places) & (places < high) for low, high in ((0, 1), (0, 0.25), (0.5, 0.7))]
    return np.array([*pairs, *(region / region.sum() for region in regions)])


def units_of(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """A design whose last column is the effect, and a curve for each independent unit."""
    table, values = trial.curves.covariates, trial.curves.values
    values = np.log(values + 0.5) if trial.design == "counts" else values
    means = pd.DataFrame(values).groupby([table[c].to_numpy() for c in ("group", "id")]).mean()
    if trial.design in ("paired", "slopes"):
        gaps = (means.loc["b"] - means.loc["a"]).to_numpy()
        return np.ones((len(gaps), 1)), gaps
    second = means.index.get_level_values(0) == "b"
    return np.column_stack([np.ones(len(means)), second]), means.to_numpy()


def plain(trial: Trial, seed: int) -> Answer:
    x, y = units_of(trial)
    solve, dof = np.linalg.pinv(x), len(x) - x.shape[1]
    mean, residuals = solve[-1] @ y, y - x @ solve @ y
    factor, squares = solve[-1] @ solve[-1] / dof, np.square(residuals).sum(axis=0) + 1e-300
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (1000, len(x)))
    left = squares - sum((signs * axis @ residuals) ** 2 for axis in np.linalg.qr(x)[0].T)
    t = signs * solve[-1] @ residuals / np.sqrt(factor * np.maximum(left, 1e-12 * squares))
    half = np.quantile(np.abs(t).max(axis=1), 0.95) * np.sqrt(factor * squares)
    rows = summaries(len(mean))
    reach = stats.t.isf(0.025, dof) * np.sqrt(factor * np.square(residuals @ rows.T).sum(axis=0))
    return Answer(mean, mean - half, mean + half, rows @ mean + np.outer([-1, 1], reach))


def answer_of(effect: fm.Effect) -> Answer:
    band, draws = effect.band(), effect.draws.to_numpy()
    intervals = np.quantile(draws @ summaries(draws.shape[1]).T, [0.025, 0.975], axis=0)
    return Answer(effect.mean.to_numpy(), *band.to_array().to_numpy(), intervals)


def fit_regression(family: str, trial: Trial, seed: int) -> fm.Fit:
    formula, n = FORMULAS[trial.design], len(trial.curves)
    if family in ("FCAR", "ProfileFCAR"):  # the curves lie at random on a lattice
        model = getattr(fm, family)(formula, fm.Graph.lattice(5, n // 5), area="id")
    elif trial.design == "counts":
        model = fm.GMRFAnova(formula, family="poisson")
    else:
        model = getattr(fm, family)(formula)
    return model.fit(trial.curves, seed, progress=False)


def fit_groups(family: str, trial: Trial, seed: int) -> fm.Fit:
    run = {} if family == "GPAnova" else SHORT_RUN
    if family != "NestedHDPAnova":
        return getattr(fm, family)("group").fit(trial.curves, seed, progress=False, **run)
    curves = trial.curves
    long = curves.covariates.loc[curves.covariates.index.repeat(len(curves.grid))]
    long = long.assign(t=np.tile(curves.grid, len(curves)), y=curves.values.ravel())
    model = fm.NestedHDPAnova("group", profile="id")
    return model.fit(fm.Observations(long, "t", "y"), seed, progress=False, **run)


def default_answer(family: str, trial: Trial, seed: int) -> Answer:
    with warnings.catch_warnings(action="ignore"):
        if family.endswith("PAnova"):
            fit = fit_groups(family, trial, seed)
            return answer_of(fit.effect("b") - fit.effect("a"))
        return answer_of(fit_regression(family, trial, seed).effect("group[b]"))


def score(answer: Answer, trial: Trial) -> dict[str, float]:
    truth, targets = trial.truth, summaries(len(trial.truth)) @ trial.truth
    flags = (answer.lower > 0) | (answer.upper < 0)
    held = (answer.intervals[0] <= targets) & (targets <= answer.intervals[1])
    return {
        "flagged": flags[np.abs(truth) >= 0.1 * np.abs(truth).max()].any(),
        "covered": ((answer.lower <= truth) & (truth <= answer.upper)).all(),
        "differences": held[:3].mean(),
        "averages": held[3:].mean(),
        "width": np.mean(answer.upper - answer.lower) / trial.error.mean(),
        "error": np.mean((answer.mean - truth) ** 2) / np.mean(trial.error**2),
    }


def trials(
    sources: dict[tuple[str, int], Callable], runs: int, shapes: Iterable[str] = pools.SHAPES
) -> Iterator[tuple[dict, Trial]]:
    """Every trial has its own split, so that all are independent, and the same for every family."""
    for (name, n), source in sources.items():
        for shape in shapes:
            for run in range(runs):
                rng = np.random.default_rng([run, n, *name.encode(), *shape.encode()])
                trial = pools.with_effect(source(rng), shape, rng)
                yield {"pool": name, "n": n, "shape": shape, "seed": run}, trial


def independent(names: Iterable[str], sizes: Iterable[int] = SIZES) -> dict:
    return {
        (name, n): partial(pools.split, pools.pool(name), n)
        for name in names
        for n in sizes
        if n <= len(pools.pool(name))
    }


def study(family: str, cases: Iterable[tuple[dict, Trial]]) -> pd.DataFrame:
    """A row for each trial and method, "ours" or "plain"."""
    rows = []
    for labels, trial in cases:
        for method, answer in (("ours", partial(default_answer, family)), ("plain", plain)):
            rows.append(labels | {"method": method} | score(answer(trial, labels["seed"]), trial))
    return pd.DataFrame(rows)


def report(title: str, table: pd.DataFrame) -> Iterator[Row]:
    """Shares count as met if they are within two standard errors of their targets."""
    null, real = table[table["shape"] == "none"], table[table["shape"] != "none"]

    def row(name, part, column, target=None, most=False):
        ours, peer = part.groupby("method")[column].mean()[["ours", "plain"]]
        name, cells = f"{title}: {name} ({len(part) // 2} runs)", (f"{ours:.3f}", f"{peer:.3f}")
        if target is None:
            return Row(name, *cells, f"{ours / peer:.2f}")
        target = peer if target == "plain" else target
        slack = 2 * np.sqrt(target * (1 - target) / (len(part) / 2))
        met = ours <= target + slack if most else ours >= target - slack
        return Row(name, *cells, "", f"{'at most' if most else 'at least'} {target:.2f}", met)

    def worst(part, column, keys, sign):
        cells = part[part["method"] == "ours"].groupby(keys)[column].mean()
        key = (sign * cells).idxmax()
        return key, part.groupby(keys).get_group(key)

    yield row("false flags", null, "flagged", 0.07, most=True)
    key, part = worst(null, "flagged", "pool", 1)
    yield row(f"false flags, worst pool, {key}", part, "flagged", 0.1, most=True)
    yield row("coverage with an effect", real, "covered", 0.93)
    for keys in ("pool", "shape", "n"):
        key, part = worst(real, "covered", keys, -1)
        yield row(f"coverage, worst {keys}, {key}", part, "covered", 0.88)
    for column in ("differences", "averages"):
        yield row(f"coverage of {column}", table, column, 0.9)
    for shape, part in real.groupby("shape"):
        yield row(f"power, {shape}", part, "flagged", "plain")
    for rough, part in real.groupby(real["pool"].isin(pools.ROUGH)):
        for column in ("width", "error"):
            yield row(f"{column}, {'rough' if rough else 'smooth'} pools", part, column)


def _runs(default: int) -> int:
    return int(os.environ.get("FMODELS_RUNS", default))


def _on_pools(family: str, runs: int, names=pools.DEVELOPED | pools.KEPT_ASIDE, sizes=SIZES):
    table = study(family, trials(independent(names, sizes), _runs(runs)))
    yield from report(family, table)
    aside = table[table["pool"].isin(pools.KEPT_ASIDE)]
    yield from (r for r in report(f"{family}, kept aside", aside) if "worst" not in r.name)


def _on_subjects(family: str):
    sources = {(name, 0): source for name, source in pools.REPEATED.items()}
    yield from report(f"{family}, subjects", study(family, trials(sources, _runs(20))))


def fmm():
    yield from _on_pools("FMM", 5)


def fmm_subjects():
    yield from _on_subjects("FMM")


def fcar():
    yield from _on_pools("FCAR", 2)


def profile_fcar():
    yield from _on_pools("ProfileFCAR", 5)


def gmrf():
    yield from _on_pools("GMRFAnova", 5)


def gmrf_subjects():
    yield from _on_subjects("GMRFAnova")


def gmrf_counts():
    rng, cases = np.random.default_rng(0), trials(independent(pools.DEVELOPED, [40]), _runs(5))
    counts = ((labels, pools.as_counts(trial, rng)) for labels, trial in cases)
    yield from report("GMRFAnova, Poisson", study("GMRFAnova", counts))


def three_groups():
    """Five curves a group and no effect. Each pair's band, since the coding treats them unalike."""
    names = pools.DEVELOPED | pools.KEPT_ASIDE
    for family in ("FMM", "ProfileFCAR", "GMRFAnova"):
        held = []
        for labels, trial in trials(independent(names, [15]), _runs(30), ["none"]):
            table = trial.curves.covariates.assign(group=np.resize(list("abc"), 15))
            curves = replace(trial.curves, covariates=table)
            with warnings.catch_warnings(action="ignore"):
                fit = fit_regression(family, trial._replace(curves=curves), labels["seed"])
            bands = {pair: effect.band() for pair, effect in fit.contrasts("group").items()}
            held.append({k: bool((b.lower * b.upper <= 0).all()) for k, b in bands.items()})
        for pair, share in pd.DataFrame(held).mean().items():
            yield Row(f"{family}: coverage of {pair} ({len(held)} runs)", f"{share:.3f}")


def gp():
    yield from _on_pools("GPAnova", 1, sizes=[10, 40])


def sdp():
    yield from _on_pools("SDPAnova", 1, sizes=[40])


def hdp():
    yield from _on_pools("HDPAnova", 1, sizes=[40])


def nested():
    yield from _on_pools("NestedHDPAnova", 2, ["growth", "county", "argo"], [40])


BENCHMARKS = [fmm, fmm_subjects, fcar, profile_fcar, gmrf, gmrf_subjects, gmrf_counts]
BENCHMARKS += [three_groups, gp, sdp, hdp, nested]
