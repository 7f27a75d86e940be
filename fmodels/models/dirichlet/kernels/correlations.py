"""The correlation functions, and the form in which the samplers hold them."""

from types import ModuleType
from typing import Annotated, NamedTuple

import numpy as np

from fmodels.likelihood.arrays import Tensor

KERNELS = {
    "squared_exponential": lambda d, xp: xp.exp(-(d**2) / 2),
    "matern12": lambda d, xp: xp.exp(-d),
    "matern32": lambda d, xp: (1 + 3**0.5 * d) * xp.exp(-(3**0.5) * d),
    "matern52": lambda d, xp: (1 + 5**0.5 * d + 5 * d**2 / 3) * xp.exp(-(5**0.5) * d),
}
JITTER = 1e-6  # on the diagonal of every correlation matrix, as a smooth kernel's is singular


class Ladder(NamedTuple):
    """L ranges, and at each the correlation matrix's eigenvalues and eigenvectors."""

    ranges: Annotated[Tensor, "L"]
    eigenvalues: Annotated[Tensor, "L T"]
    basis: Annotated[Tensor, "L T T"]


def correlation(
    kernel: str, distance: np.ndarray, length: Tensor | float, xp: ModuleType = np
) -> Tensor:
    """R(d / range), with the jitter where d is 0. `xp` is the array module."""
    return KERNELS[kernel](distance / length, xp) + JITTER * (distance == 0)
