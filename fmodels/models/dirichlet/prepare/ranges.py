"""The kernel's eigenbases at a ladder of ranges.

The range takes one of a few dozen values, evenly spaced on the log scale. Each has its own exact
eigenbasis, found once, so no sweep factorises a matrix as large as the grid.
"""

import numpy as np
from scipy.spatial.distance import cdist

from fmodels.models.dirichlet.kernels.correlations import JITTER, Ladder, correlation
from fmodels.models.dirichlet.prepare.options import NumberOrPair

_LADDER_ENTRIES = 4e7


def eigenbasis(kernel: str, points: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    matrix = correlation(kernel, cdist(points, points), length)
    values, vectors = np.linalg.eigh(np.where(matrix < 1e-30, 0, matrix))  # denormals are slow
    return np.maximum(values, JITTER), vectors


def rungs(points: np.ndarray, limits: NumberOrPair | None) -> np.ndarray:
    """The possible ranges: by default, from the grid's spacing to twice its extent."""
    if limits is None:
        distance = cdist(points, points)
        spacing = np.median(np.partition(distance, 1, axis=1)[:, 1])
        limits = (spacing, 2 * distance.max())
    low, high = np.broadcast_to(np.asarray(limits), 2)
    count = int(np.clip(_LADDER_ENTRIES / len(points) ** 2, 8, 32))
    return np.geomspace(low, high, count if low < high else 1)


def build_ladder(
    kernel: str, points: np.ndarray, limits: NumberOrPair | None, stride: int = 1
) -> Ladder:
    """The eigenbases at every `stride`-th rung, counted from the top."""
    ranges = rungs(points, limits)[::-stride][::-1]
    values, vectors = zip(*(eigenbasis(kernel, points, length) for length in ranges), strict=True)
    return Ladder(ranges, np.stack(values), np.stack(vectors))
