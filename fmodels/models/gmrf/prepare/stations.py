"""The points at which replicate curves are compared, and how other places are read from them."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph

from fmodels.models.gmrf.prepare.intrinsic import hats
from fmodels.models.gmrf.prepare.mesh import unit_vectors
from fmodels.models.gmrf.prepare.priors import Matern, Prior, RandomWalk
from fmodels.models.gmrf.prepare.readings import Readings, Region
from fmodels.models.gmrf.prepare.space import row_products


class Stations(NamedTuple):
    """The points with enough curves for a regression of their own.

    Attributes:
        bins: The bin whose readings each station uses. A hole in an image uses the nearest.
        places: Where those bins are.
        shape: Of the line or image that the stations form, or None on a map.
        read: From places, a row each, to weights over the stations that add up to 1.
    """

    bins: np.ndarray
    places: np.ndarray
    shape: tuple[int, ...] | None
    read: Callable[[np.ndarray], sparse.csr_array]


def binned(readings: Readings, enough: int) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's bin, and the bins' places.

    A bin is one place. But on a line where each subject has places of its own, neighbours are
    joined until they have about `enough` readings.
    """
    places = readings.region.places
    if places.shape[1] > 1 or readings.region.graph:
        return readings.place, places
    order = np.argsort(places[:, 0], kind="stable")
    counts, bins = np.bincount(readings.place, minlength=len(places)), np.argsort(order)
    if np.median(counts[readings.place]) >= enough / 3:
        return bins[readings.place], places[order]
    before = np.cumsum(counts[order]) - counts[order] / 2
    share = before[bins][readings.place] / counts.sum()
    bins = np.unique((share * max(counts.sum() // enough, 2)).astype(int), return_inverse=True)[1]
    return bins, (np.bincount(bins, places[readings.place, 0]) / np.bincount(bins))[:, None]


def stations_at(places: np.ndarray, usable: np.ndarray, prior: Prior, region: Region) -> Stations:
    """At those bins that have enough curves."""
    kept = np.flatnonzero(usable)
    if region.graph:
        *_, source = csgraph.dijkstra(
            region.graph.adjacency, False, kept, True, unweighted=True, min_only=True
        )
        reader = _picking(np.searchsorted(kept, source), len(kept))
        return Stations(kept, places[kept], None, lambda at: reader[at[:, 0].astype(int)])
    if places.shape[1] == 1:
        return Stations(kept, places[kept], kept.shape, _linear([places[kept, 0]], prior, region))
    sphere = isinstance(prior, Matern) and prior.sphere
    embed = unit_vectors if sphere else np.asarray
    tree = spatial.KDTree(embed(places[kept]))
    if region.domain.ndim == 1:
        return Stations(
            kept, places[kept], None, lambda at: _picking(tree.query(embed(at))[1], len(kept))
        )
    order, axes = np.lexsort(places.T[::-1]), [np.unique(axis) for axis in places.T]
    bins = np.where(usable[order], order, kept[tree.query(embed(places[order]))[1]])
    return Stations(bins, places[bins], tuple(map(len, axes)), _linear(axes, prior, region))


def _picking(chosen: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")[chosen]


def _linear(
    axes: list[np.ndarray], prior: Prior, region: Region
) -> Callable[[np.ndarray], sparse.csr_array]:
    """Interpolate between the stations, and hold the last one's value beyond them."""
    periods: list[float | None] = [None] * len(axes)
    if isinstance(prior, RandomWalk):
        periods = prior.periods([np.unique(points) for points in region.places.T])
    elif isinstance(prior, Matern) and prior.sphere:
        periods[0] = 360.0

    def along(axis: np.ndarray, points: np.ndarray, period: float | None) -> sparse.csr_array:
        if len(axis) == 1:
            return _picking(np.zeros(len(points), int), 1)
        if period is None:
            return hats(axis, points.clip(axis[0], axis[-1]))
        return hats(axis, points, max(period, np.ptp(axis) * (1 + 1e-12)))

    return lambda at: reduce(row_products, map(along, axes, at.T, periods))
