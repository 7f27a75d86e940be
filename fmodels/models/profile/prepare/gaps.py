"""Fill gaps with their conditional expectations, by EM."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import spsolve

from fmodels.likelihood.filling import LowRankNormal, first_guess
from fmodels.models.profile.kernels import Estimate
from fmodels.models.profile.prepare.maps import Coordinates, Map

_ROUNDS = 50
_TOLERANCE = 3e-3  # of the residuals' standard deviation


def spectrum(estimate: Estimate, coordinates: Coordinates) -> np.ndarray:
    """Orthogonal directions of Gamma on the grid, as rows R with R'R = Gamma, the largest first."""
    variances, axes = np.linalg.eigh(np.asarray(estimate.covariance, float))
    return coordinates.to_grid((axes * np.sqrt(np.maximum(variances, 0))).T[::-1])


def effects(estimate: Estimate, coordinates: Coordinates) -> np.ndarray:
    """The generalised least-squares beta, of shape (p, T)."""
    shift = np.asarray(estimate.shift)
    return coordinates.mixing @ (coordinates.least_squares + coordinates.to_grid(shift))


def conditional_residuals(
    laid: Map, rho: float, residuals: np.ndarray, hidden: np.ndarray
) -> np.ndarray:
    """The residual curves, with those of the areas `hidden` expected from all others."""
    if not hidden.size:
        return residuals
    precision, known = laid.precision(rho)[hidden], residuals.copy()
    known[hidden] = 0
    solved = spsolve(precision[:, hidden].tocsc(), -(precision @ known))
    known[hidden] = solved.reshape(len(hidden), residuals.shape[1])
    return known


def fill(
    laid: Map, estimate_from: Callable[[Map, np.ndarray | None], tuple[Estimate, Coordinates]]
) -> tuple[Map, np.ndarray]:
    """The completed map, and a root of the gaps' summed conditional covariance.

    Filled values are smoother than real ones. Adding that covariance to the sums of squares keeps
    them from inflating rho.
    """
    missing, values = np.isnan(laid.values), laid.values.copy()
    values[laid.areas] = first_guess(values[laid.areas], missing[laid.areas])
    laid, broken = laid._replace(values=values), np.flatnonzero(missing.any(axis=1))
    unknown: np.ndarray = np.zeros((min(missing.sum(), missing.shape[1]), missing.shape[1]))
    dof = len(laid.areas) - laid.x.shape[1]
    for _ in range(_ROUNDS):
        estimate, coordinates = estimate_from(laid, unknown)
        _, singular, axes = np.linalg.svd(spectrum(estimate, coordinates), full_matrices=False)
        normal, rho = LowRankNormal.from_spectrum(singular**2, axes, dof), float(estimate.rho)
        means = laid.x @ effects(estimate, coordinates)
        residuals, roots = conditional_residuals(laid, rho, values - means, laid.unobserved), []
        for area in broken:
            expected = rho * (laid.adjacency[[area]] @ residuals)[0] / laid.degree[area]
            mean, root = normal.condition(residuals[area] - expected, missing[area])
            residuals[area, missing[area]] = expected[missing[area]] + mean
            roots.append(np.zeros((len(root), missing.shape[1])))
            roots[-1][:, missing[area]] = root
        unknown = np.asarray(np.linalg.qr(np.vstack(roots), mode="r"))
        change = (means + residuals - values)[missing]
        values[missing] += change
        if np.sqrt(np.mean(change**2)) < _TOLERANCE * residuals.std():
            break
    return laid, unknown
