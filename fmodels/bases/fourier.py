"""The real Fourier basis, by FFT."""

from dataclasses import dataclass

import numpy as np
from numpy import fft

from fmodels.bases.base import Basis
from fmodels.bases.transforms import Transform, octaves
from fmodels.data.registry import storable


@storable
@dataclass(frozen=True)
class Fourier(Basis):
    """Sines and cosines, for periodic curves: it joins a curve's two ends."""

    energy: float | None = None
    assumes_even_grid = True

    def _along(self, axis: np.ndarray) -> Transform:
        frequency = (np.arange(len(axis)) + 1) // 2
        return FourierTransform(octaves(frequency[-1] + 1, unshrunk=2)[frequency])


@storable
@dataclass(frozen=True, eq=False)
class FourierTransform(Transform):
    """The constant, then a cosine and a sine for each frequency. The last sine may not exist."""

    levels: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(values, norm="ortho") * self._gain
        coefficients = np.empty(values.shape)
        coefficients[:, 0] = spectrum[:, 0].real
        coefficients[:, 1::2] = spectrum[:, 1:].real
        coefficients[:, 2::2] = -spectrum[:, 1 : self._pairs + 1].imag
        return coefficients

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        spectrum = np.column_stack([coefficients[:, 0], coefficients[:, 1::2]]).astype(complex)
        spectrum[:, 1 : self._pairs + 1] -= 1j * coefficients[:, 2::2]
        return fft.irfft(spectrum / self._gain, len(self.levels), norm="ortho")

    def inverse_squared(self, weights: np.ndarray) -> np.ndarray:
        # 2 cos^2 x = 1 + cos 2x and 2 sin^2 x = 1 - cos 2x: a constant, plus doubled frequencies.
        size, pairs = len(self.levels), self._pairs
        doubled = np.zeros(weights.shape)
        doubled[:, 2::2] = weights[:, 1 : 2 * pairs : 2] - weights[:, 2::2]
        return (weights.sum(axis=1, keepdims=True) + fft.fft(doubled).real) / size

    @property
    def _pairs(self) -> int:
        return (len(self.levels) - 1) // 2

    @property
    def _gain(self) -> np.ndarray:
        gain = np.ones(len(self.levels) // 2 + 1)
        gain[1 : self._pairs + 1] = np.sqrt(2)
        return gain
