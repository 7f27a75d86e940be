"""GP and Dirichlet process ANOVA: the paper's simulations, real data, and speed."""

import time
import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import jax
import numpy as np
import pandas as pd

import fmodels as fm
from benchmarks.common import Row, real_data, timed
from fmodels.sampling.diagnostics import rhat_and_ess
from fmodels.sampling.runtime import precision

SEEDS = range(10)
KERNEL = "squared_exponential"
PAPER_RANGE = 50**0.5  # exp(-0.01 d^2)


def fit(model, data, seed=0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.ConvergenceWarning)
        return model.fit(data, seed, progress=False, **options)


def ocean_sized(readings=4917):
    """Unbalanced readings at 25 levels, from four groups that mix three atoms."""
    rng = np.random.default_rng(0)
    atoms = fm.simulate.level_readings(levels=25)[1]["atoms"].to_numpy()
    weights = np.array([[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0.1, 0.9]])
    group, level = rng.choice(4, readings, p=[0.4, 0.3, 0.1, 0.2]), rng.integers(25, size=readings)
    atom = (rng.uniform(size=(readings, 1)) > weights.cumsum(axis=1)[group]).sum(axis=1)
    value = atoms[atom, level] + 0.1 * rng.standard_normal(readings)
    return fm.Observations({"group": group, "depth": 20 * level, "value": value}, "depth", "value")


def ocean_speed():
    from numpyro.infer import MCMC, NUTS

    model, data = fm.NestedHDPAnova("group", blur=0, max_readings=None), ocean_sized()
    cold, result = timed(lambda: fit(model, data, warmup=1000, draws=1000, thin=4))
    name = "Nested HDP, 4,917 readings, 2 chains of 5,000 sweeps"
    yield Row(name, f"{cold:.1f} s", "several days (paper)", "", "about 30 s", cold <= 33, cold)

    def nuts():
        kernel = NUTS(model.numpyro_model(data), max_tree_depth=7)
        mcmc = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
        with precision():
            mcmc.run(jax.random.key(0))
            return np.asarray(mcmc.get_samples()["curves"]).reshape(1, 100, -1)

    seconds, draws = timed(nuts)
    curves = np.hstack([result.effect(name).draws for name in result.groups]).reshape(2, 1000, -1)
    ours = np.median(rhat_and_ess(curves)[1]) / cold / 2
    peer = np.nanmedian(rhat_and_ess(draws)[1]) / seconds
    name = "The same, median ESS/s of a chain's group means, against NUTS (depth 7, 200 steps)"
    yield Row(name, f"{ours:.3g}", f"{peer:.3g}", f"{ours / peer:.0f}x", "20x", ours >= 20 * peer)


def scaling_speed():
    cases = {
        "Nested HDP, 49,170 readings against 4,917": (
            partial(fm.NestedHDPAnova, max_readings=None),
            ocean_sized,
            4917,
        ),
        "HDP, 2,000 curves against 200": (
            fm.HDPAnova,
            lambda n: fm.simulate.shared_atom_groups(n)[0],
            100,
        ),
        "GP, 2,000 curves against 200": (fm.GPAnova, lambda n: fm.simulate.gp_groups(n)[0], 100),
    }
    for name, (kind, make, size) in cases.items():

        def seconds(data, model=kind("group")):  # noqa: B008
            fit(model, data, warmup=0, draws=4, thin=1)
            return timed(lambda: fit(model, data, warmup=250, draws=50, thin=5))[0]

        small, large = seconds(make(size)), seconds(make(10 * size))
        ratio = large / small
        name += ", 500 sweeps"
        yield Row(
            name,
            f"{large:.2f} s",
            f"{small:.2f} s",
            f"{ratio:.1f}x",
            "about 10x at most",
            ratio <= 11,
        )


def gp_accuracy():
    """Section 3.2, and the same with a fifth of the values and a stretch of each curve removed."""
    for name, holed in (("Section 3.2", False), ("Section 3.2 with a third missing", True)):
        inside, windows = [], []
        for seed in SEEDS:
            curves, truth = fm.simulate.gp_groups(seed=seed)
            if holed:
                rng = np.random.default_rng(seed)
                place = (np.arange(50) - rng.integers(50, size=(40, 1))) % 50
                gone = (place < 9) | (place % 5 == 0)
                curves = replace(curves, values=np.where(gone, np.nan, curves.values))
            result = fit(fm.GPAnova("group", KERNEL, residual="white"), curves, seed, draws=500)
            for group, mean in zip(result.groups, truth["means"], strict=True):
                inside.append(covers(result.effect(group), mean))
            squares = (truth["means"][0] - truth["means"][1]) ** 2
            d1 = result.distance_along(1, 2, "d1", width=10)
            exact = [
                np.trapezoid(squares.sel(t=slice(t - 5, t + 5))) for t in d1.domain["t"].values
            ]
            windows.append(covers(d1, np.array(exact)))
        for what, shares in (("group curves", inside), ("d1 in windows of 10", windows)):
            share, error = np.mean(shares), np.std(shares, ddof=1) / len(shares) ** 0.5
            ours, met = f"{share:.3f} (se {error:.3f})", share > 0.95 - 2 * error
            yield Row(
                f"{name}, 10 seeds: 95% pointwise coverage of {what}", ours, target="0.95", met=met
            )


