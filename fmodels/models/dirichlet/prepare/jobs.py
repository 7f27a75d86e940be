"""Turn a layout into the arrays that a sampler runs on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.models.dirichlet.kernels.correlations import KERNELS, Ladder
from fmodels.models.dirichlet.kernels.curve_samplers import CurveData
from fmodels.models.dirichlet.kernels.nested_sampler import NOISE_PRIOR, ReadingData, Readings
from fmodels.models.dirichlet.kernels.scales import ScalePrior
from fmodels.models.dirichlet.kernels.weights import Concentration
from fmodels.models.dirichlet.prepare import readings
from fmodels.models.dirichlet.prepare.layout import Layout
from fmodels.models.dirichlet.prepare.missing import find_gaps, interpolated
from fmodels.models.dirichlet.prepare.options import NumberOrPair
from fmodels.models.dirichlet.prepare.ranges import build_ladder
from fmodels.models.dirichlet.prepare.scale_prior import scale_prior

_MAX_ROTATED = 2e7  # past this many numbers, each sweep rotates the curves afresh


class Process(NamedTuple):
    """The priors of the concentrations, and the number of clusters to start from."""

    gamma: Concentration
    alpha: Concentration
    alpha_local: Concentration
    start: np.ndarray


def group_means(layout: Layout) -> np.ndarray:
    """Each group's average curve, (U, T), interpolated where it has no data."""
    if layout.level is None:
        return pd.DataFrame(interpolated(layout.values)).groupby(layout.groups.codes).mean().values
    cells = pd.Series(layout.values).groupby([layout.groups.codes, layout.level]).mean()
    return interpolated(cells.unstack().sort_index(axis=1).to_numpy())


def pilot(layout: Layout, ladder: Ladder, smooth: bool) -> ScalePrior:
    means, groups = group_means(layout), layout.groups
    if layout.level is not None:
        spread = max(np.var(layout.values - means[groups.codes, layout.level]), 0.01)
        error = spread * means.shape[1] / groups.sizes
        return scale_prior(means, error, ladder, belief=layout.belief)
    deviations = interpolated(layout.values) - means[groups.codes]
    member = np.eye(len(means))[groups.codes].T
    within = np.stack([member @ (deviations @ basis) ** 2 for basis in ladder.basis])
    return scale_prior(
        means, 1 / groups.sizes, ladder, within, groups.sizes - 1, smooth, layout.belief
    )


def best_kernel(layout: Layout, limits: NumberOrPair | None, smooth: bool) -> str:
    """The kernel whose pilot fit is best, on a coarse ladder."""

    def fit(kernel: str) -> float:
        coarse = build_ladder(kernel, layout.points, limits, stride=3)
        return float(pilot(layout, coarse, smooth).pilot_fit.max())

    return max(KERNELS, key=fit)


def curve_data(layout: Layout, ladder: Ladder, smooth: bool, process: Process) -> CurveData:
    gaps, values = find_gaps(layout.values), interpolated(layout.values)
    keep = gaps is None and len(ladder.ranges) * values.size <= _MAX_ROTATED
    rotated, prior = values @ ladder.basis if keep else None, pilot(layout, ladder, smooth)
    return CurveData(
        values, layout.groups.codes, rotated, gaps, ladder, prior, *process[:2], process.start
    )


def noise_factors(layout: Layout) -> np.ndarray:
    """The shapes and scales of the priors on the nested model's three factors of noise."""
    given = layout.belief.noise
    return np.array([readings.inverse_gamma(*given) if given else NOISE_PRIOR[0], *NOISE_PRIOR[1:]])


def reading_data(
    layout: Layout, ladder: Ladder, process: Process, rows: np.ndarray, blur: float
) -> ReadingData:
    """The readings in `rows`, each blurred by a share `blur` of its cell's pilot noise."""
    everything = Readings(layout.values, layout.groups.codes, np.asarray(layout.level))
    noise = readings.pilot_noise(layout)
    values, group, level = (part[rows] for part in everything)
    rank = pd.Series(values).groupby(level).rank(method="first").to_numpy()
    height = (rank - 0.5) / np.bincount(level)[level]
    priors = pilot(layout, ladder, smooth=False), noise_factors(layout), *process
    rest = everything if len(rows) < len(layout.values) else None
    return ReadingData(values, group, level, height, ladder, *priors, noise, blur * noise, rest)
