"""Filtered views of curves. Real noise is smooth, so a small local effect stands out in one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fmodels.likelihood.learned.replicates import quotient

_RIDGES = (0.3, 0.01, 3e-4)  # as shares of the mean eigenvalue of the curves' correlation
_FEW_POINTS = 2000  # up to which a view is taken at every point, however wide it is


class View(NamedTuple):
    """The filtered curves (m, places) at the flat indices `places`.

    `reach` is how many points to each side a value depends on, or None if it depends on all.
    `weight` shares out the test's level. The raw curves get most, so that searching the other
    views costs little where they do not help.
    """

    name: str
    curves: np.ndarray
    places: np.ndarray
    reach: int | None
    weight: float


def views(curves: np.ndarray, shape: tuple[int, ...]) -> Iterator[View]:
    """The raw curves come first. No view changes if some curves change their signs."""
    places = np.arange(curves.shape[1])
    yield View("the curves themselves", curves, places, 0, 1.0)
    scaled = curves * quotient(1.0, np.linalg.norm(curves, axis=0))
    yield View(
        "the whole curve's average", scaled.mean(axis=1, keepdims=True), places[:1], max(shape), 0.3
    )
    before = curves
    for reach, smooth, places in _smooths(curves, shape, max(shape) // 2):
        yield View(f"a smooth over {2 * reach + 1} points", smooth[:, places], places, reach, 0.3)
        detail = (before - smooth)[:, places]
        yield View(f"the detail within {2 * reach + 1} points", detail, places, reach, 0.07)
        before = smooth
    for whitened in _whitened(scaled):
        yield View("the whitened curves", whitened, np.arange(curves.shape[1]), None, 0.05)
        for _, smooth, places in _smooths(whitened, shape, max(shape) // 4):
            yield View("a smooth of the whitened curves", smooth[:, places], places, None, 0.05)


def _smooths(
    curves: np.ndarray, shape: tuple[int, ...], widest: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Triangular smooths at doubling reaches, each with the places at which it is worth taking."""
    images, reach = curves.reshape(len(curves), *shape), 2
    indices = np.arange(curves.shape[1]).reshape(shape)
    while reach <= max(widest, 2):
        window = (1, *[reach + 1] * len(shape))
        smooth = ndimage.uniform_filter(ndimage.uniform_filter(images, window), window)
        stride = max(reach // (8 if indices.size <= _FEW_POINTS else 2), 1)
        places = indices[(slice(None, None, stride),) * len(shape)].ravel()
        yield reach, smooth.reshape(curves.shape), places
        reach *= 2


def _whitened(scaled: np.ndarray) -> Iterator[np.ndarray]:
    """The curves times the inverse of their own correlation plus a ridge."""
    left, sizes, right = np.linalg.svd(scaled, full_matrices=False)
    typical = max(np.square(sizes).mean(), 1e-300)
    for ridge in _RIDGES:
        yield left * (sizes / (sizes**2 + ridge * typical)) @ right
