"""Conditional expectations of a curve's gaps, for the methods that do not sample them."""

from typing import NamedTuple

import numpy as np
import scipy  # its modules load on first use


class LowRankNormal(NamedTuple):
    """A covariance: `variances` along the orthonormal `axes`, and `noise` elsewhere."""

    axes: np.ndarray
    variances: np.ndarray
    noise: float

    @classmethod
    def from_spectrum(cls, variances: np.ndarray, axes: np.ndarray, dof: int) -> "LowRankNormal":
        """From eigenvalues, largest first, and eigenvectors as rows, estimated on `dof` curves.

        Only a third as many axes as curves are kept, or each curve would explain its own gaps.
        """
        size, floor = axes.shape[1], 1e-8 * variances[0]
        kept = max(1, min(len(variances), dof // 3))
        noise = max(variances[kept:].sum() / max(size - kept, 1), floor)
        return cls(axes[:kept], np.maximum(variances[:kept], noise), noise)

    def condition(self, deviation: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a zero-mean curve at the mask `gaps`, given its other values, and a matrix R
        whose R'R is their covariance.
        """
        loadings = self.axes * np.sqrt(self.variances - self.noise)[:, None]
        seen, unseen = loadings[:, ~gaps], loadings[:, gaps]
        root = scipy.linalg.cholesky(seen @ seen.T + self.noise * np.eye(len(seen)), lower=True)
        unseen = scipy.linalg.solve_triangular(root, unseen, lower=True)
        mean = scipy.linalg.solve_triangular(root, seen @ deviation[~gaps], lower=True) @ unseen
        return mean, np.sqrt(self.noise) * scipy.linalg.cholesky(
            np.eye(gaps.sum()) + unseen.T @ unseen
        )


def first_guess(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Fill each gap with the mean curve plus the curve's own deviation, interpolated."""
    if not missing.any():
        return values
    mean, points = np.nanmean(values, axis=0), np.arange(values.shape[1])
    filled = values.copy()
    for row in np.flatnonzero(missing.any(axis=1)):
        gap, seen = missing[row], ~missing[row]
        deviation = np.interp(points[gap], points[seen], (values[row] - mean)[seen])
        filled[row, gap] = mean[gap] + deviation
    return filled
