"""The spaces of the intrinsic priors: random walks on lines and lattices, and Besag's on graphs."""

from dataclasses import replace
from functools import partial, reduce
from itertools import product
from math import comb

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fmodels.data import Graph, limits
from fmodels.data.errors import InputError, listing
from fmodels.models.gmrf.prepare.space import (
    Space,
    generalised_variance,
    reading_matrix,
    row_products,
)


def roughness(knots: np.ndarray, order: int, period: float | None = None) -> sparse.csr_array:
    """The matrix of the integral of a squared derivative, from divided differences.

    >>> roughness(np.arange(5.0), 2).toarray()[2]
    array([ 1., -4.,  6., -4.,  1.])
    """
    size = len(knots)
    line = knots if period is None else np.append(knots, knots[:order] + period)
    derivative = sparse.eye_array(size, format="csr")[np.arange(len(line)) % size]
    if period is None:
        widths = np.gradient(knots)
    else:
        widths = np.gradient(np.r_[knots[-1] - period, knots, knots[0] + period])[1:-1]
    for k in range(1, order + 1):
        widths = (line[k:] - line[:-k]) / k
        derivative = sparse.diags_array(1 / widths) @ (derivative[1:] - derivative[:-1])
    return sparse.csr_array(derivative.T @ sparse.diags_array(widths) @ derivative)


