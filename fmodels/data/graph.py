"""Areas and their neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fmodels.data import limits
from fmodels.data.errors import InputError, check_count, listing, warn
from fmodels.data.ids import as_ids, match, one_spelling
from fmodels.data.registry import storable
from fmodels.data.reuse import reusable
from fmodels.data.tables import as_numbers, as_table, column, is_polars
from fmodels.data.weights import edge_weights, symmetric_weights

if TYPE_CHECKING:
    import geopandas
    import libpysal
    import networkx


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An undirected graph of areas. Build one with a `from_` method, `lattice` or `read_graph`.

    Attributes:
        adjacency: W, sparse and symmetric, with a zero diagonal.
        ids: The areas' labels, in the order of W's rows.

    >>> Graph.from_edges([("a", "b"), ("b", "c")], ids=["a", "b", "c", "d"])
    Graph(4 areas, 2 edges, 2 components, 1 islands)
    """

    adjacency: sparse.csr_array
    ids: pd.Index

    @classmethod
    def from_adjacency(
        cls, matrix: Any, ids: Iterable[object] | None = None, symmetrize: bool = False
    ) -> Self:
        """From a dense or sparse matrix of weights. A DataFrame brings its own ids.

        Row-standardised weights are undone. Other asymmetric weights are refused, unless
        `symmetrize` makes two areas neighbours when either names the other.
        """
        if isinstance(matrix, pd.DataFrame):
            matrix, ids = _by_label(matrix, ids)
        if not sparse.issparse(matrix):
            matrix = as_numbers(matrix, "The adjacency matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
            raise InputError(f"The adjacency matrix must be square, not {matrix.shape}.")
        limits.check_size("The graph", matrix.shape[0], limits.AREAS)
        index = _unique_ids(range(matrix.shape[0]) if ids is None else ids)
        if len(index) != matrix.shape[0]:
            raise InputError(f"There are {len(index)} ids for {matrix.shape[0]} areas.")
        return cls(
            symmetric_weights(sparse.csr_array(matrix, dtype=float), index, symmetrize), index
        )

    @classmethod
    def from_edges(
        cls,
        pairs: Any,
        ids: Iterable[object] | None = None,
        weights: ArrayLike | None = None,
        symmetrize: bool = False,
    ) -> Self:
        """From pairs of ids, each listed once or in both directions.

        Without `ids` the areas are those that the pairs name, or 0..n-1 when the pairs count
        from 0. Give `ids` to include islands. A table's column `weight` gives the weights,
        which are treated as in `from_adjacency` where they differ by direction.
        """
        if isinstance(pairs, pd.DataFrame) or is_polars(pairs):
            table = as_table(pairs, "pairs")
            if weights is None and list(table.columns[2:]) in (["weight"], ["weights"]):
                weights = table.pop(table.columns[2])
            pairs = table.astype(object).to_numpy()
        pairs = pairs if isinstance(pairs, np.ndarray) else np.array(list(pairs), dtype=object)
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise InputError(f"pairs must hold two ids a row, but has shape {pairs.shape}.")
        if ids is None and pairs.size and pairs.dtype.kind in "OU":
            pairs = one_spelling(pairs)
        ends = as_ids(pairs.ravel().tolist())
        if ends.hasnans:
            raise InputError(f"Pairs {listing(np.flatnonzero(ends.isna()) // 2)} lack an id.")
        index = _named_in(ends) if ids is None else _unique_ids(ids)
        found = match(ends, index)
        if (found < 0).all() and ends.isin(range(len(index))).all():
            found = ends.to_numpy(dtype=int)  # positions into labels of another kind
        if (found < 0).any():
            raise InputError(
                f"The edges name ids not in ids=: {listing(ends[found < 0].unique())}."
            )
        found = found.reshape(-1, 2)
        weights = np.ones(len(found)) if weights is None else as_numbers(weights, "weights")
        if weights.shape != (len(found),):
            raise InputError(f"There are {len(found)} pairs but {weights.size} weights.")
        return cls(edge_weights(found, weights, index, symmetrize), index)

    @classmethod
    def from_libpysal(
        cls, w: "libpysal.weights.W | libpysal.graph.Graph", symmetrize: bool = False
    ) -> Self:
        """From a libpysal `W` or `Graph`."""
        if not hasattr(w, "sparse"):
            raise InputError(f"Expected a libpysal W or Graph, not {type(w).__name__}.")
        ids = w.unique_ids if hasattr(w, "unique_ids") else w.id_order
        return cls.from_adjacency(w.sparse, ids, symmetrize)

    @classmethod
    def from_networkx(cls, graph: "networkx.Graph", symmetrize: bool = False) -> Self:
        """From a NetworkX graph, with its `weight` attribute where edges have one."""
        import networkx

        return cls.from_adjacency(networkx.to_scipy_sparse_array(graph), list(graph), symmetrize)

    @classmethod
    def from_geodataframe(
        cls,
        frame: "geopandas.GeoDataFrame",
        ids: Iterable[object] | None = None,
        rook: bool = False,
    ) -> Self:
        """From polygons: neighbours share a point, or with `rook` a stretch of border.

        `ids` is a column's name or a sequence. It defaults to the row labels.
        """
        shapes = frame.geometry.reset_index(drop=True)
        if (broken := ~shapes.is_valid & ~shapes.isna()).any():
            warn(f"The shapes in rows {listing(frame.index[broken])} were invalid, and repaired.")
            shapes = shapes.make_valid()
        if rook and (mixed := shapes.geom_type == "GeometryCollection").any():
            shapes[mixed] = shapes[mixed].buffer(0)  # only its polygons have a boundary
        left, right = shapes.sindex.query(shapes, predicate="intersects")
        if rook:
            shared = shapes.array[left].boundary.intersection(shapes.array[right])
            keep = np.array([border.length > 0 for border in shared], dtype=bool)
            left, right = left[keep], right[keep]
        matrix = sparse.coo_array((np.ones(len(left)), (left, right)), shape=(len(shapes),) * 2)
        labels = column(frame, ids) if isinstance(ids, str) else frame.index if ids is None else ids
        return cls.from_adjacency(matrix, labels, symmetrize=True)

    @classmethod
    def lattice(cls, rows: int, cols: int, torus: bool = False) -> Self:
        """A rectangle of cells with four neighbours each, numbered row by row from 0."""
        check_count("rows", rows)
        check_count("cols", cols)
        limits.check_size(f"A lattice of {rows:,} by {cols:,}", int(rows) * int(cols), limits.AREAS)
        down, across = (_path(int(size), torus) for size in (rows, cols))
        return cls.from_adjacency(sparse.kronsum(across, down, format="csr"))

    @cached_property
    def degree(self) -> np.ndarray:
        """Each area's total weight: its number of neighbours, if the graph is unweighted."""
        return self.adjacency.sum(axis=1)

    @cached_property
    def components(self) -> np.ndarray:
        """The number of each area's connected component."""
        return sparse.csgraph.connected_components(self.adjacency, directed=False)[1]

    @property
    def n_components(self) -> int:
        return int(self.components.max()) + 1

    @property
    def n_edges(self) -> int:
        return self.adjacency.nnz // 2

    @property
    def islands(self) -> pd.Index:
        """The ids of the areas without a neighbour."""
        return self.ids[self.degree == 0]

    @reusable
    def locate(self, table: pd.DataFrame, area: str | None, unique: bool = True) -> np.ndarray:
        """The graph position of each row, by its id in column `area` or else its row label."""
        ids = as_ids(table.index if area is None else column(table, area))
        found = match(ids, self.ids)
        if (found < 0).any():
            source = "row labels (name the id column in area=)" if area is None else f"{area!r}"
            raise InputError(
                f"Ids from {source} are not in the graph: {listing(ids[found < 0].unique())}. "
                f"The graph's ids begin {listing(self.ids[:3])}. Drop those rows, or give the "
                "graph ids= that include them as islands."
            )
        repeated = pd.Index(found).duplicated()
        if unique and repeated.any():
            raise InputError(
                f"These areas have more than one curve: {listing(ids[repeated].unique())}. Keep "
                "one an area, or use FCAR with subject= if the map was observed several times."
            )
        return found

    def notes(self, unobserved: int) -> list[str]:
        """How a CAR model treats this graph's irregularities, for a fit's summary."""
        notes = []
        if self.n_components > 1:
            notes.append(
                f"The graph's {self.n_components} components are independent, with one rho."
            )
        if len(self.islands):
            notes.append(
                "Islands are independent, with the variance of an area of one neighbour: "
                f"{listing(self.islands)}."
            )
        if unobserved:
            notes.append(f"{unobserved} areas without a curve were kept as unobserved.")
        return notes

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return (
            f"Graph({len(self)} areas, {self.n_edges} edges, {self.n_components} components, "
            f"{len(self.islands)} islands)"
        )


def _path(size: int, closed: bool) -> sparse.csr_array:
    starts = np.arange(size if closed and size > 2 else size - 1)
    steps = sparse.csr_array((np.ones(len(starts)), (starts, (starts + 1) % size)), (size, size))
    return steps + steps.T


def _by_label(
    matrix: pd.DataFrame, ids: Iterable[object] | None
) -> tuple[pd.DataFrame, Iterable[object]]:
    """A labelled matrix with its columns in the order of its rows, and both in that of `ids`."""
    if len(matrix) and matrix.shape[1] == len(matrix) + 1:
        first = as_ids(matrix.iloc[:, 0])
        if first.is_unique and (match(matrix.columns[1:], first) >= 0).all():
            matrix = matrix.set_index(matrix.columns[0])
    if matrix.columns.is_unique and matrix.shape[1] == len(matrix) > 0:
        order = match(matrix.index, matrix.columns)
        if (order >= 0).all():
            matrix = matrix.iloc[:, order]
        elif (order != np.arange(len(order)))[order >= 0].any():
            warn("The matrix's rows and columns differ in labels, so they were met by position.")
    if ids is None:
        return matrix, matrix.index
    known = as_ids(ids)
    labelled = not matrix.index.equals(pd.RangeIndex(len(matrix))) and matrix.index.is_unique
    if labelled and matrix.shape == (len(known),) * 2:
        order = match(known, matrix.index)
        matrix = matrix.iloc[order, order] if (order >= 0).all() else matrix
    return matrix, known


def _unique_ids(ids: Iterable[object]) -> pd.Index:
    index = as_ids(ids)
    if index.hasnans:
        raise InputError(f"The ids at positions {listing(np.flatnonzero(index.isna()))} are blank.")
    if index.has_duplicates:
        raise InputError(
            f"The graph repeats the ids {listing(index[index.duplicated()].unique())}."
        )
    return index


def _named_in(ends: pd.Index) -> pd.Index:
    ids = as_ids(pd.factorize(ends, sort=True)[1])
    if ids.empty:
        raise InputError("There are no edges. Give ids= for a graph of islands.")
    counts_from_zero = ids.dtype.kind in "iu" and ids[0] == 0 and ids[-1] < 4 * len(ids)
    return pd.RangeIndex(ids[-1] + 1) if counts_from_zero else ids