def learned_accuracy():
    """The price of learning a covariance where the paper's own model is true."""
    designs = {
        "3.2": (fm.GPAnova, fm.simulate.gp_groups),
        "5.1": (fm.HDPAnova, fm.simulate.shared_atom_groups),
    }
    for section, (kind, simulate) in designs.items():
        errors = np.zeros(2)
        for seed, (k, residual) in product(SEEDS, enumerate(["learned", "gp"])):
            curves, truth = simulate(seed=seed)
            model = kind("group", residual=residual)
            result = fit(model, curves, seed, warmup=200, draws=250, thin=1)
            means = result.predict({"group": result.groups}).to_numpy()
            errors[k] += np.mean((means - truth["means"].to_numpy()) ** 2) / len(SEEDS)
        name = f"Section {section}, 10 seeds: squared error of group means, against residual='gp'"
        ratio, cells = errors[0] / errors[1], [f"{error:.2g}" for error in errors]
        yield Row(name, *cells, f"{ratio:.2f}", "at most 1.1", ratio <= 1.1)


def covers(effect, truth):
    band = effect.band(simultaneous=False)
    return float(((band["lower"] <= truth) & (truth <= band["upper"])).mean())


def hdp_accuracy():
    paper = fm.HDPAnova(
        "group", KERNEL, range=PAPER_RANGE, residual="white", gamma=0.005, alpha=0.01
    )
    for name, model in (("the paper's settings", paper), ("defaults", fm.HDPAnova("group"))):
        right = []
        for seed in SEEDS:
            result = fit(
                model,
                fm.simulate.shared_atom_groups(seed=seed)[0],
                seed,
                warmup=200,
                draws=250,
                thin=1,
            )
            counts = result.n_atoms_by_group == [1, 2]
            right.append(float(((result.n_atoms == 2) & counts.all("group")).mean()))
        ours = f"mean {np.mean(right):.2f}, least {min(right):.2f}"
        name = f"Section 5.1, 10 seeds, {name}: P(two atoms, one shared)"
        yield Row(
            name, ours, "close to 1 (paper)", "", "most likely in every seed", min(right) > 0.5
        )


def nested_accuracy():
    settings = {"gamma": (1, 0.1), "alpha": 1, "alpha_local": 1, "noise": "group", "blur": 0}
    paper = fm.NestedHDPAnova("group", KERNEL, range=PAPER_RANGE, **settings)
    for name, model in (("the paper's settings", paper), ("defaults", fm.NestedHDPAnova("group"))):
        atoms, distances = [], []
        for seed in SEEDS:
            result = fit(
                model,
                fm.simulate.level_readings(seed=seed)[0],
                seed,
                warmup=1000,
                draws=500,
                thin=4,
            )
            atoms.append(float(result.count_atoms(share=0.05).median()))
            distances.append(
                [result.distance(*pair, "tv").mean() for pair in [(1, 2), (2, 3), (1, 3)]]
            )
        name, found = f"Section 5.2, 10 seeds, {name}", atoms.count(3)
        yield Row(
            f"{name}: three main atoms", f"{found} of 10", "3 (paper)", "", "most seeds", found > 5
        )
        median = np.median(distances, axis=0)
        near = np.abs(median - [0.49, 0.52, 0.96]).max() < 0.1
        ours = ", ".join(f"{value:.2f}" for value in median)
        yield Row(
            f"{name}: median total variation", ours, "0.49, 0.52, 0.96", "", "within 0.1", near
        )


def real_curves():
    """Six data sets, each with the column of its groups."""
    files = {
        "growth": ("height.csv", "sex"),
        "canadian_weather": ("temperature.csv", "region"),
        "dti": ("rcst.csv", "case"),
        "ocean_a03": ("temperature_gridded.csv", "region"),
        "ocean_argo": ("gridded.csv", "region"),
    }
    with warnings.catch_warnings(action="ignore", category=fm.DataWarning):  # two empty curves
        found = {name: (fm.read_curves(real_data(name) / f), by) for name, (f, by) in files.items()}
    casts = chukchi().pivot(index=["profile", "region"], columns="depth", values="temperature")
    curves = fm.Curves(casts.to_numpy(), casts.columns, casts.index.to_frame(index=False))
    return found | {"ocean_chukchi": (curves, "region")}


