"""The designs of Yue and others (2019), and a disease map. Each returns the data and the truth."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fmodels.data import Curves, Graph, Observations
from fmodels.data.errors import check_choice, check_count

Truth = dict[str, Any]

_FAMILIES = ("gaussian", "bernoulli", "binomial", "beta", "poisson", "negative_binomial", "gamma")


def anova_curves(
    family: str = "gaussian", n: int = 100, points: int = 100, seed: int = 0
) -> tuple[Curves, Truth]:
    """n curves in each of two groups, with the linked mean sin(t) +/- sin(2 t) / 2 on [0, 6].

    The truth is keyed by the terms of `"~ S(group)"`. The noise sd is 0.5, a binomial has the 10
    trials in the column `trials`, and the other families' precision, size or shape is 10.
    """
    check_count("points", points, least=2)
    t = np.linspace(0, 6, points)
    return _two_groups(np.sin(t), np.sin(2 * t) / 2, t, family, n, seed)


def anova_surfaces(
    family: str = "gaussian", n: int = 10, side: int = 40, seed: int = 0
) -> tuple[Curves, Truth]:
    """As `anova_curves`, for images on the unit square: two bumps, plus or minus a central one."""
    check_count("side", side, least=2)
    axis = np.linspace(0, 1, side)

    def bump(height: float, first: float, second: float) -> np.ndarray:
        exponent = np.add.outer(((axis - first) / 0.3) ** 2, ((axis - second) / 0.4) ** 2)
        return height / (np.pi * 0.3 * 0.4) * np.exp(-exponent)

    mean = bump(0.75, 0.2, 0.3) + bump(0.45, 0.7, 0.8)
    return _two_groups(mean, bump(0.75, 0.5, 0.5), (axis, axis), family, n, seed)


def anova_births(
    n: int = 150_000, side: int = 20, seed: int = 0
) -> tuple[Observations, Graph, Truth]:
    """Rare binary outcomes in a square of areas, after the paper's study of Apgar scores.

    The truth is keyed by the terms of `"~ care * education"`, whose factors are coded +/- 1, and of
    `constant="~ weight + weeks"`. Education matters in one corner of the map only.
    """
    check_count("n", n)
    check_count("side", side, least=2)
    graph, rng = Graph.lattice(side, side), np.random.default_rng(seed)
    north, east = np.indices((side, side)).reshape(2, -1) / (side - 1)
    truth: Truth = {
        "Intercept": -2.5 + 0.5 * np.sin(3 * north) * np.cos(4 * east),
        "care": -0.2 * east,
        "education": -0.7 * np.exp(-((north - 0.8) ** 2 + (east - 0.25) ** 2) / 0.08),
        "care:education": np.zeros(side**2),
        "weight": -0.6,
        "weeks": -0.1,
    }
    area, (care, education) = rng.integers(side**2, size=n), rng.choice([-1, 1], (2, n))
    weight, weeks = rng.normal(3.2, 0.5, n), rng.normal(39, 2, n).round()
    eta = (
        truth["Intercept"][area] + care * truth["care"][area] + education * truth["education"][area]
    )
    eta += truth["weight"] * (weight - weight.mean()) + truth["weeks"] * (weeks - weeks.mean())
    table = {"area": area, "care": care, "education": education, "weight": weight, "weeks": weeks}
    table["low score"] = _respond(eta, "bernoulli", rng)
    return Observations(table, at="area", value="low score"), graph, truth


def anova_globe(step: float = 1.0, seed: int = 0) -> tuple[Observations, Truth]:
    """Twelve months of sunshine on a grid of `step` degrees, after the paper's study of radiation.

    Each season has its own trend in latitude, and a cloudy patch darkens the summer. The truth is
    each season's mean at the places, in the order of their first rows.
    """
    rng = np.random.default_rng(seed)
    axes = np.arange(-180 + step / 2, 180, step), np.arange(-90 + step / 2, 90, step)
    lon, lat = (mesh.ravel() for mesh in np.meshgrid(*axes))
    east, north = np.radians(lon), np.radians(lat)

    def patch(at_east: float, at_north: float) -> np.ndarray:
        across = np.cos(north) * np.cos(at_north) * np.cos(east - at_east)
        return np.exp(12 * (np.sin(north) * np.sin(at_north) + across - 1))

    base = 3 + 3 * np.cos(north) + 1.5 * patch(0.3, 0.4) + patch(2.3, -0.45) - patch(-1.1, -0.1)
    tilts = {"winter": -1.5, "spring": 0.3, "summer": 1.5, "autumn": -0.3}
    truth = {season: base + tilt * np.sin(north) for season, tilt in tilts.items()}
    truth["summer"] = truth["summer"] - 2 * patch(1.4, 0.3)
    seasons = np.repeat(list(tilts), 3)
    means = np.concatenate([truth[season] for season in seasons])
    table = {
        "lon": np.tile(lon, 12),
        "lat": np.tile(lat, 12),
        "season": pd.Categorical(seasons).repeat(len(lon)),
        "sunshine": _respond(means, "gaussian", rng),
    }
    return Observations(table, at=["lon", "lat"], value="sunshine"), truth


def _two_groups(
    mean: np.ndarray, effect: np.ndarray, grid: Any, family: str, n: int, seed: int
) -> tuple[Curves, Truth]:
    check_count("n", n)
    eta = np.repeat([mean + effect, mean - effect], n, axis=0)
    covariates: dict[str, Any] = {"group": np.repeat(["a", "b"], n)}
    if family == "binomial":
        covariates["trials"] = np.full(2 * n, 10)
    values = _respond(eta, family, np.random.default_rng(seed))
    return Curves(values, grid, covariates), {"Intercept": mean, "S(group)[a]": effect}


def _respond(eta: np.ndarray, family: str, rng: np.random.Generator) -> np.ndarray:
    check_choice("family", family, _FAMILIES)
    match family:
        case "gaussian":
            return rng.normal(eta, 0.5)
        case "bernoulli" | "binomial":
            return rng.binomial(1 if family == "bernoulli" else 10, special.expit(eta))
        case "beta":
            return rng.beta(10 * special.expit(eta), 10 * special.expit(-eta))
        case "poisson":
            return rng.poisson(np.exp(eta))
        case "negative_binomial":
            return rng.negative_binomial(10, 10 / (10 + np.exp(eta)))
    return rng.gamma(10, np.exp(eta) / 10)


def area_counts(
    graph: Graph, periods: int = 12, expected: float = 1.0, seed: int = 0
) -> tuple[Observations, Truth]:
    """Poisson counts by area and period, with about `expected` cases a cell.

    The log risk is a common trend, a map, and two smooth waves whose size varies over the graph.
    Half of the map's variance is independent between areas. The truth is `risk`, areas by periods.
    """
    check_count("periods", periods, least=3)
    rng, size, t = np.random.default_rng(seed), len(graph), np.linspace(0, 1, periods)
    smooth = rng.normal(size=(size, 3))
    for _ in range(4):
        smooth = (smooth + graph.adjacency @ smooth) / (1 + graph.degree[:, None])
    smooth = (smooth - smooth.mean(axis=0)) / smooth.std(axis=0)
    on_map = 0.25 * (smooth[:, :1] + rng.normal(size=(size, 1)))
    waves = 0.3 * smooth[:, 1:] @ np.cos(np.pi * np.outer([1, 2], t))
    risk = np.exp(0.4 * np.sin(5 * t) + on_map + waves)
    exposure = expected * rng.gamma(4, 1 / 4, (size, 1)).repeat(periods, axis=1)
    table = {
        "area": graph.ids.repeat(periods),
        "period": np.tile(np.arange(1, periods + 1), size),
        "expected": exposure.ravel(),
        "cases": rng.poisson(exposure * risk).ravel(),
    }
    return Observations(table, at="period", value="cases"), {"risk": risk}
