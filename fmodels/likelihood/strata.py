"""Reduce curves to sums of squares, so that the likelihood's cost does not grow with n.

As in a classical ANOVA, the precision splits into fixed strata with variable weights:

    Sigma_k^-1 = sum_m w_mk A_m' A_m.

The rows of A_m are contrasts between curves. With a random intercept they are the deviations within
groups, and the group totals by group size. With a graph, D - rho W = (1 - rho) D + rho (D - W), so
they are the areas themselves and the differences across edges.
"""

from typing import Annotated, NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array
from scipy import sparse

from fmodels.data.reuse import reusable
from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.logdet import LogDeterminant, log_determinant, neighbour_counts

ArrayT = TypeVar("ArrayT", np.ndarray, Array)


class Matrix(Protocol):
    """SciPy's sparse matrices on the host, or a pytree within a kernel."""

    def __matmul__(self, y: ArrayT, /) -> ArrayT: ...


class Strata(NamedTuple):
    """What fixes the M weights,

        w_m = (on_gap_m (1 - rho) + on_rho_m rho) / (sqrt(s[first_m] s[second_m]) + load_m q),

    and the determinant: `count_m` of the n eigenvalues have the denominator of w_m.
    """

    first: Tensor
    second: Tensor
    on_gap: Tensor
    on_rho: Tensor
    load: Tensor
    count: Tensor  # type: ignore[assignment]
    log_det: LogDeterminant | None


class Contrasts(NamedTuple):
    """The rows of every A_m.

    Attributes:
        scores, lift: U' and U, where U is an orthonormal basis for the random term's columns.
        rows: The other contrasts, applied to what U leaves over.
        pool_scores, pool_rows: Ones that assign each of those contrasts to its stratum.
    """

    scores: Matrix
    lift: Matrix
    rows: Matrix
    pool_scores: Tensor
    pool_rows: Tensor

    def apply(self, y: ArrayT) -> tuple[ArrayT, ArrayT]:
        scores = self.scores @ y
        return scores, self.rows @ (y - self.lift @ scores if len(scores) else y)

    def squares(self, y: ArrayT) -> Tensor:
        """|A_m y_k|^2, of shape (M, K)."""
        scores, rows = self.apply(y)
        return self.pool_scores @ scores**2 + self.pool_rows @ rows**2

    def levers(self, x: np.ndarray) -> np.ndarray:
        """X' A_m' A_m, of shape (M, p, n)."""
        scores, rows = self.apply(x)
        levers = []
        for in_scores, in_rows in zip(self.pool_scores, self.pool_rows, strict=True):
            back = sparse.csr_array(self.rows).T @ (in_rows[:, None] * rows)
            levers.append(back + self.lift @ (in_scores[:, None] * scores - self.scores @ back))
        return np.swapaxes(levers, 1, 2)


class Statistics(NamedTuple):
    """X'A'AX, X'A'Ay and y'A'Ay for each stratum."""

    xx: Annotated[Tensor, "M p p"]
    xy: Annotated[Tensor, "M p K"]
    yy: Annotated[Tensor, "M K"]


def statistics(contrasts: Contrasts, x: np.ndarray, y: np.ndarray) -> Statistics:
    """The sufficient statistics. Pass least-squares residuals as y, to keep their digits."""
    levers = contrasts.levers(x)
    return Statistics(levers @ x, levers @ y, contrasts.squares(y))


def independent_strata(
    groups: np.ndarray, factor: sparse.csr_array | None = None
) -> tuple[Strata, Contrasts]:
    """Strata for Sigma = q F F' + S, where curve i has the residual variance `s[groups[i]]`.

    The columns of `factor`, F, must be orthogonal, and each must stay within one group.
    """
    n, n_groups = len(groups), groups.max() + 1
    columns = sparse.csc_array((n, 0) if factor is None else factor)
    loads = (columns * columns).sum(axis=0)
    lift = columns @ sparse.diags_array(1 / np.sqrt(loads)) if len(loads) else columns
    owners = groups[columns.indices[columns.indptr[:-1]]]
    keys = np.column_stack([owners, np.log(loads).round(10)])
    _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    first = np.r_[np.arange(n_groups), owners[firsts]]
    within = np.bincount(groups) - np.bincount(owners, minlength=n_groups)
    ones = np.ones(len(first))
    load, count = np.r_[np.zeros(n_groups), loads[firsts]], np.r_[within, np.bincount(kinds)]
    pools = _pool(n_groups + kinds, len(first)), _pool(groups, len(first))
    contrasts = Contrasts(lift.T.tocsr(), lift.tocsr(), sparse.eye_array(n, format="csr"), *pools)
    return Strata(first, first, ones, ones, load, 1.0 * count, None), contrasts


@reusable
def spatial_strata(
    groups: np.ndarray, adjacency: sparse.csr_array, log_det: LogDeterminant | None = None
) -> tuple[Strata, Contrasts]:
    """Strata for the precision S^-1/2 (D - rho W) S^-1/2, with `s[groups[i]]` on S's diagonal."""
    n = len(groups)
    edges = sparse.triu(adjacency, format="coo")
    left, right, root = edges.row, edges.col, np.sqrt(edges.data)
    eye = sparse.eye_array(n, format="csr")
    island = adjacency.sum(axis=1) == 0

    def block(
        rows: sparse.csr_array,
        scale: np.ndarray,
        g: np.ndarray,
        h: np.ndarray,
        *weights: np.ndarray | int,
    ) -> tuple[sparse.csr_array, np.ndarray]:
        keys = np.broadcast_arrays(np.minimum(g, h), np.maximum(g, h), *weights)
        return sparse.csr_array(rows * scale[:, None]), np.column_stack(keys)

    blocks = [
        block(eye, np.sqrt(neighbour_counts(adjacency)), groups, groups, 1, island),
        block(eye[left] - eye[right], root, groups[left], groups[right], 0, 1),
    ]
    # An edge between groups scales its product by sqrt(s_g s_h), but each square by its own s.
    cross = groups[left] != groups[right]
    for end, other in ((left[cross], right[cross]), (right[cross], left[cross])):
        blocks.append(block(eye[end], root[cross], groups[end], groups[end], 0, 1))
        blocks.append(block(eye[end], root[cross], groups[end], groups[other], 0, -1))
    keys = np.concatenate([keys for _, keys in blocks])
    shape = (groups.max() + 1, groups.max() + 1, 2, 3)
    codes = np.ravel_multi_index(tuple(keys.T), shape, mode="wrap")
    _, firsts, kinds = np.unique(codes, return_index=True, return_inverse=True)
    first, second, on_gap, on_rho = keys[firsts].T
    count = np.bincount(kinds[:n], minlength=len(first))
    log_det = log_determinant(adjacency) if log_det is None else log_det
    strata = Strata(first, second, 1.0 * on_gap, 1.0 * on_rho, 0.0 * count, 1.0 * count, log_det)
    rows = sparse.vstack([rows for rows, _ in blocks], format="csr")
    empty = sparse.csr_array((0, n))
    pools = np.zeros((len(first), 0)), _pool(kinds, len(first))
    return strata, Contrasts(empty, empty.T, rows, *pools)


def _pool(kinds: np.ndarray, size: int) -> np.ndarray:
    return 1.0 * (np.arange(size)[:, None] == kinds)
