"""Correlation functions, their eigenbases at a ladder of ranges, and kriging.

The range takes one of a few dozen values, evenly spaced on the log scale. Each has its own exact
eigenbasis, found once, so no sweep factorises a matrix as large as the grid.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

KERNELS = {
    "squared_exponential": lambda d, xp: xp.exp(-(d**2) / 2),
    "matern12": lambda d, xp: xp.exp(-d),
    "matern32": lambda d, xp: (1 + 3**0.5 * d) * xp.exp(-(3**0.5) * d),
    "matern52": lambda d, xp: (1 + 5**0.5 * d + 5 * d**2 / 3) * xp.exp(-(5**0.5) * d),
}
JITTER = 1e-6  # on the diagonal of every correlation matrix, as a smooth kernel's is singular
_LADDER_ENTRIES = 4e7


class Ladder(NamedTuple):
    """L ranges, and at each the correlation matrix's eigenvalues (L, T) and vectors (L, T, T)."""

    ranges: Any
    eigenvalues: Any
    basis: Any


def correlation(kernel: str, distance: Any, length: Any, xp: Any = np) -> Any:
    """R(d / range), with the jitter where d is 0. `xp` is the array module."""
    return KERNELS[kernel](distance / length, xp) + JITTER * (distance == 0)


def eigenbasis(kernel: str, points: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    matrix = correlation(kernel, cdist(points, points), length)
    values, vectors = np.linalg.eigh(np.where(matrix < 1e-30, 0, matrix))  # denormals are slow
    return np.maximum(values, JITTER), vectors


def rungs(points: np.ndarray, limits: Any) -> np.ndarray:
    """The possible ranges: by default, from the grid's spacing to twice its extent."""
    if limits is None:
        distance = cdist(points, points)
        spacing = np.median(np.partition(distance, 1, axis=1)[:, 1])
        limits = (spacing, 2 * distance.max())
    low, high = np.broadcast_to(limits, 2)
    count = int(np.clip(_LADDER_ENTRIES / len(points) ** 2, 8, 32))
    return np.geomspace(low, high, count if low < high else 1)


def ladder(kernel: str, points: np.ndarray, limits: Any, stride: int = 1) -> Ladder:
    """The eigenbases at every `stride`-th rung, counted from the top."""
    ranges = rungs(points, limits)[::-stride][::-1]
    values, vectors = zip(*(eigenbasis(kernel, points, length) for length in ranges), strict=True)
    return Ladder(ranges, np.stack(values), np.stack(vectors))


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
