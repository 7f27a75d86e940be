"""The nodes that carry a function, and the two matrices from which its prior is made."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

MAX_DENSE = 3500  # nodes, for a dense eigendecomposition
_PROBES = 2000  # nodes at which a marginal variance is computed when scaling


@dataclass(frozen=True, eq=False)
class Space:
    """Every prior precision is a polynomial, Q = C sum_t c_t (C^-1 R)^t.

    Attributes:
        structure: R, which measures roughness.
        mass: The diagonal of C: the share of the domain that each node stands for.
        nullity: The dimension of R's null space.
        order: The nodes in an order that keeps neighbours close, for the banded solver.
        interpolate: From places, a row each, to the sparse matrix that reads a function there.
        step: A mesh's spacing, where its diameter is 1.
        unit: That diameter in the user's units.
        longer: On an open line, the same space with nodes added until they reach a given place.
    """

    structure: sparse.csr_array
    mass: np.ndarray
    nullity: int
    order: np.ndarray
    interpolate: Callable[[np.ndarray], sparse.csr_array]
    step: float = 0.0
    unit: float = 1.0
    longer: "Callable[[float], Space] | None" = None

    def __len__(self) -> int:
        return len(self.mass)

    def powers(self, degree: int) -> list[sparse.csr_array]:
        """C, R, R C^-1 R and so on."""
        matrices = [sparse.diags_array(self.mass, format="csr"), self.structure]
        for _ in range(degree - 1):
            matrices.append(self.structure @ sparse.diags_array(1 / self.mass) @ matrices[-1])
        return matrices[: degree + 1]

    @property
    def log_volume(self) -> float:
        """The part of log det Q that is free of the coefficients."""
        return float(np.log(self.mass).sum())

    @cached_property
    def largest(self) -> float:
        """Gershgorin's bound on the eigenvalues of C^-1 R."""
        return float((abs(self.structure).sum(axis=1) / self.mass).max())

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and orthonormal eigenvectors of C^-1/2 R C^-1/2."""
        values, vectors = linalg.eigh(self._symmetric.toarray(), driver="evd")
        return self._tidy(values), vectors

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and their multiplicities, which give log det Q for any coefficients."""
        if len(self) > MAX_DENSE:
            return condensed_spectrum(self._symmetric, self.nullity, self.largest)
        return self._tidy(linalg.eigvalsh(self._symmetric.toarray())), np.ones(len(self))

    @property
    def _symmetric(self) -> sparse.csr_array:
        root = sparse.diags_array(self.mass**-0.5)
        return root @ self.structure @ root

    def _tidy(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(values)) < self.nullity, 0, np.abs(values))


def condensed_spectrum(
    matrix: sparse.csr_array, nullity: int, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A few values v and weights n with sum n log(v + k) = log det(matrix + k I) for every k > 0.

    The determinant is smooth in log k, so a sparse factorisation at each of a few dozen k fixes it.
    """
    size = matrix.shape[0]
    eye = sparse.eye_array(size)
    shifts, excess = [largest * np.e**3], []
    while True:
        excess.append(log_determinant(matrix + shifts[-1] * eye) - nullity * np.log(shifts[-1]))
        below_all = len(excess) > 1 and excess[-2] - excess[-1] < 0.02
        if below_all or shifts[-1] < 1e-14 * largest:
            break
        shifts.append(shifts[-1] / 2)
    values = np.array(shifts[2:-2])
    # The last equation makes the weights add up to the rank, which holds the limit of large k.
    equations = np.vstack([np.log1p(values / np.array(shifts)[:, None]), np.full(len(values), 1e3)])
    rank = size - nullity
    targets = np.append(excess - rank * np.log(shifts), 1e3 * rank)
    return np.append(0, values), np.append(nullity, np.linalg.lstsq(equations, targets)[0])


def generalised_variance(structure: sparse.csr_array, null: np.ndarray) -> float:
    """The geometric mean of the diagonal of R's pseudo-inverse, given a basis of its null space.

    Dividing a prior's variance by this makes its sd mean the same on every grid or graph. Pinning
    one node for each null direction leaves a sparse matrix that inverts R off the null space.
    """
    size = len(null)
    null = np.linalg.qr(null)[0]
    pinned = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    free = np.setdiff1d(np.arange(size), pinned)
    factor = _factorise(structure[free][:, free])
    probes = np.unique(np.linspace(0, size - 1, _PROBES).round().astype(int))
    variances = []
    for nodes in np.array_split(probes, -(-len(probes) // 200)):
        contrasts = -null @ null[nodes].T
        contrasts[nodes, np.arange(len(nodes))] += 1
        variances.append((contrasts[free] * factor.solve(contrasts[free])).sum(axis=0))
    variance = np.concatenate(variances)
    return float(np.exp(np.log(variance[variance > 1e-12 * variance.max()]).mean()))


def log_determinant(matrix: sparse.csr_array) -> float:
    return float(np.log(np.abs(_factorise(matrix).U.diagonal())).sum())


def _factorise(matrix: sparse.csr_array) -> sparse.linalg.SuperLU:
    return splu(
        sparse.csc_array(matrix),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The matrix whose row i is the Kronecker product of the two rows i."""
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    spread = right[rows]
    counts = np.diff(spread.indptr)
    data = np.repeat(left.data, counts) * spread.data
    columns = np.repeat(left.indices.astype(np.int64), counts) * right.shape[1] + spread.indices
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((data, columns, spread.indptr[left.indptr]), shape)


def reading_matrix(nodes: np.ndarray, weights: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix whose row i has `weights[i]` in the columns `nodes[i]`."""
    rows = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), (len(nodes), size))
    matrix.eliminate_zeros()
    return matrix
