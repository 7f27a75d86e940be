"""log det(D - rho W) as a smooth function of rho, tabulated once for a graph.

It is analytic in the log odds of rho between its limits, so a short Chebyshev series through a few
exact values holds it to many digits. No n x n matrix is formed on a large graph.
"""

from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import sparse, special

from fmodels.data.registry import storable
from fmodels.likelihood.arrays import Tensor

DENSE_UP_TO = 600  # areas


@storable
class LogDeterminant(NamedTuple):
    """`unit_roots * log(1 - rho / upper)`, plus a Chebyshev series in rho's log odds.

    Attributes:
        limits: Those of rho. Its log odds are log((rho - lower) / (upper - rho)).
        reach: The log odds that the series spans. Beyond the top, the series is flat.
    """

    series: Tensor
    unit_roots: Tensor
    limits: Tensor
    reach: Tensor

    def __call__(self, log_gap: Tensor, log_odds: Tensor, xp: ModuleType = jnp) -> Array:
        """The value at log(1 - rho / upper) and the log odds, which keep digits near the limit.

        The series is summed in the precision of `log_odds`.
        """
        series, (low, high) = (xp.asarray(a, log_odds.dtype) for a in (self.series, self.reach))
        x = xp.minimum(2 * (log_odds - low) / (high - low) - 1, 1)
        later = last = xp.zeros_like(x)
        for index in range(len(series) - 1, 0, -1):  # Clenshaw's recurrence
            later, last = series[index] - last + 2 * x * later, later
        return self.series[0] + self.unit_roots * log_gap + (x * later - last)

    def at(self, rho: Tensor | float, xp: ModuleType = jnp) -> Array:
        """`xp` may be NumPy, which needs no compilation."""
        lower, upper = self.limits
        return self(xp.log1p(-rho / upper), xp.log((rho - lower) / (upper - rho)), xp)

    def rho_at(self, log_odds: Tensor | float, xp: ModuleType = jnp) -> Array:
        lower, upper = self.limits
        return upper - (upper - lower) / (1 + xp.exp(log_odds))


def neighbour_counts(adjacency: sparse.csr_array) -> np.ndarray:
    """The diagonal of D. An island counts as 1, so it is independent with variance s."""
    degree = adjacency.sum(axis=1)
    return np.where(degree > 0, degree, 1.0)


def log_determinant(
    adjacency: sparse.csr_array,
    row_weighted: bool = True,
    reach: tuple[float, float] = (0.0, 18.0),
    nodes: int = 40,
) -> LogDeterminant:
    """Tabulate log det(D - rho W), or else log det(I - rho W). By default, for 0 <= rho < 1."""
    if row_weighted:
        diagonal, limits = neighbour_counts(adjacency), np.array([-1.0, 1.0])
        islands = np.count_nonzero(adjacency.sum(axis=1) == 0)
        unit_roots = sparse.csgraph.connected_components(adjacency, directed=False)[0] - islands
    else:
        diagonal, limits, unit_roots = np.ones(adjacency.shape[0]), admissible_range(adjacency), 1

    def remainder(x: np.ndarray) -> np.ndarray:
        rhos = limits[0] + np.ptp(limits) * special.expit(np.interp(x, (-1, 1), reach))
        exact = _exact(adjacency, diagonal, rhos)
        return exact - unit_roots * np.log1p(-rhos / limits[1])

    series = chebyshev.chebinterpolate(remainder, nodes - 1)  # type: ignore[type-var]
    return LogDeterminant(series, np.array(1.0 * unit_roots), limits, np.array(reach))


def admissible_range(adjacency: sparse.csr_array) -> np.ndarray:
    """The rho for which I - rho W is positive definite: 1 over W's extreme eigenvalues."""
    if adjacency.shape[0] <= DENSE_UP_TO:
        return 1 / np.linalg.eigvalsh(adjacency.toarray())[[0, -1]]
    beyond = 1.000001 * adjacency.sum(axis=1).max()
    start = np.random.default_rng(0).normal(size=adjacency.shape[0])
    options = {"k": 1, "v0": start, "return_eigenvectors": False, "tol": 1e-10}
    return 1 / np.concatenate(
        [sparse.linalg.eigsh(adjacency.tocsc(), sigma=s, **options) for s in (-beyond, beyond)]
    )


def _exact(adjacency: sparse.csr_array, diagonal: np.ndarray, rhos: np.ndarray) -> np.ndarray:
    """log det(diag(diagonal) - rho W) at each rho, from eigenvalues or sparse factorisations."""
    if len(diagonal) <= DENSE_UP_TO:
        spectrum = np.linalg.eigvalsh(adjacency.toarray() / np.sqrt(np.outer(diagonal, diagonal)))
        return np.log(diagonal).sum() + np.log1p(-np.outer(rhos, spectrum)).sum(axis=1)
    import qdldl

    pattern = sparse.csc_matrix(sparse.triu(adjacency) + sparse.diags_array(diagonal))
    on_diagonal = pattern.indices == np.repeat(np.arange(len(diagonal)), np.diff(pattern.indptr))

    def factorise(rhos: np.ndarray) -> list[float]:
        matrix, solver, values = pattern.copy(), None, []
        for rho in rhos:
            matrix.data = np.where(on_diagonal, pattern.data, -rho * pattern.data)
            if solver is None:
                solver = qdldl.Solver(matrix, upper=True)
            else:
                solver.update(matrix, upper=True)  # reuses the ordering
            values.append(np.log(solver.factors()[1]).sum())
        return values

    with ThreadPoolExecutor(2) as pool:  # more threads would each hold another factor
        return np.concatenate(list(pool.map(factorise, np.array_split(rhos, 2))))
