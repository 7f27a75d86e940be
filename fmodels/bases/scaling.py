"""Even out the noise along the grid before a transform, where the basis cannot follow it.

Coarse functions span a quiet stretch and a noisy one alike. Shrinking them would carry the noisy
stretch's error into the quiet one, as at the start of curves that all begin near zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fmodels.bases.rotation import decorrelated
from fmodels.bases.transforms import Transform
from fmodels.data.registry import storable

_SMOOTHING = 1.5  # points
_ROUNDS = 3


@storable
@dataclass(frozen=True, eq=False)
class ScaledTransform(Transform):
    """Another transform, of the values over `scale`. It is not orthonormal on the data's grid."""

    plain: Transform
    scale: np.ndarray
    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.plain.forward(values / self.scale)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return self.plain.inverse(coefficients) * self.scale

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        return self.plain.inverse_squared(weights) * self.scale**2

    def on_points(self, precisions: np.ndarray) -> np.ndarray:
        return self.plain.on_points(precisions) / self.scale**2

    def at_points(self, indicators: np.ndarray) -> np.ndarray:
        return self.plain.at_points(indicators * self.scale)


def adapted(
    transform: Transform, residuals: np.ndarray, dof: float, shape: tuple[int, ...]
) -> Transform:
    """Fit a transform to residual curves (n, T) on a grid of `shape`: scale it, and rotate level 0.

    The scale removes what the pointwise variance has beyond chance and beyond the variance that
    independent coefficients imply. A compressed basis is only rotated.
    """

    def rotated(scale: np.ndarray) -> Transform:
        return decorrelated(transform, transform.forward(residuals / scale), int(dof))

    scale = np.ones(residuals.shape[1])
    if len(transform.levels) < len(scale) or dof < 2 or not residuals.any():
        return rotated(scale)
    for _ in range(_ROUNDS):
        basis, scaled = rotated(scale), residuals / scale
        implied = basis.inverse_squared(np.square(basis.forward(scaled)).sum(axis=0, keepdims=True))
        implied = np.maximum(implied[0], 1e-12 * implied.max())
        excess = np.log(np.maximum(np.square(scaled).sum(axis=0) / implied, 1e-2)) / 2
        excess = ndimage.gaussian_filter(excess.reshape(shape), _SMOOTHING, mode="nearest").ravel()
        excess -= np.median(excess)
        beyond = np.maximum(np.abs(excess) - 1.5 / np.sqrt(2 * dof), 0)
        if beyond.max() < 0.1:
            break
        scale *= np.exp(np.sign(excess) * beyond)
    basis = rotated(scale)
    return basis if np.ptp(scale) == 0 else ScaledTransform(basis, scale, basis.levels)
