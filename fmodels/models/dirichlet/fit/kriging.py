"""Extend draws of a Gaussian process from the grid to other points."""

import numpy as np
from scipy.spatial.distance import cdist

from fmodels.models.dirichlet.kernels.correlations import correlation
from fmodels.models.dirichlet.prepare.ranges import eigenbasis


class Kriging:
    """Extend draws of a zero-mean process from the grid to new points, at one range."""

    def __init__(self, kernel: str, points: np.ndarray, new: np.ndarray, length: float) -> None:
        self.values, self.vectors = eigenbasis(kernel, points, length)
        distance = cdist(points, new)
        self.cross = self.vectors.T @ correlation(kernel, distance, length)
        self.same = self.vectors.T @ (distance == 0)
        self.off_grid = distance.min(axis=0) > 0
        left = correlation(kernel, cdist(new, new), length)
        left -= self.cross.T @ (self.cross / self.values[:, None])
        values, vectors = np.linalg.eigh(left)
        self.root = (vectors * np.sqrt(np.maximum(values, 0))).T * self.off_grid

    def carry(self, draws: np.ndarray) -> np.ndarray:
        """The conditional mean at the new points."""
        return draws @ (self.vectors @ (self.cross / self.values[:, None]))

    def innovation(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """What the grid leaves unknown of a process of unit variance."""
        return rng.standard_normal((*shape, len(self.root))) @ self.root

    def extend_rough(
        self, rng: np.random.Generator, draws: np.ndarray, scale: np.ndarray, nugget: np.ndarray
    ) -> np.ndarray:
        """Extend draws (D, T) of a process plus white noise, each with its two sds (D, 1)."""
        total, smooth = draws @ self.vectors, scale**2 * self.values
        share = smooth / (smooth + nugget**2)
        part = share * total + np.sqrt(share) * nugget * rng.standard_normal(total.shape)
        white = nugget * self.off_grid * rng.standard_normal((len(draws), len(self.root)))
        carried = (part / self.values) @ self.cross + (total - part) @ self.same
        return carried + scale * self.innovation(rng, len(draws)) + white
