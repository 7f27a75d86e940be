"""Turn a layout into the arrays that a sampler runs on."""

from typing import Any

import numpy as np
import pandas as pd

from fmodels.models.dirichlet import kernels
from fmodels.models.dirichlet.curve_samplers import CurveData
from fmodels.models.dirichlet.gaps import find_gaps, interpolated
from fmodels.models.dirichlet.kernels import Ladder
from fmodels.models.dirichlet.layout import Layout
from fmodels.models.dirichlet.nested_sampler import NOISE_PRIOR, ReadingData
from fmodels.models.dirichlet.scales import ScalePrior, scale_prior

_MAX_ROTATED = 2e7  # past this many numbers, each sweep rotates the curves afresh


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
    return scale_prior(means, 1 / groups.sizes, ladder, within, groups.sizes - 1, smooth)


def best_kernel(layout: Layout, limits: Any, smooth: bool) -> str:
    """The kernel whose pilot fit is best, on a coarse ladder."""

    def fit(kernel: str) -> float:
        coarse = kernels.ladder(kernel, layout.points, limits, stride=3)
        return pilot(layout, coarse, smooth).pilot_fit.max()

    return max(kernels.KERNELS, key=fit)


def curve_data(layout: Layout, ladder: Ladder, smooth: bool, **process: Any) -> CurveData:
    gaps, values = find_gaps(layout.values), interpolated(layout.values)
    keep = gaps is None and len(ladder.ranges) * values.size <= _MAX_ROTATED
    rotated, prior = values @ ladder.basis if keep else None, pilot(layout, ladder, smooth)
    return CurveData(values, layout.groups.codes, rotated, gaps, ladder, prior, **process)


def reading_data(layout: Layout, ladder: Ladder, **process: Any) -> ReadingData:
    values, group, level = layout.values, layout.groups.codes, layout.level
    rank = pd.Series(values).groupby(level).rank(method="first").to_numpy()
    height = (rank - 0.5) / np.bincount(level)[level]
    priors = pilot(layout, ladder, smooth=False), np.array(NOISE_PRIOR)
    return ReadingData(values, group, level, height, ladder, *priors, **process)
