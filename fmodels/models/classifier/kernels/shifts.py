"""Features that do not change when a pattern moves along the grid.

Each is a summary of one undecimated wavelet detail, of the curve or of its differences: its
largest value, its smallest, and the share of it above each of some training quantiles.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pywt

from fmodels.data.registry import storable
from fmodels.likelihood.arrays import blocks

_WAVELETS = ("haar", "db2", "db3")
_SHARES = (np.arange(16) + 0.5) / 16
_SAMPLE = 100_000  # values of a detail behind its quantiles
_CACHED = 16  # pieces this many times smaller than usual stay in the cache


@storable
class Shifts(NamedTuple):
    """The details are those of (curve - level) / unit, and `cuts` (details, 16) their quantiles.

    The features are standardised by their `mean` and `scale` in training.
    """

    level: float
    unit: float
    cuts: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> tuple["Shifts", np.ndarray]:
        """Also the features of these training curves. Labels play no part."""
        level, unit = float(values.mean()), float(values.std())
        count = min(max(_SAMPLE // values[0].size, 8), len(values))
        sample = (values[np.linspace(0, len(values) - 1, count).astype(int)] - level) / unit
        places = (_SHARES * sample.size).astype(int)
        # Just above each quantile, so that rounding cannot move a flat stretch across it.
        cuts = np.array([np.sort(detail, axis=None)[places] for detail in details(sample)]) + 1e-9
        raw = cls(level, unit, cuts, np.zeros(1), np.ones(1)).features(values)
        mean, spread = raw.mean(axis=0), raw.std(axis=0)
        scale = np.hypot(spread, max(0.05 * float(np.median(spread)), 1e-6))
        return cls(level, unit, cuts, mean, scale), (raw - mean) / scale

    def features(self, values: np.ndarray) -> np.ndarray:
        """(n, details x 18)."""
        found = np.empty((len(values), len(self.cuts), 2 + len(_SHARES)))
        for part in blocks(len(values), _CACHED * values[0].size):
            for index, detail in enumerate(details((values[part] - self.level) / self.unit)):
                ordered, out = np.sort(detail, axis=1), found[part, index]
                out[:, 0], out[:, 1] = ordered[:, -1], ordered[:, 0]
                out[:, 2:] = [row.searchsorted(self.cuts[index], "right") for row in ordered]
        found[..., 2:] = 1 - found[..., 2:] / values[0].size
        return (found.reshape(len(values), -1) - self.mean) / self.scale

    def on_points(self, values: np.ndarray, weights: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Each point's share of the sum of `weights * (features - origin)`, (n, T).

        An extreme counts where it lies. A share above a cut is already a mean over the points.
        """
        rows, size = np.arange(len(values)), values[0].size
        weights = (weights / self.scale).reshape(len(rows), len(self.cuts), -1)
        centres = (self.mean + self.scale * origin).reshape(weights.shape)
        shares = np.zeros((len(rows), size))
        for index, detail in enumerate(details((values - self.level) / self.unit)):
            weight, centre = weights[:, index], centres[:, index]
            for k, at in enumerate((detail.argmax(axis=1), detail.argmin(axis=1))):
                shares[rows, at] += weight[:, k] * (detail[rows, at] - centre[:, k])
            steps = np.column_stack([-(weight * centre)[:, 2:].sum(axis=1), weight[:, 2:]])
            passed = self.cuts[index].searchsorted(detail)
            shares += steps.cumsum(axis=1)[rows[:, None], passed] / size
        return shares


def details(values: np.ndarray) -> Iterator[np.ndarray]:
    """Every scale of every wavelet, each (n, T). An image is filtered along each axis in turn."""
    for axis in range(1, values.ndim):
        size = values.shape[axis]
        differences = np.diff(values, axis=axis, prepend=values.take([0], axis))
        for name in _WAVELETS:
            wavelet = pywt.Wavelet(name)
            for smooth in (values, differences):
                for scale in range(max(size.bit_length() - 1, 1)):
                    taps = _shifted(smooth, axis, wavelet.dec_len, 2**scale)
                    yield np.tensordot(wavelet.dec_hi, taps, 1).reshape(len(values), -1)
                    smooth = np.tensordot(wavelet.dec_lo, taps, 1)


def _shifted(values: np.ndarray, axis: int, count: int, step: int) -> np.ndarray:
    """`count` copies, `step` apart and centred on each point. The ends are mirrored."""
    size = values.shape[axis]
    places = (np.arange(size + (count - 1) * step) - (count - 1) * step // 2) % (2 * size)
    padded = values.take(np.minimum(places, 2 * size - 1 - places), axis)
    before = (slice(None),) * axis
    return np.stack([padded[(*before, slice(k * step, k * step + size))] for k in range(count)])
