"""Small models with weak data, where an approximation has most room to go wrong.

`python -m tests.models.gmrf.cases [NAME ...]` runs long NUTS chains on their NumPyro models,
which takes some minutes, and stores the summaries in `nuts.json`.
"""

import json
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fmodels as fm
from fmodels.simulate import anova_curves

REFERENCE = Path(__file__).with_name("nuts.json")
T = np.linspace(0, 6, 16)


def two_way(rng):
    table = pd.DataFrame({"a": list("xxxxyyyzzz"), "b": list("uuvvuvvuuv")})
    mean = np.sin(T) + np.outer(table.a == "y", np.cos(T)) + np.outer(table.b == "v", T / 6)
    values = np.where(rng.random(mean.shape) < 0.1, np.nan, rng.normal(mean, 0.8))
    return fm.GMRFAnova("~ S(a) * S(b)"), fm.Curves(20 + 3 * values, T, table)


def ar1(rng):
    errors = rng.multivariate_normal(0 * T, 0.6 ** np.abs(np.subtract.outer(*[range(16)] * 2)), 8)
    values = np.where(rng.random(errors.shape) < 0.15, np.nan, np.sin(T) + 0.7 * errors)
    return fm.GMRFAnova("~ dose", errors="ar1"), fm.Curves(values, T, {"dose": rng.normal(size=8)})


def bernoulli(rng):
    return fm.GMRFAnova("~ group", family="bernoulli"), anova_curves("bernoulli", 8, 16)[0]


def sparse_binary(rng):
    eta = np.repeat([np.sin(T), np.sin(T) + np.cos(T) / 2], 15, axis=0) - 3
    curves = fm.Curves(rng.random(eta.shape) < expit(eta), T, {"group": np.repeat(["a", "b"], 15)})
    return fm.GMRFAnova("~ group", family="bernoulli"), curves


def binomial(rng):
    """A weighted map of two components, an island and an area without readings."""
    pairs = [(i, i + step) for i in range(8) for step in (1, 3) if i + step < 9] + [(9, 10)]
    graph = fm.Graph.from_edges(pairs, range(12), rng.uniform(0.5, 2, len(pairs)))
    area, period = np.tile(np.delete(np.arange(12), 4), 4), np.repeat(["a", "b"], 22)
    table = pd.DataFrame({"area": area, "period": period, "age": rng.normal(40, 5, 44), "n": 25})
    table["y"] = rng.binomial(25, expit(np.cos(area) / 2 - 1 + (table.age - 40) / 10))
    prior = fm.Besag(graph, levels="own")
    model = fm.GMRFAnova("~ period", prior, "binomial", trials="n", constant="~ age")
    return model, fm.Observations(table, "area", "y")


def beta(rng):
    subject = np.repeat(np.arange(4), 2)
    mean = expit(np.sin(T) / 2 + rng.normal(0, 0.3, (4, 1))[subject] * np.cos(T))
    table = {"id": subject, "visit": np.tile(["first", "second"], 4)}
    model = fm.GMRFAnova("~ visit + (1 | id)", family="beta")
    return model, fm.Curves(rng.beta(8 * mean, 8 - 8 * mean), T, table)


def poisson(rng):
    table = pd.DataFrame({"t": rng.uniform(0, 6, 90).round(1), "w": rng.integers(0, 8, 90)})
    table["years"] = rng.uniform(5, 20, 90)
    table["y"] = rng.poisson(
        table.years * np.exp(np.sin(table.t) / 2 + np.cos(table.w / 3) / 2 - 2)
    )
    model = fm.GMRFAnova("~ 1", fm.Matern(nodes=14), "poisson", exposure="years", smooth="w")
    return model, fm.Observations(table, "t", "y")


def negative_binomial(rng):
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(np.sin(T) + 0.5)), (8, 16))
    table = {"group": np.repeat(["a", "b"], 4)}
    return fm.GMRFAnova("~ group", fm.RandomWalk(1), "negative_binomial"), fm.Curves(
        counts, T, table
    )


def gamma(rng):
    """With only three clinics their sd has a tail that NUTS does not reach, so there are eight."""
    means = np.exp(np.sin(T) / 2 + rng.normal(0, 0.3, (8, 1)))
    curves = fm.Curves(rng.gamma(2, means), T, {"clinic": range(8)})
    prior = fm.RandomWalk(3, cyclic=True)
    return fm.GMRFAnova("~ 1", prior, "gamma", constant="~ (1 | clinic)"), curves


def twenty_hyperparameters(rng):
    table = pd.DataFrame(rng.normal(size=(30, 18)), columns=[f"x{j}" for j in range(18)])
    effects = rng.normal(0, 0.3, (18, 1)) * (rng.random((18, 1)) < 0.5) * np.sin(T[::2])
    curves = fm.Curves(rng.normal(table.to_numpy() @ effects), T[::2], table)
    return fm.GMRFAnova("~ " + " + ".join(table)), curves


