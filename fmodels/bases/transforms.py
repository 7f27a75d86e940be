"""Linear maps between the grid and the coefficients, y* = y Phi' and y = y* Phi.

Phi is K x T with orthonormal rows. Arrays hold one function a row; images are flattened.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmodels.data.registry import storable


class Transform(ABC):
    """A basis laid on a grid.

    Attributes:
        levels: For each coefficient, the group that shares its shrinkage. Level 0 holds the
            overall shape, which is never shrunk.
    """

    levels: np.ndarray

    @abstractmethod
    def forward(self, values: np.ndarray) -> np.ndarray:
        """Coefficients (n, K) of values (n, T)."""

    @abstractmethod
    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Values (n, T) of coefficients (n, K)."""

    @abstractmethod
    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        """sum_k Phi_kt^2 weights_k, which carries independent variances to the grid."""

    def on_points(self, precisions: np.ndarray) -> np.ndarray:
        """The diagonal of the precision on the grid, from the coefficients' own."""
        return self.inverse_squared(precisions)

    def at_points(self, indicators: np.ndarray) -> np.ndarray:
        """The basis functions' values (n, K) at the point that each row (n, T) marks with a 1."""
        return self.forward(indicators)


@storable
@dataclass(frozen=True, eq=False)
class MatrixTransform(Transform):
    """Phi held as a dense or sparse matrix."""

    matrix: Any
    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values @ self.matrix.T

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients @ self.matrix

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        return weights @ (self.matrix * self.matrix)


@storable
@dataclass(frozen=True, eq=False)
class TensorTransform(Transform):
    """Products of one basis down an image's rows and another across its columns.

    A volume is an image whose rows are its slices, so that `across` is itself such a product.
    """

    down: Transform
    across: Transform
    shape: tuple[int, int]
    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._both("forward", values, self.shape)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return self._both("inverse", coefficients, self._sizes)

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        return self._both("inverse_squared", weights, self._sizes)

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.down.levels), len(self.across.levels)

    def _both(self, method: str, flat: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        images = flat.reshape(len(flat), *shape)
        for transform in (self.across, self.down):
            lines = getattr(transform, method)(images.reshape(-1, images.shape[2]))
            images = lines.reshape(*images.shape[:2], -1).swapaxes(1, 2)
        return images.reshape(len(flat), -1)


@storable
@dataclass(frozen=True, eq=False)
class CompressedTransform(Transform):
    """Some of another transform's coefficients. The rest count as zero."""

    full: Transform
    kept: np.ndarray
    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.full.forward(values)[:, self.kept]

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return self.full.inverse(self._padded(coefficients))

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        return self.full.inverse_squared(self._padded(weights))

    def _padded(self, coefficients: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(coefficients), len(self.full.levels)), coefficients.dtype)
        padded[:, self.kept] = coefficients
        return padded


def octaves(size: int, unshrunk: int) -> np.ndarray:
    """Levels for functions in order of roughness: the first few, then groups that double.

    >>> octaves(10, unshrunk=2)
    array([0, 0, 1, 1, 2, 2, 2, 2, 3, 3])
    """
    return np.ceil(np.log2(np.maximum(np.arange(1, size + 1) / unshrunk, 1))).astype(int)


def with_fixed_signs(rows: np.ndarray) -> np.ndarray:
    """Settle the arbitrary sign of eigenvectors, one a row."""
    probe = np.exp(np.linspace(0, 1, rows.shape[1]))
    return rows * np.where(rows @ probe < 0, -1, 1)[:, None]
