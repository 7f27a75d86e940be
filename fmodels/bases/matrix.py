"""Bases that are given as a matrix: polynomials, and a user's own."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fmodels.bases.base import Basis
from fmodels.bases.transforms import MatrixTransform, Transform, octaves
from fmodels.data.errors import InputError, check_count, warn_unused
from fmodels.data.grids import positions
from fmodels.data.registry import storable
from fmodels.data.tables import as_numbers

_MAX_DEGREE = 1000


@storable
@dataclass(frozen=True)
class Polynomial(Basis):
    """Polynomials that are orthonormal on the grid, for smooth curves on even or uneven grids.

    Args:
        degree: The highest degree. By default it is one less than the number of points, which
            loses nothing; grids above 1,001 points must set it.
        energy: If given, keep only enough coefficients for this share of every curve's energy.

    >>> grid = np.array([0.0, 1, 3, 7])
    >>> line = Polynomial(1).build(np.zeros((1, 4)), (grid,))
    >>> bool(np.allclose(line.inverse(line.forward(2 * grid[None])), 2 * grid))
    True
    """

    degree: int | None = None
    energy: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degree is not None:
            check_count("degree", self.degree, least=0)

    def _lossless(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        if self.degree is not None and self.degree >= (points := max(map(len, axes))):
            warn_unused(f"degree={self.degree}", f"past {points - 1}, on {points} points")
        return super()._lossless(values, axes)

    def _along(self, axis: np.ndarray) -> Transform:
        size = len(axis) if self.degree is None else min(self.degree + 1, len(axis))
        if size > _MAX_DEGREE + 1:
            raise InputError(
                f"Give Polynomial a degree of at most {_MAX_DEGREE}, or use Wavelet()."
            )
        points = positions(axis) - positions(axis).mean()
        rows = np.full((size, len(axis)), len(axis) ** -0.5)
        for degree in range(1, size):  # Arnoldi's recurrence, as powers lose all their digits
            row = points * rows[degree - 1]
            for _ in range(2):
                row -= rows[:degree] @ row @ rows[:degree]
            rows[degree] = row / np.linalg.norm(row)
        return MatrixTransform(rows, octaves(size, unshrunk=2))


@storable
@dataclass(frozen=True, eq=False)
class MatrixBasis(Basis):
    """Your own basis functions.

    They are made orthonormal in the order given, which keeps the span of the first k for every k.

    Args:
        matrix: The K functions' values, of shape (K, T), or (K, rows, cols) for images.
        levels: A whole number for each function. Those of one level share their shrinkage, and
            level 0 is not shrunk. By default none is.
        energy: If given, keep only enough coefficients for this share of every curve's energy.

    >>> steps = MatrixBasis([[1, 1, 1, 1], [0, 0, 1, 1]])
    >>> steps.build(np.zeros((1, 4)), (np.arange(4),)).inverse(np.eye(2)).round(6)
    array([[ 0.5,  0.5,  0.5,  0.5],
           [-0.5, -0.5,  0.5,  0.5]])
    """

    matrix: ArrayLike = field(repr=False)
    levels: ArrayLike | None = field(default=None, repr=False)
    energy: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        matrix = np.array(as_numbers(self.matrix, "matrix"))
        if matrix.ndim < 2 or not matrix.size or not np.isfinite(matrix).all():
            raise InputError("matrix must hold finite numbers, with one basis function a row.")
        levels = np.zeros(len(matrix), dtype=int) if self.levels is None else np.array(self.levels)
        if levels.shape != matrix.shape[:1] or levels.dtype.kind not in "iu" or levels.min() < 0:
            raise InputError(f"levels must be {len(matrix)} whole numbers from 0, one a function.")
        vars(self).update(matrix=matrix, levels=levels)

    def _lossless(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        matrix, levels = np.asarray(self.matrix), np.asarray(self.levels)
        size = values.shape[1]
        if matrix.shape[1:] not in ((size,), tuple(map(len, axes))):
            raise InputError(
                f"The basis has shape {matrix.shape}, but the grid has {size} points. Give one "
                "function a row" + (": transpose the matrix." if len(matrix) == size else ".")
            )
        rows = matrix.reshape(len(matrix), size)
        span, triangle = np.linalg.qr(rows.T)
        fresh = np.zeros(len(rows))
        fresh[:size] = np.diag(triangle)
        if (redundant := np.abs(fresh) <= 1e-10 * np.linalg.norm(rows, axis=1)).any():
            raise InputError(
                f"Row {redundant.argmax()} of the basis is a combination of the rows before it on "
                "this grid. Drop it."
            )
        without_holes = np.unique(np.r_[0, levels], return_inverse=True)[1][1:]
        return MatrixTransform((span * np.sign(fresh)).T, without_holes)
