"""Meshes and linear finite elements for the Matern prior, on a line, the plane and the sphere.

Lengths are divided by the domain's diameter, or on the sphere measured in radians.
"""

import numpy as np
from scipy import sparse, spatial

from fmodels.models.gmrf.prepare.intrinsic import bracket, hats, roughness, sweep
from fmodels.models.gmrf.prepare.space import Space, reading_matrix

_MARGIN = 0.7  # diameters between the data and the mesh's edge, where the variance is inflated
_GROWTH = 1.6  # of successive steps in the margin


def line_space(points: np.ndarray, nodes: int) -> Space:
    unit = float(np.ptp(points))
    knots = _axis(points, unit / (nodes - 1), unit)
    return Space(
        roughness(knots / unit, 1),
        np.convolve(np.diff(knots) / unit, [0.5, 0.5]),
        1,
        np.arange(len(knots)),
        lambda places: hats(knots, places[:, 0]),
        1 / (nodes - 1),
        unit,
    )


def plane_space(places: np.ndarray, nodes: int) -> Space:
    """About `nodes` vertices over the places' bounding box, and a margin of growing cells."""
    sides = np.ptp(places, axis=0)
    unit = float(np.hypot(*sides))
    step = max(np.sqrt(sides.prod()) / (np.sqrt(nodes) - 1), 3 * sides.max() / nodes)
    first, second = (_axis(points, step, unit) for points in places.T)
    index = np.arange(len(first) * len(second)).reshape(len(first), -1)
    low, high = index[:-1, :-1].ravel(), index[1:, 1:].ravel()
    triangles = np.r_[np.c_[low, low + 1, high], np.c_[low, high - 1, high]]
    vertices = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)

    def interpolate(at: np.ndarray) -> sparse.csr_array:
        (i, u), (j, v) = bracket(first, at[:, 0]), bracket(second, at[:, 1])
        corners = np.c_[index[i, j], index[i + (u > v), j + (u <= v)], index[i + 1, j + 1]]
        weights = np.c_[1 - np.maximum(u, v), np.abs(u - v), np.minimum(u, v)]
        return reading_matrix(corners, weights, index.size)

    stiffness, mass = finite_elements(vertices / unit, triangles)
    order = sweep(list(index.shape), [False, False])
    return Space(stiffness, mass, 1, order, interpolate, step / unit, unit)


def sphere_space(nodes: int) -> Space:
    """A Fibonacci spiral from pole to pole, triangulated by its convex hull."""
    index = np.arange(nodes)
    latitude = np.degrees(np.arcsin((2 * index + 1) / nodes - 1))
    vertices = unit_vectors(np.c_[index * 180 * (3 - np.sqrt(5)), latitude])
    triangles = spatial.ConvexHull(vertices).simplices
    centres = spatial.KDTree(vertices[triangles].mean(axis=1))
    to_weights = np.linalg.inv(vertices[triangles])

    def interpolate(places: np.ndarray) -> sparse.csr_array:
        rays = unit_vectors(places)
        near = centres.query(rays, k=8)[1]
        weights = np.einsum("pi,pkij->pkj", rays, to_weights[near])
        hit = np.arange(len(rays)), weights.min(axis=2).argmax(axis=1)
        shares = np.maximum(weights[hit], 0)
        return reading_matrix(triangles[near[hit]], shares / shares.sum(1, keepdims=True), nodes)

    stiffness, mass = finite_elements(vertices, triangles)
    return Space(stiffness, mass, 1, index, interpolate, np.sqrt(4 * np.pi / nodes), 180 / np.pi)


def unit_vectors(places: np.ndarray) -> np.ndarray:
    """From rows of longitude and latitude in degrees."""
    lon, lat = np.radians(places.T)
    return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def finite_elements(
    vertices: np.ndarray, triangles: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The stiffness matrix and lumped masses of the hat functions on a triangulation.

    In a triangle, G_ij = e_i . e_j / (4 area), where e_i is the edge that faces vertex i.
    """
    corners = vertices[triangles]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    dots = edges @ edges.transpose(0, 2, 1)
    areas = np.sqrt(dots[:, 0, 0] * dots[:, 1, 1] - dots[:, 0, 1] ** 2) / 2
    pairs = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = sparse.csr_array(((dots / (4 * areas[:, None, None])).ravel(), pairs))
    stiffness.eliminate_zeros()
    return stiffness, np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))


def _axis(points: np.ndarray, step: float, diameter: float) -> np.ndarray:
    low, high = points.min(), points.max()
    inner = np.linspace(low, max(high, low + step), max(round((high - low) / step), 1) + 1)
    margin = np.cumsum(step * _GROWTH ** np.arange(40))
    margin = margin[: np.searchsorted(margin, _MARGIN * diameter) + 1]
    return np.r_[low - margin[::-1], inner, inner[-1] + margin]
