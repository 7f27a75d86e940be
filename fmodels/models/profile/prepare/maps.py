"""Align curves with their graph, and bring them to the coordinates that the estimators use."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft, sparse

from fmodels.data import Curves, Graph, InputError
from fmodels.data.errors import check_type
from fmodels.data.formula import Design, build_design
from fmodels.data.grids import quadrature_weights
from fmodels.data.registry import storable
from fmodels.likelihood import logdet
from fmodels.models.profile.kernels import Arrays
from fmodels.models.profile.prepare.options import Options

_REACH = (-9.0, 14.0)  # rho comes within 2e-4 of its lower limit, and 2e-6 of its upper one
_MAX_UNOBSERVED = 2000
_MAX_COMPONENTS = 500
_TABLES: WeakKeyDictionary[Graph, dict[str, logdet.LogDeterminant]] = WeakKeyDictionary()


class Map(NamedTuple):
    """The data with a row for each area. Those without a curve hold zeros."""

    design: Design
    areas: np.ndarray  # the area of each observed curve
    x: np.ndarray
    values: np.ndarray
    adjacency: sparse.csr_array
    degree: np.ndarray
    weights: np.ndarray  # of the grid points

    @property
    def unobserved(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.x)), self.areas)

    def precision(self, rho: float) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.degree) - rho * self.adjacency)


@storable
@dataclass(frozen=True, eq=False)
class Coordinates:
    """How to read an `Estimate`: beta = `mixing` (`least_squares` + `to_grid(shift)`).

    `axes` is None unless there are more grid points than areas. `scale` has one entry a point.
    """

    mixing: np.ndarray
    least_squares: np.ndarray
    axes: np.ndarray | None
    scale: np.ndarray

    def to_grid(self, rows: np.ndarray) -> np.ndarray:
        return (rows if self.axes is None else rows @ self.axes) * self.scale


def lay_out(model: Options, curves: Curves) -> Map:
    """Validate, and put the curves in the graph's order."""
    check_type("data", curves, Curves)
    curves.check_points_observed()
    observed, n = curves.observed, len(model.graph)
    areas = model.graph.locate(curves.covariates, model.area)[observed]
    design = build_design(
        model.formula, curves.covariates[observed] if not observed.all() else curves.covariates
    )
    if design.random:
        raise InputError("ProfileFCAR takes no random effects. Remove them, or use FCAR.")
    if len(areas) < len(design.names) + 3:
        raise InputError(
            f"{len(areas)} curves are too few for {len(design.names)} effects and rho."
        )
    if n - len(areas) > _MAX_UNOBSERVED:
        raise InputError(
            f"{n - len(areas)} of the graph's areas have no curve, and at most {_MAX_UNOBSERVED} "
            "may be unobserved. Build the graph of the areas under study."
        )
    x, values = np.zeros((n, len(design.names))), np.zeros((n, curves.values[0].size))
    x[areas], values[areas] = design.fixed, curves.values.reshape(len(curves), -1)[observed]
    weights = np.ones(1)
    for axis in curves.axes:
        weights = np.outer(weights, quadrature_weights(axis)).ravel()
    return Map(design, areas, x, values, *neighbours(model.graph, model.weights), weights)


def neighbours(graph: Graph, weights: str) -> tuple[sparse.csr_array, np.ndarray]:
    """W and the diagonal of D."""
    if weights == "row":
        return graph.adjacency, logdet.neighbour_counts(graph.adjacency)
    return sparse.csr_array(graph.adjacency > 0, dtype=float), np.ones(len(graph))


def log_determinant(graph: Graph, weights: str) -> logdet.LogDeterminant:
    """Tabulated once, and kept for as long as the graph lives."""
    tables = _TABLES.setdefault(graph, {})
    if weights not in tables:
        nodes = 64 if len(graph) <= logdet.DENSE_UP_TO else 48
        adjacency = neighbours(graph, weights)[0]
        tables[weights] = logdet.log_determinant(adjacency, weights == "row", _REACH, nodes)
    return tables[weights]


def reduce(
    model: Options, laid: Map, shape: tuple[int, ...], unknown: np.ndarray | None = None
) -> tuple[Arrays, Coordinates]:
    """`unknown` is a matrix R whose R'R is the conditional covariance of any filled gaps.

    An area without a curve gets a column of X to itself, which integrates its curve out exactly.
    """
    n, unobserved = len(laid.x), laid.unobserved
    x = np.hstack([laid.x, np.arange(n)[:, None] == unobserved])
    lengths = np.linalg.norm(x, axis=0)
    x, triangle = np.linalg.qr(x / lengths * np.sqrt(laid.degree)[:, None])
    x /= np.sqrt(laid.degree)[:, None]
    least_squares = (x * laid.degree[:, None]).T @ laid.values
    y = laid.values - x @ least_squares
    size = np.sqrt(np.vdot(y, y) / y.size)
    if size <= 1e-13 * np.abs(least_squares).max():
        raise InputError("The formula fits every curve exactly, so there is no dependence to find.")
    scale = size * np.sqrt(laid.weights.mean() / laid.weights)
    y /= scale
    extra = np.zeros((0, len(scale))) if unknown is None else unknown / scale
    projection = None
    if model.method == "reml":
        projection = _smooth_directions(y, shape, n - x.shape[1], model.fve)
    axes = None
    if y.shape[1] > n + len(extra):  # work in the span of the curves
        axes = np.linalg.qr(np.vstack([y, extra]).T)[0].T
        y, extra = y @ axes.T, extra @ axes.T
        projection = None if projection is None else axes @ projection
    fve = np.array(0.95 if model.fve is None else float(model.fve))
    wx, wy, table = (
        laid.adjacency @ x,
        laid.adjacency @ y,
        log_determinant(model.graph, model.weights),
    )
    arrays = Arrays(x, y, wx, wy, laid.degree, extra.T @ extra, projection, fve, table)
    mixing = (np.linalg.inv(triangle) / lengths[:, None])[: laid.x.shape[1]]
    return arrays, Coordinates(mixing, least_squares, axes, scale)


def _smooth_directions(
    y: np.ndarray, shape: tuple[int, ...], dof: int, fve: float | None
) -> np.ndarray | None:
    """The smoothest cosines, if REML cannot use every direction.

    m components hold information in proportion to m (dof - m), so half of `dof` is the most that
    helps. Principal components would not do: they favour spatially smooth directions, and bias rho.
    """
    count = min(dof // 2, _MAX_COMPONENTS)
    if y.shape[1] <= count and fve is None:
        return None
    cosines = _cosines(shape, min(count, y.shape[1]))
    if fve is not None:
        explained = np.cumsum(np.square(y @ cosines).sum(axis=0))
        cosines = cosines[:, : 1 + np.searchsorted(explained, fve * np.vdot(y, y))]
    return cosines


def _cosines(shape: tuple[int, ...], count: int) -> np.ndarray:
    """The `count` lowest-frequency functions of the cosine transform, as columns."""
    frequency = sum(np.ix_(*(np.square(np.arange(size) / size) for size in shape)))
    chosen = np.argsort(frequency, axis=None, kind="stable")[:count]
    impulses = (chosen[:, None] == np.arange(np.prod(shape))).reshape(count, *shape)
    waves = fft.idctn(1.0 * impulses, axes=range(1, len(shape) + 1), norm="ortho")
    return waves.reshape(count, -1).T