def real_readings():
    """Three data sets, each with the column of its profiles."""
    folder = real_data("ocean_a03")
    regions = pd.read_csv(folder / "temperature_gridded.csv")[["station", "region"]]
    section = pd.read_csv(folder / "profiles_long.csv").merge(regions)
    argo = pd.read_csv(real_data("ocean_argo") / "readings.csv.gz")
    return {
        "ocean_a03": (fm.Observations(section, "pressure", "temperature"), "station"),
        "ocean_argo": (fm.Observations(argo, "pressure", "temperature"), "profile"),
        "ocean_chukchi": (fm.Observations(chukchi(), "depth", "temperature"), "profile"),
    }


def chukchi():
    table = pd.read_csv(real_data("ocean_chukchi") / "readings.csv")
    return table.assign(region=np.where(table["lon"] < -163.7, "west", "east"))


def two_seeds(model, data):
    """Default fits, and the CPU seconds of each over its two chains."""
    start = time.process_time()
    return [fit(model, data, seed) for seed in (0, 1)], (time.process_time() - start) / 2


def agreement(name, fits, seconds):
    """The gap between the seeds' group means is in posterior sds, at the worst point."""
    pairs = [[each.effect(group) for each in fits] for group in fits[0].groups]
    gap = max(float((abs(a.mean - b.mean) / a.sd).max()) for a, b in pairs)
    table = pd.concat([each.diagnostics for each in fits])
    warned = sum(bool(each.problems) for each in fits)
    ours = (
        f"{gap:.2f} sd apart, R-hat {table['r_hat'].max():.2f}, ESS {table['ess'].min():.0f}, "
        f"{warned} warnings, {seconds:.0f} CPU s a fit"
    )
    name, met = f"{type(fits[0].model).__name__} on {name}", gap < 0.5 and not warned
    return Row(name, ours, target="0.5 sd, no warning, 120 CPU s", met=met and seconds < 120)


def one_process():
    """80 curves whose spread grows thirtyfold along the grid, alone or about two shapes."""
    group, grid = np.arange(80) % 2, np.arange(50)
    for atoms in (1, 2):
        found, right = [], []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            noise = rng.normal(size=(80, 50)).cumsum(axis=1) * np.geomspace(0.2, 1, 50)
            other = (atoms > 1) & (np.arange(80) % 4 == 1)
            curves = fm.Curves(noise + np.outer(other, 3 * np.sin(grid / 5)), grid, {"g": group})
            result = fit(fm.HDPAnova("g"), curves, seed, warmup=100, draws=250, thin=1)
            found.append(float(result.count_atoms(share=0.1).median()))
            right.append(np.mean((result.membership()["atom 1"] < 0.5) == other))
        ours = f"{found.count(atoms)} of 10, {np.mean(right):.0%} of curves placed rightly"
        name = f"HDPAnova, a changing variance: finds {atoms} main atom{'s' * (atoms > 1)}"
        yield Row(name, ours, target="9 of 10", met=found.count(atoms) >= 9)


def real_groups():
    for kind, (name, (curves, by)) in product((fm.GPAnova, fm.SDPAnova), real_curves().items()):
        yield agreement(name, *two_seeds(kind(by), curves))


def real_hdp():
    for name, (curves, by) in real_curves().items():
        yield agreement(name, *two_seeds(fm.HDPAnova(by), curves))


def real_nested():
    for name, (data, column) in real_readings().items():
        model = fm.NestedHDPAnova("region")
        fits, seconds = two_seeds(model, data)
        yield agreement(name, fits, seconds)
        linked = [replace(each, model=replace(model, profile=column)) for each in fits]
        yield agreement(f"{name}, with profile= (the same chains)", linked, seconds)


def nested_starts():
    """Short runs. The gap in co-clustering is averaged over the pairs of 500 readings."""
    for name, (data, _) in real_readings().items():
        both = [fit(fm.NestedHDPAnova("region", start=k), data, thin=2) for k in (1, 16)]
        rows = np.linspace(0, len(data) - 1, 500).astype(int)
        gap = float(abs(both[0].coclustering(rows) - both[1].coclustering(rows)).mean())
        one, many = (int(each.count_atoms(share=0.05).median()) for each in both)
        ours = f"{one} and {many} main atoms, co-clustering {gap:.3f} apart"
        name = f"NestedHDPAnova on {name}, from one cluster and from many"
        yield Row(name, ours, target="the same, within 0.05", met=one == many and gap < 0.05)


BENCHMARKS = [
    ocean_speed,
    scaling_speed,
    gp_accuracy,
    learned_accuracy,
    hdp_accuracy,
    nested_accuracy,
    one_process,
    real_groups,
    real_hdp,
    real_nested,
    nested_starts,
]
