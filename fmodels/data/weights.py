"""Bring neighbour weights to the symmetric form that a CAR model needs."""

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data.errors import InputError, listing


def symmetric_weights(
    matrix: sparse.csr_array, ids: pd.Index, symmetrize: bool
) -> sparse.csr_array:
    """Drop self-loops, undo row-standardisation, and insist on symmetry."""
    entries = matrix.tocoo()
    bad = ~np.isfinite(entries.data) | (entries.data < 0)
    if bad.any():
        areas = listing(ids[np.unique(entries.row[bad])])
        raise InputError(f"Weights must be finite and not negative. Check the areas {areas}.")
    totals = matrix.sum(axis=1)
    rounding = 0.03 if _one_sided(matrix)[0].size else 1e-4  # a file may hold 0.33
    standardised = np.allclose(totals[totals > 0], 1, rtol=rounding)
    matrix = matrix - sparse.diags_array(matrix.diagonal())
    matrix.eliminate_zeros()
    if standardised:
        matrix = _unstandardised(matrix)
    left, right = _one_sided(matrix)
    if left.size and not symmetrize:
        raise InputError(
            f"The weights are not symmetric: {left.size} pairs differ by direction, such as "
            f"{listing(ids[[left[0], right[0]]])}. Nearest-neighbour weights do this. Pass "
            "symmetrize=True to make two areas neighbours when either names the other."
        )
    matrix = sparse.csr_array(matrix.maximum(matrix.T))
    matrix.sort_indices()
    return matrix


def edge_weights(
    ends: np.ndarray, weights: np.ndarray, ids: pd.Index, symmetrize: bool
) -> sparse.csr_array:
    """A matrix from pairs of positions, each listed once or in both directions."""
    keys = ends[:, 0] * len(ids) + ends[:, 1]
    _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
    clash = ends[~np.isclose(weights, weights[first][edge], atol=0, equal_nan=True)]
    if len(clash):
        raise InputError(
            f"The edge between {listing(ids[clash[0]])} is listed with two different weights. "
            "Keep one."
        )
    # A direction that is not listed takes the weight of the one that is.
    back = first[~np.isin(ends[first, 1] * len(ids) + ends[first, 0], keys)]
    places = np.concatenate([ends[first], ends[back, ::-1]])
    entries = np.concatenate([weights[first], weights[back]])
    matrix = sparse.csr_array((entries, tuple(places.T)), shape=(len(ids),) * 2)
    return symmetric_weights(matrix, ids, symmetrize)


def _one_sided(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return (matrix * (1 - 1e-5) > matrix.T).nonzero()


def _unstandardised(matrix: sparse.csr_array) -> sparse.csr_array:
    """Recover W from D^-1 W. Only the scale of each component is lost."""
    binary = sparse.csr_array(matrix > 0, dtype=float)
    equal_shares = np.repeat(matrix.max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
    if np.allclose(matrix.data, equal_shares):
        return binary
    if _one_sided(binary)[0].size:
        return matrix
    # Symmetry of W means d_i m_ij = d_j m_ji, which fixes d along any spanning tree.
    degree = np.ones(matrix.shape[0])
    components = sparse.csgraph.connected_components(binary, directed=False)[1]
    for root in np.unique(components, return_index=True)[1]:
        order, parents = sparse.csgraph.breadth_first_order(binary, root)
        for child in order[1:]:
            parent = parents[child]
            degree[child] = degree[parent] * matrix[parent, child] / matrix[child, parent]
    restored = sparse.csr_array(sparse.diags_array(degree) @ matrix)
    return matrix if _one_sided(restored)[0].size else restored
