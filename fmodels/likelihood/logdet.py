"""log det(D - rho W) as a smooth function of rho, tabulated once for a graph."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse import csgraph

_DENSE_UP_TO = 600
_NODES = 40
_REACH = 18.0  # the series covers 1 - rho down to 2 exp(-18); the remainder is flat beyond


class LogDeterminant(NamedTuple):
    """`unit_roots * log(1 - rho)`, plus a Chebyshev series in log((1 + rho) / (1 - rho)).

    Each connected component with an edge contributes one unit root. It holds for 0 <= rho < 1.
    """

    series: Array | np.ndarray
    unit_roots: Array | np.ndarray

    def __call__(self, log_gap: Array, log_odds: Array) -> Array:
        """The value at log(1 - rho) and log((1 + rho) / (1 - rho)), which keep digits near 1."""
        x = jnp.minimum(2 * log_odds / _REACH - 1, 1)
        later = last = jnp.zeros_like(x)
        for index in range(len(self.series) - 1, 0, -1):  # Clenshaw's recurrence
            later, last = self.series[index] + 2 * x * later - last, later
        return self.series[0] + x * later - last + self.unit_roots * log_gap

    def at(self, rho: Array) -> Array:
        return self(jnp.log1p(-rho), jnp.log1p(rho) - jnp.log1p(-rho))

    def on_host(self, rho: np.ndarray) -> np.ndarray:
        """`at` in NumPy, which needs no compilation."""
        x = np.minimum(4 * np.arctanh(rho) / _REACH - 1, 1)
        return chebyshev.chebval(x, np.asarray(self.series)) + self.unit_roots * np.log1p(-rho)


def neighbour_counts(adjacency: sparse.csr_array) -> np.ndarray:
    """The diagonal of D. An island counts as 1, so it is independent with variance s."""
    degree = adjacency.sum(axis=1)
    return np.where(degree > 0, degree, 1.0)


def exact_log_determinants(
    adjacency: sparse.csr_array, diagonal: np.ndarray, rhos: np.ndarray
) -> np.ndarray:
    """log det(diag(diagonal) - rho W) at each rho, from eigenvalues or sparse factorisations."""
    if len(diagonal) <= _DENSE_UP_TO:
        spectrum = np.linalg.eigvalsh(adjacency.toarray() / np.sqrt(np.outer(diagonal, diagonal)))
        return np.log(diagonal).sum() + np.log1p(-np.outer(rhos, spectrum)).sum(axis=1)
    import qdldl

    matrix = sparse.csc_matrix(sparse.triu(adjacency) + sparse.diags_array(diagonal))
    on_diagonal = matrix.indices == np.repeat(np.arange(len(diagonal)), np.diff(matrix.indptr))
    entries, solver, values = matrix.data.copy(), None, []
    for rho in rhos:
        matrix.data = np.where(on_diagonal, entries, -rho * entries)
        if solver is None:
            solver = qdldl.Solver(matrix, upper=True)
        else:
            solver.update(matrix, upper=True)  # reuses the ordering
        values.append(np.log(solver.factors()[1]).sum())
    return np.array(values)


def log_determinant(adjacency: sparse.csr_array) -> LogDeterminant:
    """Tabulate log det(D - rho W) for a graph's W."""
    islands = np.count_nonzero(adjacency.sum(axis=1) == 0)
    unit_roots = csgraph.connected_components(adjacency, directed=False)[0] - islands

    def remainder(x: np.ndarray) -> np.ndarray:
        rhos = np.tanh((x + 1) * _REACH / 4)
        exact = exact_log_determinants(adjacency, neighbour_counts(adjacency), rhos)
        return exact - unit_roots * np.log1p(-rhos)

    return LogDeterminant(
        chebyshev.chebinterpolate(remainder, _NODES - 1), np.array(1.0 * unit_roots)
    )