def broken_graph():
    """Seven areas, a pair and an island."""
    pairs = [(i, i + step) for i in range(6) for step in (1, 3) if i + step < 7] + [(7, 8)]
    return fm.Graph.from_edges(pairs, range(10))


def bym2(rng):
    """A few cases an area. One area is blank."""
    table = pd.DataFrame({"area": range(10), "x": rng.normal(size=10), "e": rng.uniform(1, 6, 10)})
    table["y"] = rng.poisson(table.e * np.exp(np.cos(table.area) * 0.7 + table.x / 3))
    model = fm.GMRFAnova("~ 1", fm.BYM2(broken_graph()), "poisson", exposure="e", constant="~ x")
    return model, fm.Observations(table.drop(3), "area", "y")


def space_time(rng):
    """Half the counts are 0, a tenth are missing, and one area has none."""
    table = pd.DataFrame({"area": np.arange(10).repeat(6), "t": np.tile(np.arange(6), 10)})
    table = table.assign(x=rng.normal(size=60), e=rng.uniform(0.3, 1.5, 60))
    eta = np.sin(table.t) / 2 + np.cos(table.area) / 2 + np.cos(table.area / 2 + table.t / 2) / 2
    table["y"] = np.where(rng.random(60) < 0.1, np.nan, rng.poisson(table.e * np.exp(eta)))
    options = {"exposure": "e", "constant": "~ x", "graph": broken_graph(), "area": "area"}
    model = fm.GMRFAnova("~ 1", family="poisson", **options)
    return model, fm.Observations(table[table.area != 3], "t", "y")


def zero_inflated_poisson(rng):
    counts = rng.poisson(np.exp(np.sin(T) + 1), (8, 16)) * (rng.random((8, 16)) > 0.3)
    model = fm.GMRFAnova("~ group", {"Intercept": fm.AR1(), "*": fm.IID()}, "zero_inflated_poisson")
    return model, fm.Curves(counts, T, {"group": np.repeat(["a", "b"], 4)})


def zero_inflated_negative_binomial(rng):
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(np.sin(T) + 1.5)), (12, 16))
    model = fm.GMRFAnova("~ 1", family="zero_inflated_negative_binomial")
    return model, fm.Curves(counts * (rng.random(counts.shape) > 0.3), T)


def varying_noise(rng):
    second = np.arange(8)[:, None] % 2
    values = rng.normal(np.sin(T) + second * np.cos(T), 0.2 * np.exp(T / 4 + second / 2))
    model = fm.GMRFAnova("~ group", dispersion="~ group + t")
    return model, fm.Curves(5 + 3 * values, T, {"group": list("ab" * 4)})


def varying_shape(rng):
    shape = 8 * np.exp(-T / 3)
    values = rng.gamma(shape, np.exp(np.sin(T) / 2) / shape, (8, 16))
    return fm.GMRFAnova("~ 1", family="gamma", dispersion="~ t"), fm.Curves(values, T)


CASES = [two_way, ar1, bernoulli, sparse_binary, binomial, beta, poisson, negative_binomial, gamma]
CASES += [bym2, space_time, zero_inflated_poisson, zero_inflated_negative_binomial]
CASES += [varying_noise, varying_shape, twenty_hyperparameters]
NAMES = [build.__name__ for build in CASES]


def each(*names):
    """Parameters for a test. Every case compiles its own kernel, so most are marked slow."""
    quick = ("ar1", "bernoulli", "binomial", "spectral", "space_time")
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def case(name):
    """With the paper's errors, which are what the Laplace approximation and NUTS both fit."""
    model, data = CASES[NAMES.index(name)](np.random.default_rng(0))
    return (model if model.errors == "ar1" else replace(model, errors="white")), data


@cache
def fitted(name):
    model, data = case(name)
    return model.fit(data, progress=False)


def run_nuts(model, data, draws):
    import jax
    from numpyro.infer import MCMC, NUTS

    with jax.enable_x64():
        kernel = NUTS(model.numpyro_model(data), target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}


def summarise(draws):
    from fmodels.sampling.diagnostics import rhat_and_ess

    flat = draws.reshape(len(draws), -1)
    lower, median, upper = np.quantile(flat, [0.025, 0.5, 0.975], axis=0)
    parts = {"mean": flat.mean(0), "sd": flat.std(0), "lower": lower, "median": median}
    parts |= {"upper": upper, "ess": rhat_and_ess(flat[None])[1].min(keepdims=True)}
    return {key: [float(f"{value:.5g}") for value in values] for key, values in parts.items()}


if __name__ == "__main__":
    stored = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else {}
    for name in sys.argv[1:] or NAMES:
        model, data = case(name)
        sites = run_nuts(model, data, 20_000)
        kept = [site for site in sites if not site.startswith(("scores(", "standard "))]
        stored[name] = {site: summarise(sites[site]) for site in kept}
        stored[name]["total"] = float(np.nansum(data.values))
        REFERENCE.write_text(json.dumps(stored, separators=(",", ":")) + "\n")
