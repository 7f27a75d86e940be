"""Areas and their neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from fmodels.data.errors import InputError, check_count, listing
from fmodels.data.ids import as_ids, match
from fmodels.data.registry import storable
from fmodels.data.reuse import reusable
from fmodels.data.tables import as_numbers, as_table, column, is_polars
from fmodels.data.weights import symmetric_weights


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
    def from_adjacency(cls, matrix: Any, ids: Any = None, symmetrize: bool = False) -> Self:
        """From a dense or sparse matrix of weights. A DataFrame brings its own ids.

        Row-standardised weights are undone. Other asymmetric weights are refused, unless
        `symmetrize` makes two areas neighbours when either names the other.
        """
        if isinstance(matrix, pd.DataFrame):
            order = match(matrix.index, matrix.columns) if matrix.columns.is_unique else [-1]
            matrix = matrix.iloc[:, order] if min(order, default=-1) >= 0 else matrix
            ids = matrix.index if ids is None else ids
        if not sparse.issparse(matrix):
            matrix = as_numbers(matrix, "The adjacency matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
            raise InputError(f"The adjacency matrix must be square, not {matrix.shape}.")
        ids = _unique_ids(range(matrix.shape[0]) if ids is None else ids)
        if len(ids) != matrix.shape[0]:
            raise InputError(f"There are {len(ids)} ids for {matrix.shape[0]} areas.")
        return cls(symmetric_weights(sparse.csr_array(matrix, dtype=float), ids, symmetrize), ids)

    @classmethod
    def from_edges(cls, pairs: Any, ids: Any = None, weights: Any = None) -> Self:
        """From pairs of ids, each listed once or in both directions.

        Without `ids` the areas are those that the pairs name, or 0..n-1 when the pairs count
        from 0. Give `ids` to include islands.
        """
        if isinstance(pairs, pd.DataFrame) or is_polars(pairs):
            pairs = as_table(pairs, "pairs").to_numpy()
        pairs = pairs if isinstance(pairs, np.ndarray) else np.array(list(pairs), dtype=object)
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise InputError(f"pairs must hold two ids a row, but has shape {pairs.shape}.")
        ends = as_ids(pairs.ravel().tolist())
        if ends.hasnans:
            raise InputError(f"Pairs {listing(np.flatnonzero(ends.isna()) // 2)} lack an id.")
        ids = _named_in(ends) if ids is None else _unique_ids(ids)
        found = match(ends, ids)
        if (found < 0).all() and ends.isin(range(len(ids))).all():
            found = ends.to_numpy(dtype=int)  # positions into labels of another kind
        if (found < 0).any():
            raise InputError(
                f"The edges name ids not in ids=: {listing(ends[found < 0].unique())}."
            )
        found = np.sort(found.reshape(-1, 2), axis=1)
        weights = np.ones(len(found)) if weights is None else as_numbers(weights, "weights")
        if weights.shape != (len(found),):
            raise InputError(f"There are {len(found)} pairs but {weights.size} weights.")
        keys = found[:, 0] * len(ids) + found[:, 1]
        _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
        clash = found[~np.isclose(weights, weights[first][edge], atol=0, equal_nan=True)]
        if len(clash):
            raise InputError(
                f"The edge between {listing(ids[clash[0]])} is listed with two different weights. "
                "Keep one, or pass a matrix to Graph.from_adjacency with symmetrize=True."
            )
        upper = sparse.coo_array((weights[first], tuple(found[first].T)), shape=(len(ids),) * 2)
        return cls.from_adjacency(upper + upper.T, ids)

    @classmethod
    def from_libpysal(cls, w: Any, symmetrize: bool = False) -> Self:
        """From a libpysal `W` or `Graph`."""
        if not hasattr(w, "sparse"):
            raise InputError(f"Expected a libpysal W or Graph, not {type(w).__name__}.")
        ids = w.unique_ids if hasattr(w, "unique_ids") else w.id_order
        return cls.from_adjacency(w.sparse, ids, symmetrize)

    @classmethod
    def from_networkx(cls, graph: Any, symmetrize: bool = False) -> Self:
        """From a NetworkX graph, with its `weight` attribute where edges have one."""
        import networkx

        return cls.from_adjacency(networkx.to_scipy_sparse_array(graph), list(graph), symmetrize)

    @classmethod
    def from_geodataframe(cls, frame: Any, ids: Any = None, rook: bool = False) -> Self:
        """From polygons: neighbours share a point, or with `rook` a stretch of border.

        `ids` is a column's name or a sequence. It defaults to the row labels.
        """
        shapes = frame.geometry.reset_index(drop=True)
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
        cells = np.arange(rows * cols).reshape(rows, cols)
        pairs = []
        for lines in (cells, cells.T):
            edges = np.stack([lines, np.roll(lines, -1, axis=0)], axis=-1)
            pairs.append((edges if torus else edges[:-1]).reshape(-1, 2))
        return cls.from_edges(np.concatenate(pairs), range(rows * cols))

    @cached_property
    def degree(self) -> np.ndarray:
        """Each area's total weight: its number of neighbours, if the graph is unweighted."""
        return self.adjacency.sum(axis=1)

    @cached_property
    def components(self) -> np.ndarray:
        """The number of each area's connected component."""
        return csgraph.connected_components(self.adjacency, directed=False)[1]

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


def _unique_ids(ids: Any) -> pd.Index:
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
