"""What every basis shares: images and volumes as tensor products, and compression."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from fmodels.bases.compression import shared_coefficients
from fmodels.bases.transforms import (
    CompressedTransform,
    MatrixTransform,
    TensorTransform,
    Transform,
)
from fmodels.data.errors import check_share, warn
from fmodels.data.grids import is_even
from fmodels.data.registry import storable


class Basis:
    """A choice of basis, not yet laid on a grid.

    Attributes:
        energy: If given, keep only enough coefficients for this share of every curve's energy.
    """

    energy: float | None
    assumes_even_grid: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.energy is not None:
            check_share("energy", self.energy, allow_one=True)

    def build(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        """The transform for complete curves `values`, of shape (n, T), on the grid `axes`."""
        if self.assumes_even_grid and not all(map(is_even, axes)):
            warn(
                f"The grid is uneven, and {type(self).__name__} treats its points as evenly "
                "spaced. That is fine if the spacing changes slowly; otherwise use Spline()."
            )
        transform = self._lossless(values, axes)
        if self.energy is None:
            return transform
        kept = shared_coefficients(transform.forward(values), self.energy)
        return CompressedTransform(transform, kept, transform.levels[kept])

    def _lossless(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        across, size = self._along(axes[-1]), len(axes[-1])
        for axis in axes[-2::-1]:
            down = self._along(axis)
            levels = np.add.outer(down.levels, across.levels).ravel()
            across, size = (
                TensorTransform(down, across, (len(axis), size), levels),
                size * len(axis),
            )
        return across

    def _along(self, axis: np.ndarray) -> Transform:
        raise NotImplementedError


@storable
@dataclass(frozen=True)
class Identity(Basis):
    """No transform: each grid point is modelled alone."""

    energy: float | None = None

    def _lossless(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        size = values.shape[1]
        return MatrixTransform(sparse.eye_array(size, format="csr"), np.ones(size, dtype=int))
