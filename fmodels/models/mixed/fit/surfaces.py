"""FCAR's dependence between two points of the grid: Lemma 1 of Zhang and others (2016).

Let w_t be the coefficients of a curve that is 1 at t and 0 elsewhere. In the precision of all the
residuals, the block between the points t and t' is a(t, t') D - c(t, t') W, where

    a(t, t') = sum_k w_tk w_t'k / s_k   and   c(t, t') = sum_k w_tk w_t'k rho_k / s_k.
"""

import numpy as np
from scipy import sparse

from fmodels.likelihood.arrays import blocks
from fmodels.likelihood.logdet import neighbour_counts


def surfaces(
    w: np.ndarray, precision: np.ndarray, rho: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """The means of a and c, and quantiles of c / a, from `w` (points, K) and draws (draws, K).

    The ratio is NaN where the interval of a holds 0, as it then has no meaning.
    """
    tails = [(1 - level) / 2, (1 + level) / 2]
    ratios = np.empty((3, len(w), len(w)))
    for part in blocks(len(w), len(precision) * max(w.shape)):
        a, c = (w[part] * weight[:, None] @ w.T for weight in (precision, precision * rho))
        low, high = np.quantile(a, tails, axis=0)
        ratio = np.divide(c, a, out=np.zeros(a.shape), where=a != 0)
        sizes = np.square(w) @ precision.mean(axis=0)
        rounding = 1e-9 * np.sqrt(np.outer(sizes[part], sizes))
        sure = (low > rounding) | (high < -rounding)
        ratios[:, part] = np.where(sure, np.quantile(ratio, [0.5, *tails], axis=0), np.nan)
    return {
        "precision": w * precision.mean(axis=0) @ w.T,
        "coupling": w * (precision * rho).mean(axis=0) @ w.T,
    } | dict(zip(("rho", "rho_lower", "rho_upper"), ratios, strict=True))


def car_covariance(adjacency: sparse.csr_array, i: int, j: int, rho: np.ndarray) -> np.ndarray:
    """Entry (i, j) of (D - rho W)^-1, for each rho of an array (draws, K)."""
    root = neighbour_counts(adjacency) ** -0.5
    roots, vectors = np.linalg.eigh(root[:, None] * adjacency.toarray() * root)
    weights = root[i] * root[j] * vectors[i] * vectors[j]
    return np.array([1 / (1 - np.outer(draw, roots.clip(max=1))) @ weights for draw in rho])
