"""Curves on a graph, patterned on the two studies of Zhang and others (2016)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.bases import Basis, Wavelet
from fmodels.data import Curves, Graph
from fmodels.data.errors import check_count
from fmodels.likelihood.spectrum import Spectrum


class SpatialStudy(NamedTuple):
    """Simulated curves, their graph, and the truth: a column for each effect, and one for `rho`."""

    curves: Curves
    graph: Graph
    truth: pd.DataFrame


def spiky_spectra(
    n: int = 40,
    points: int = 512,
    *,
    spatial: bool = True,
    heteroscedastic: bool = True,
    seed: int = 0,
) -> SpatialStudy:
    """Spectra along a line of n sites, for the formula "~ 0 + treatment + laser".

    Four treatments have tall peaks, and the laser setting has a few faint ones. With `spatial`, rho
    falls from 0.99 to 0 along the spectrum. With `heteroscedastic`, the noise is largest under the
    peaks. The seed changes the noise only.
    """
    check_count("n", n, least=8)
    check_count("points", points, least=16)
    grid = np.linspace(0, 1, points)
    shapes = np.random.default_rng(2016)
    centres, widths = shapes.uniform(0.02, 0.98, (24, 1)), shapes.uniform(0.003, 0.009, (24, 1))
    peaks = np.exp(-(((grid - centres) / widths) ** 2) / 2)
    heights = shapes.uniform(2, 8, 24) * shapes.lognormal(0, 0.3, (4, 24))
    effects = np.vstack([heights, shapes.normal(0, 0.4, 24) * (shapes.random(24) < 0.4)]) @ peaks
    # Treatments come in runs, so that dependence can pass for an effect.
    treatment, laser = np.arange(n) * 8 // n % 4, np.arange(n) % 2 - 0.5
    x = np.column_stack([np.eye(4)[treatment], laser])
    rho = 0.99 * (1 - grid**4) * spatial
    s = 0.3 + peaks.sum(axis=0) if heteroscedastic else np.ones(points)
    graph = Graph.lattice(1, n)
    errors, rho = _car_errors(graph, Wavelet(), grid, s, rho, seed)
    covariates = {"treatment": np.array(list("ABCD"))[treatment], "laser": laser}
    curves = Curves(x @ effects + errors, grid, covariates, "position", "intensity")
    names = [*(f"treatment[{level}]" for level in "ABCD"), "laser", "rho"]
    return SpatialStudy(curves, graph, pd.DataFrame(np.vstack([effects, rho]).T, grid, names))


def copy_number_map(
    points: int = 33_906, rows: int = 3, cols: int = 11, *, seed: int = 0
) -> SpatialStudy:
    """Log copy-number ratios along a chromosome in sections of a tissue, for "~ 0 + grade".

    One stretch gains and one loses copies steadily from normal through low to high grade. A third
    is gained equally in all grades, and a fourth in the low grade alone.
    """
    check_count("points", points, least=64)
    check_count("cols", cols, least=3)
    grid, graph = np.arange(points), Graph.lattice(rows, cols)
    stretches = {
        (0.10, 0.18): (0.15, 0.45, 0.8),
        (0.35, 0.42): (0.4, 0.4, 0.4),
        (0.55, 0.60): (0.0, 0.6, 0.0),
        (0.75, 0.85): (-0.15, -0.4, -0.7),
    }
    effects = np.zeros((3, points))
    for (start, end), ratios in stretches.items():
        effects[:, int(start * points) : int(end * points)] = np.array(ratios)[:, None]
    grade = np.arange(rows * cols) % cols * 3 // cols
    rho = 0.6 + 0.35 * np.sin(np.pi * grid / points)
    errors, rho = _car_errors(graph, Wavelet("haar"), grid, np.full(points, 0.1), rho, seed)
    grades = np.array(["normal", "low", "high"])
    curves = Curves(effects[grade] + errors, grid, {"grade": grades[grade]}, "marker", "log ratio")
    names = [*(f"grade[{level}]" for level in grades), "rho"]
    return SpatialStudy(curves, graph, pd.DataFrame(np.vstack([effects, rho]).T, grid, names))


def _car_errors(
    graph: Graph, basis: Basis, grid: np.ndarray, s: np.ndarray, rho: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals whose coefficients take s and rho from where they lie, and the rho(t) induced."""
    check_count("seed", seed, least=0)
    transform = basis.build(np.zeros((1, len(grid))), (grid,))
    # Within a level the functions run from left to right, so their rank gives their place.
    levels = pd.Series(transform.levels).groupby(transform.levels)
    places = ((levels.cumcount() + 0.5) / levels.transform("size") * len(grid)).to_numpy(dtype=int)
    s, rho = s[places], rho[places]
    noise = np.random.default_rng(seed).normal(size=(len(graph), len(grid)))
    coefficients = Spectrum.of(graph.adjacency).colour(noise, rho) * np.sqrt(s)
    top, bottom = transform.inverse_squared(np.array([rho / s, 1 / s]))
    return transform.inverse(coefficients), top / bottom
