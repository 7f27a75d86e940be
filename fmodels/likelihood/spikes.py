"""Find short stretches of wild values on the grid, and mend them.

A spike is local on the grid, but spreads over many basis coefficients, and heavy tails for each
of those do not remove it. So it is dealt with before any transform. A value starts a spike if it
lies far from a median regression, and as far from the rest of its own curve nearby.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from fmodels.data.registry import storable
from fmodels.likelihood.arrays import blocks

_START, _EDGE = 6.0, 3.0  # robust sds at which a spike starts, and to which it extends
_WINDOW = 0.25  # of an axis: a spike is under half of this long
_LEAST_POINTS = 16
_LEAST_CURVES = 5  # in a level, for its median to be trusted
_ROUNDS = 25

Term = tuple[np.ndarray, np.ndarray]  # a random term's level and multiplier for each curve


@storable
class Spikes(NamedTuple):
    """Each wild value's curve and point, what replaces it, and what it had beyond that."""

    rows: np.ndarray
    points: np.ndarray
    mended: np.ndarray
    excess: np.ndarray

    def removed_from(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), -1).copy()
        flat[self.rows, self.points] = self.mended
        return flat.reshape(values.shape)

    @property
    def notes(self) -> list[str]:
        if not len(self.rows):
            return []
        return [
            f"{len(self.rows)} values in {len(set(self.rows))} curves were taken for spikes, and "
            "replaced from the rest of their curves."
        ]


@storable
class Screen(NamedTuple):
    """What ordinary curves look like, point by point.

    Attributes:
        fixed, random: The median regression's effects (p, T), and each random term's (levels, T).
        scale: The residuals' robust sd.
        start: How many of those start a spike. It is higher where few curves gave the scale.
    """

    fixed: np.ndarray
    random: list[np.ndarray]
    scale: np.ndarray
    start: float
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, values: np.ndarray, x: np.ndarray, terms: Sequence[Term], shape: tuple[int, ...]
    ) -> "Screen":
        """From complete curves (n, T) and their design."""
        parts = blocks(values.shape[1], len(x) + x.shape[1] ** 2)
        fixed = np.hstack([_median_regression(x, values[:, part]) for part in parts])
        residuals, random = values - x @ fixed, []
        # The scale keeps the random effects, so that it serves a new level too. The p smallest
        # residuals are those that the regression passes through.
        sizes = np.sort(np.abs(residuals), axis=0)[min(x.shape[1], len(x) - 1) :]
        scale = np.median(sizes, axis=0) / special.ndtri(0.75)
        # Where most curves agree exactly, as on a blank margin, the others are not all spikes.
        tied = sizes[len(sizes) // 4] <= 1e-3 * np.sqrt(np.mean(sizes**2, axis=0))
        tied &= (np.diff(np.sort(values, axis=0), axis=0) == 0).mean(axis=0) > 0.2
        scale = np.where(tied, np.maximum(scale, np.sqrt(np.mean(sizes**2, axis=0))), scale)
        nearby = ndimage.uniform_filter(scale.reshape(shape), 5, mode="nearest").ravel()
        scale = np.maximum(np.maximum(scale, nearby), max(0.1 * scale.mean(), 1e-300))
        for levels, z in terms:
            random.append(np.zeros((levels.max() + 1, len(scale))))
            for level in np.flatnonzero(np.bincount(levels, z != 0) >= _LEAST_CURVES):
                rows = (levels == level) & (z != 0)
                random[-1][level] = _median_regression(z[rows, None], residuals[rows])[0]
            residuals = residuals - z[:, None] * random[-1][levels]
        start = max(_START, -special.stdtrit(0.37 * len(sizes) + 2, 1e-5))  # a median's efficiency
        return cls(fixed, random, scale, float(start), shape)

    def residuals(self, values: np.ndarray, x: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
        """In robust sds. A negative level is a new one."""
        residuals = values - x @ self.fixed
        for (levels, z), effects in zip(terms, self.random, strict=True):
            residuals -= (z * (levels >= 0))[:, None] * effects[np.maximum(levels, 0)]
        return residuals / self.scale

    def spikes(self, values: np.ndarray, residuals: np.ndarray) -> Spikes:
        """Mend each by carrying the residuals across it. A gap, as NaN, is never a spike."""
        wild, mended = np.zeros(values.shape, bool), np.nan_to_num(residuals)
        suspects = np.flatnonzero(np.abs(mended).max(axis=1) > self.start)
        for row in suspects if values.shape[1] >= _LEAST_POINTS else ():
            own = mended[row].reshape(self.shape)
            usual = _running_median(own)
            # A curve that is rough all along is left to the heavy tails.
            roughness = max(np.median(np.abs(own - usual)) / special.ndtri(0.75), 1.0)
            size = np.minimum(np.abs(own), np.abs(own - usual)) / roughness
            found = ndimage.binary_propagation(size > self.start, mask=size > _EDGE)
            wild[row] = found.ravel() & ~np.isnan(values[row])
            calm = np.where(found, usual, own) * self.scale.reshape(self.shape)
            mended[row] = _running_median(calm, 11).ravel()
        excess = (residuals * self.scale - mended)[wild]
        rows, points = np.nonzero(wild)
        return Spikes(rows, points, values[wild] - excess, excess)


def _running_median(values: np.ndarray, width: int | None = None) -> np.ndarray:
    """Along each axis in turn, which is far quicker for an image than a square window."""
    for axis, length in enumerate(values.shape):
        window = width or 2 * max(int(_WINDOW * length / 2), 2) + 1
        values = np.apply_along_axis(ndimage.median_filter, axis, values, window, mode="mirror")
    return values


def _median_regression(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Least absolute deviations for each column of y, by reweighted least squares."""
    n, p = x.shape
    pairs, b = (x[:, :, None] * x[:, None]).reshape(n, -1), np.linalg.pinv(x) @ y
    for _ in range(_ROUNDS):
        residuals = y - x @ b
        floor = np.maximum(0.01 * np.median(np.abs(residuals), axis=0), 1e-100)
        weight = np.maximum(floor / np.maximum(np.abs(residuals), floor), 1e-9)
        precision = (weight.T @ pairs).reshape(-1, p, p)
        precision += 1e-12 * precision * np.eye(p)
        b = b + np.linalg.solve(precision, ((weight * residuals).T @ x)[..., None])[..., 0].T
    return b
