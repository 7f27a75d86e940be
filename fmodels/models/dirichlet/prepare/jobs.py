"""Turn a layout into the arrays that a sampler runs on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.models.dirichlet.kernels.correlations import KERNELS, Ladder
from fmodels.models.dirichlet.kernels.curve_samplers import CurveData
from fmodels.models.dirichlet.kernels.nested_sampler import NOISE_PRIOR, ReadingData
from fmodels.models.dirichlet.kernels.scales import ScalePrior
from fmodels.models.dirichlet.kernels.weights import Concentration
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
        return scale_prior(means, spread * means.shape[1] / groups.sizes, ladder)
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


def reading_data(layout: Layout, ladder: Ladder, process: Process) -> ReadingData:
    values, group, level = layout.values, layout.groups.codes, layout.level
    assert level is not None
    rank = pd.Series(values).groupby(level).rank(method="first").to_numpy()
    height = (rank - 0.5) / np.bincount(level)[level]
    priors = pilot(layout, ladder, smooth=False), np.array(NOISE_PRIOR)
    gamma, alpha, local, start = process
    return ReadingData(values, group, level, height, ladder, *priors, gamma, alpha, local, start)
