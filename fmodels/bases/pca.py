"""Principal components of the curves themselves."""

from dataclasses import dataclass

import numpy as np

from fmodels.bases.base import Basis
from fmodels.bases.transforms import MatrixTransform, Transform, octaves, with_fixed_signs
from fmodels.data.errors import check_share
from fmodels.data.registry import storable


@storable
@dataclass(frozen=True)
class PCA(Basis):
    """The leading principal components, and the direction of the mean curve that they miss.

    Args:
        fve: The fraction of the variance between curves that the components must explain.
    """

    fve: float = 0.99
    energy = None

    def __post_init__(self) -> None:
        check_share("fve", self.fve, allow_one=True)

    def _lossless(self, values: np.ndarray, axes: tuple[np.ndarray, ...]) -> Transform:
        mean = values.mean(axis=0)
        _, singular, rows = np.linalg.svd(values - mean, full_matrices=False)
        explained = np.cumsum(singular**2)
        rows = rows[: 1 + np.searchsorted(explained, (self.fve - 1e-12) * explained[-1])]
        levels = 1 + octaves(len(rows), unshrunk=4)
        missed = mean - (rows @ mean) @ rows
        if np.linalg.norm(missed) > 1e-8 * np.linalg.norm(mean):
            rows, levels = np.vstack([missed / np.linalg.norm(missed), rows]), np.r_[0, levels]
        return MatrixTransform(with_fixed_signs(rows), levels)
