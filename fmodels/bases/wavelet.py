"""Orthonormal wavelets on an interval of any length.

Away from the ends these are PyWavelets' filters. At each end, the filters that would overhang are
replaced by an orthonormal basis of what the others leave uncovered, split so that polynomials stay
in the smooth half. A trend therefore makes no false jump, as it would if the ends were joined.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pywt
from scipy import sparse

from fmodels.bases.base import Basis
from fmodels.bases.transforms import Transform, with_fixed_signs
from fmodels.data.errors import InputError, check_count
from fmodels.data.registry import storable

_COARSEST = 8  # by default, halve until at most this many smooth coefficients remain


@storable
@dataclass(frozen=True)
class Wavelet(Basis):
    """Wavelets, for curves and images with peaks, jumps or other local features.

    Args:
        name: Any orthogonal PyWavelets family: "haar", "db4", "sym8", "coif2" and so on.
        levels: How many times to halve. By default, until at most 8 smooth coefficients remain.
        energy: If given, keep only enough coefficients for this share of every curve's energy.
    """

    name: str = "db4"
    levels: int | None = None
    energy: float | None = None
    assumes_even_grid = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name not in pywt.wavelist(kind="discrete") or not _is_orthonormal(self.name):
            raise InputError(
                f"{self.name!r} is not an orthogonal wavelet. Choose 'haar', 'db1' to 'db38', "
                "'sym2' to 'sym20' or 'coif1' to 'coif17'."
            )
        if self.levels is not None:
            check_count("levels", self.levels)

    def _along(self, axis: np.ndarray) -> Transform:
        most = (len(axis) - 1).bit_length()
        if self.levels is not None and self.levels > most:
            raise InputError(f"{len(axis)} points allow at most {most} levels, not {self.levels}.")
        default = min(most, max(1, ((len(axis) - 1) // _COARSEST).bit_length()))
        return _cascade(self.name, len(axis), self.levels or default)


@storable
@dataclass(frozen=True, eq=False)
class WaveletTransform(Transform):
    """A cascade of sparse orthogonal steps, each splitting the last one's smooth half in two."""

    steps: list[sparse.csr_array]
    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        columns = np.array(values.T, dtype=float, order="C")
        for step in self.steps:
            columns[: step.shape[0]] = step @ columns[: step.shape[0]]
        return columns.T

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        columns = np.array(coefficients.T, dtype=float, order="C")
        for step in reversed(self.steps):
            columns[: step.shape[0]] = step.T @ columns[: step.shape[0]]
        return columns.T

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._squares

    @cached_property
    def _squares(self) -> sparse.csr_array:
        """Phi squared. It is sparse: a point lies under a few functions of each level."""
        matrix = sparse.eye_array(len(self.levels), format="csr")
        for step in self.steps:
            size = step.shape[0]
            matrix = sparse.vstack([step @ matrix[:size], matrix[size:]], format="csr")
        return matrix * matrix


def _is_orthonormal(name: str) -> bool:
    """PyWavelets also calls the discrete Meyer filter orthogonal, which it is only roughly."""
    wavelet = pywt.Wavelet(name)
    return wavelet.orthogonal and abs(np.square(wavelet.rec_lo).sum() - 1) < 1e-8


@lru_cache(maxsize=8)
def _cascade(name: str, size: int, depth: int) -> WaveletTransform:
    wavelet = pywt.Wavelet(name)
    filters = np.array([wavelet.rec_lo, wavelet.rec_hi])
    # Powers of the distance from each end, carried through the cascade to mark what is smooth.
    powers = np.linspace(0, 1, size)[:, None] ** np.arange(wavelet.dec_len // 2 + 1)
    trends = [powers, powers[::-1]]
    steps, levels = [], np.zeros(size, dtype=int)
    for level in range(depth, 0, -1):
        smooth, detail = _split(filters, *trends)
        steps.append(sparse.vstack([smooth, detail], format="csr"))
        levels[smooth.shape[0] : smooth.shape[1]] = level
        trends = [smooth @ trend for trend in trends]
    return WaveletTransform(steps, levels)


def _split(filters: np.ndarray, left: np.ndarray, right: np.ndarray) -> list[sparse.csr_array]:
    """One step's smooth rows and detail rows."""
    size, length = len(left), filters.shape[1]
    margin = length // 2 + 1
    starts = np.arange(margin, size - margin - length + 1, 2)
    if len(starts) < length // 2:  # the two ends overlap: one block of polynomials
        degrees = np.arange((size + 1) // 2)
        higher = np.cos(np.pi * np.outer(np.arange(size) + 0.5, degrees[left.shape[1] :]) / size)
        trends = np.column_stack([left[:, : len(degrees)], higher])
        return [sparse.csr_array(rows) for rows in _separate(np.eye(size), trends)]
    columns = (starts[:, None] + np.arange(length)).ravel()
    pointers = length * np.arange(len(starts) + 1)
    inner = [
        sparse.csr_array((np.tile(taps, len(starts)), columns, pointers), (len(starts), size))
        for taps in filters
    ]
    covered = sparse.vstack(inner, format="csc")
    windows = [np.arange(margin + length - 2), np.arange(starts[-1] + 2, size)]
    ends = []
    for window, trends in zip(windows, (left, right), strict=True):
        part = covered[:, window]
        count = len(window) - (length - 2) // 2
        uncovered = np.linalg.eigh((part.T @ part).toarray())[1][:, :count]
        place = sparse.eye_array(size, format="csr")[window]
        halves = _separate(uncovered, trends[window, : (count + 1) // 2])
        ends.append([sparse.csr_array(rows) @ place for rows in halves])
    return [sparse.vstack(rows, format="csr") for rows in zip(ends[0], inner, ends[1], strict=True)]


def _separate(space: np.ndarray, trends: np.ndarray) -> list[np.ndarray]:
    """Split the span of `space`'s columns into the trends' shadow and the rest, as local rows."""
    rotated = space @ np.linalg.qr(space.T @ trends, mode="complete")[0]
    halves = []
    for half in np.split(rotated, [trends.shape[1]], axis=1):
        # Eigenvectors of position are the most local basis of a subspace, from left to right.
        local = np.linalg.eigh(half.T @ (np.arange(len(half))[:, None] * half))[1]
        halves.append(with_fixed_signs((half @ local).T))
    return halves