def bracket(knots: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot to the left of each point, and the share of the way to the next."""
    slack = 1e-9 * np.ptp(knots)
    outside = (points < knots[0] - slack) | (points > knots[-1] + slack)
    if outside.any():
        raise InputError(
            f"The places {listing(np.unique(points[outside]))} lie outside the fitted range, "
            f"{knots[0]:g} to {knots[-1]:g}. To reach them, refit with NaN readings there."
        )
    left = np.clip(np.searchsorted(knots, points, side="right") - 1, 0, len(knots) - 2)
    return left, np.clip((points - knots[left]) / np.diff(knots)[left], 0, 1)


def hats(knots: np.ndarray, points: np.ndarray, period: float | None = None) -> sparse.csr_array:
    """Linear interpolation from the knots to the points."""
    size = len(knots)
    if period is not None:
        inside = (points >= knots[0]) & (points <= knots[-1])
        points = np.where(inside, points, knots[0] + (points - knots[0]) % period)
        knots = np.append(knots, knots[0] + period)
    left, share = bracket(knots, points)
    return reading_matrix(np.c_[left, (left + 1) % size], np.c_[1 - share, share], size)


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    """Sorted points, less those that crowd closer than `most` evenly spaced ones would."""
    gap = np.ptp(points) / (most - 1) * (1 - 1e-9)
    if np.diff(points).min() >= gap:
        return points
    if np.diff(points).max() <= gap:
        return np.linspace(points[0], points[-1], most)
    kept = [points[0]]
    while (following := points[np.searchsorted(points, kept[-1] + gap)]) <= points[-1] - gap:
        kept.append(following)
    return np.append(kept, points[-1])


def walk_space(axes: list[np.ndarray], order: int, periods: list[float | None]) -> Space:
    """A scaled random walk. On a lattice, R adds up all the derivatives of the given order.

    For order 2 that is f_xx^2 + 2 f_xy^2 + f_yy^2, the thin-plate penalty. Each axis is measured in
    its own mean step, so the two need not share units.
    """

    def along(axis: int, k: int) -> sparse.csr_array:
        step, period = np.diff(axes[axis]).mean(), periods[axis]
        return roughness((axes[axis] - axes[axis][0]) / step, k, period and period / step)

    structure = along(0, order)
    if len(axes) == 2:
        structure = sum(
            comb(order, k) * sparse.kron(along(0, k), along(1, order - k), format="csr")
            for k in range(order + 1)
        )
    centred = [(axis - axis.mean()) / np.ptp(axis) for axis in axes]
    null = [
        reduce(np.kron, [axis**k for axis, k in zip(centred, degrees, strict=True)])
        for degrees in product(*(range(1 if period else order) for period in periods))
        if sum(degrees) < order
    ]
    size = structure.shape[0]

    def interpolate(places: np.ndarray) -> sparse.csr_array:
        return reduce(row_products, map(hats, axes, places.T, periods))

    scale = generalised_variance(structure, np.transpose(null))
    order_of_nodes = sweep([len(axis) for axis in axes], [bool(period) for period in periods])
    walk = Space(scale * structure, np.full(size, 1 / size), len(null), order_of_nodes, interpolate)

    def longer(last: float) -> Space:
        knots, step = continued(axes[0], last), np.diff(axes[0]).mean()
        return Space(
            scale * roughness((knots - knots[0]) / step, order),
            np.full(len(knots), 1 / size),
            order,
            np.arange(len(knots)),
            partial(on_line, knots),
        )

    return replace(walk, longer=longer) if periods == [None] else walk


def continued(knots: np.ndarray, last: float) -> np.ndarray:
    """The knots, and more at their mean step until they reach `last`."""
    step = np.diff(knots).mean()
    count = max(int(np.ceil((last - knots[-1]) / step - 1e-9)), 1)
    limits.check_size("The forecast", count, limits.Limit(2000, "steps"))
    return np.append(knots, knots[-1] + step * np.arange(1, count + 1))


def on_line(knots: np.ndarray, places: np.ndarray) -> sparse.csr_array:
    return hats(knots, places[:, 0])


def sweep(shape: list[int], cyclic: list[bool]) -> np.ndarray:
    """A lattice's nodes, along its longest axis. A circle is walked down both sides at once."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    for axis in np.flatnonzero(cyclic):
        index = np.arange(shape[axis])
        nodes = nodes.take(np.argsort(np.minimum(index, index[::-1]), kind="stable"), axis)
    lengths = np.divide(shape, np.add(cyclic, 1))
    return nodes.transpose(np.argsort(-lengths, kind="stable")).ravel()


def graph_space(graph: Graph) -> Space:
    """Besag's prior, R = D - W, with each connected component scaled by itself."""
    laplacian = sparse.csr_array(sparse.diags_array(graph.degree) - graph.adjacency)
    sizes = np.bincount(graph.components)
    scales = np.ones(len(sizes))
    for component in np.flatnonzero(sizes > 1):
        areas = np.flatnonzero(graph.components == component)
        scales[component] = generalised_variance(
            laplacian[areas][:, areas], np.ones((len(areas), 1))
        )
    eye = sparse.eye_array(len(graph), format="csr")
    return Space(
        sparse.csr_array(sparse.diags_array(scales[graph.components]) @ laplacian),
        1 / sizes[graph.components],
        len(sizes),
        csgraph.reverse_cuthill_mckee(sparse.csr_matrix(graph.adjacency), symmetric_mode=True),
        lambda places: eye[places[:, 0].astype(int)],
    )


def leroux_space(graph: Graph) -> Space:
    """For Q = (1 - rho) I + rho R, where R is Besag's, and an island has the variance 1."""
    besag, alone = graph_space(graph), graph.degree == 0
    structure = sparse.csr_array(besag.structure + sparse.diags_array(1.0 * alone))
    nullity = besag.nullity - int(alone.sum())
    return replace(besag, structure=structure, mass=np.ones(len(graph)), nullity=nullity)


def smooth_space(values: np.ndarray, knots: int = 30) -> Space:
    """A second-order walk for a covariate's effect, whose average over the knots is held at 0."""
    walk = walk_space([thinned(np.unique(values), knots)], 2, [None])
    # The walk's level would be confounded with the intercept, so count it as very rough.
    level = 1e6 * np.outer(walk.mass, walk.mass)
    return Space(
        sparse.csr_array(walk.structure + level), walk.mass, 1, walk.order, walk.interpolate
    )


def point_space() -> Space:
    """The space of an effect that is one number."""
    return Space(
        sparse.csr_array((1, 1)),
        np.ones(1),
        1,
        np.zeros(1, int),
        lambda places: sparse.csr_array(np.ones((len(places), 1))),
    )
