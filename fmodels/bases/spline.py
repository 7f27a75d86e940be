"""The Demmler-Reinsch basis: cubic splines, orthonormal on the grid and ordered by roughness."""

from dataclasses import dataclass

import numpy as np
import scipy  # its modules load on first use

from fmodels.bases.base import Basis
from fmodels.bases.transforms import MatrixTransform, Transform, octaves, with_fixed_signs
from fmodels.data.errors import InputError, check_count, warn_unused
from fmodels.data.grids import positions
from fmodels.data.registry import storable

_MAX_SIZE = 3000


@storable
@dataclass(frozen=True)
class Spline(Basis):
    """Smoothing splines, for smooth curves on even or uneven grids.

    Args:
        size: The number of functions. By default there is a knot at each point, which loses
            nothing; that needs a T x T matrix, so grids above 3,000 points must set `size`.
        energy: If given, keep only enough coefficients for this share of every curve's energy.
    """

    size: int | None = None
    energy: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size is not None:
            check_count("size", self.size, least=4)

    def _lossless(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        if self.size is not None and self.size > (points := max(map(len, axes))):
            warn_unused(f"size={self.size}", f"past the grid's {points} points")
        return super()._lossless(values, axes)

    def _along(self, axis: np.ndarray) -> Transform:
        size = min(self.size or len(axis), len(axis))
        if size > _MAX_SIZE:
            raise InputError(
                f"A spline basis of {size} functions is too large. Give Spline a size of at most "
                f"{_MAX_SIZE}, or use Wavelet()."
            )
        if size < 3:
            return MatrixTransform(np.eye(size), np.zeros(size, dtype=int))
        points = positions(axis)
        points = (points - points[0]) / np.ptp(points)
        knots = np.quantile(points, np.linspace(0, 1, size))
        # `line` spans the straight lines, which have no roughness; `bends` spans the rest.
        span, root = np.eye(size), _roughness_root(knots)
        if size < len(points):
            splines = scipy.interpolate.CubicSpline(knots, np.eye(size), bc_type="natural")
            span, triangle = np.linalg.qr(splines(points))
            root = scipy.linalg.solve_triangular(triangle, root.T, trans="T").T
        bends = np.linalg.svd(root, full_matrices=False)[2][::-1] @ span.T
        line = np.linalg.qr(np.vander(points, 2, increasing=True))[0].T
        rows = np.linalg.qr(np.vstack([line, bends]).T)[0].T
        return MatrixTransform(with_fixed_signs(rows), octaves(size, unshrunk=2))


def _roughness_root(knots: np.ndarray) -> np.ndarray:
    """A matrix A with |A f|^2 = integral of f''^2, for the natural spline through the values f."""
    steps = np.diff(knots)
    kinks = np.diff(np.diff(np.eye(len(knots)), axis=0) / steps[:, None], axis=0)
    overlap = np.diag((steps[:-1] + steps[1:]) / 3) + np.diag(steps[1:-1] / 6, -1)
    return scipy.linalg.solve_triangular(
        scipy.linalg.cholesky(overlap, lower=True), kinks, lower=True
    )
