"""Decorrelate the coarsest coefficients.

Fine coefficients are nearly independent, but coarse ones are not: a curve that is high in one place
is usually high everywhere. Treating them as independent makes bands ripple, flare at the ends, and
understate averages over a region by half. Turning them to their principal axes mends all three, and
changes no prior, since level 0 is not shrunk.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmodels.bases.transforms import Transform, with_fixed_signs
from fmodels.data.registry import storable

_LARGEST_BLOCK = 128


@storable
@dataclass(frozen=True, eq=False)
class RotatedTransform(Transform):
    """Another transform, with its level 0 multiplied by the orthogonal matrix `rotation`."""

    plain: Transform
    rotation: np.ndarray
    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._turned(self.plain.forward(values), self.rotation.T)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return self.plain.inverse(self._turned(coefficients, self.rotation))

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        coarse = self.levels == 0
        return self.plain.inverse_squared(weights * ~coarse) + weights[:, coarse] @ self._squares

    @cached_property
    def _squares(self) -> np.ndarray:
        coarse = np.flatnonzero(self.levels == 0)
        return self.inverse(1.0 * (coarse[:, None] == np.arange(len(self.levels)))) ** 2

    def _turned(self, coefficients: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        turned = coefficients.astype(float)
        turned[:, self.levels == 0] = turned[:, self.levels == 0] @ matrix
        return turned


def decorrelated(transform: Transform, residuals: np.ndarray, dof: int) -> Transform:
    """Rotate level 0 to the leading principal axes of `residuals`, which are coefficients."""
    coarse = residuals[:, transform.levels == 0]
    size = coarse.shape[1]
    if dof < 2 or not 1 < size <= _LARGEST_BLOCK:
        return transform
    _, spread, axes = np.linalg.svd(coarse, full_matrices=False)
    # An axis must stand out from the largest that chance gives among those left (Marchenko-Pastur).
    variance, left = spread**2, size - np.arange(len(spread))
    chance = np.cumsum(variance[::-1])[::-1] / left * (1 + np.sqrt(left / dof)) ** 2
    distinct = (variance > chance) & (spread > 1e-6 * spread[0])
    count = min(int(np.cumprod(distinct).sum()), dof // 3)
    if not count:
        return transform
    rotation = np.linalg.qr(with_fixed_signs(axes[:count]).T, mode="complete")[0].T
    return RotatedTransform(transform, with_fixed_signs(rotation), transform.levels)
