"""The largest statistic in each view, for the data and for resampled designs.

The statistic is the squared length of the curves along the term's directions, over its variance. A
resample gives each unit's directions a random sign, takes the other terms out of them, and scales
them to length 1 again (De Santis and others 2025). With few units the
directions are drawn at random instead, which is exact for normal errors of one variance.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from fmodels.inference.units import ENOUGH, Units
from fmodels.inference.views import View, views
from fmodels.likelihood.learned.replicates import quotient
from fmodels.results.domains import blocks


class Scan(NamedTuple):
    """One view's evidence at each of its places, and the largest in each resample.

    Both are in standard deviations of that largest, and shifted by the view's weight.
    """

    name: str
    places: np.ndarray
    reach: int | None
    evidence: np.ndarray
    largest: np.ndarray


def flips_signs(units: Units) -> bool:
    """Signs have power only if no few units carry any direction of the term."""
    heaviest = np.square(units.x).sum(axis=1).max()
    return units.effective >= ENOUGH and heaviest <= 1 / 3


def scan(units: Units, shape: tuple[int, ...], resamples: int, seed: int) -> list[Scan]:
    directions = _directions(units, resamples, np.random.default_rng([seed, 16]))
    return [_scan(view, units, directions) for view in views(units.curves, shape)]


def _directions(units: Units, resamples: int, rng: np.random.Generator) -> np.ndarray:
    """(q, 1 + resamples, m). The first are the data's own."""
    x = units.x
    if flips_signs(units):
        signs = rng.choice([-1.0, 1.0], (resamples, units.owners.max() + 1))
        drawn = signs[:, units.owners, None] * x
    else:
        drawn = rng.normal(size=(resamples, *x.shape))
    drawn = np.concatenate([x[None], drawn])
    lost = units.nuisance.T @ drawn
    values, vectors = np.linalg.eigh(drawn.swapaxes(1, 2) @ drawn - lost.swapaxes(1, 2) @ lost)
    scales = quotient(1.0, np.sqrt(values * (values > 1e-9)))
    return np.ascontiguousarray((drawn @ vectors * scales[:, None]).transpose(2, 0, 1), np.float32)


def _scan(view: View, units: Units, directions: np.ndarray) -> Scan:
    q, count, m = directions.shape
    variance = np.square(view.curves).sum(axis=0)
    if flips_signs(units):  # each unit's own square, as the sandwich estimator takes it
        pool = sparse.csr_array((np.ones(m), (units.owners, np.arange(m))))
        variance = sum(np.square(pool @ (x[:, None] * view.curves)).sum(axis=0) for x in units.x.T)
    variance = variance * (variance > 1e-24 * variance.max())
    curves = (view.curves * quotient(1.0, np.sqrt(variance))).astype(np.float32)
    observed, largest = np.empty(curves.shape[1]), np.zeros(count)
    for part in blocks(curves.shape[1], 4 * count):
        squares = reduce(np.add, (np.square(each @ curves[:, part]) for each in directions))
        observed[part], largest = squares[0], np.maximum(largest, squares.max(axis=1))
    # On the scale of a log p-value, every view's largest has nearly one distribution.
    size = units.effective if flips_signs(units) else m - np.square(units.nuisance).sum()
    bound = max(size / q if flips_signs(units) else 1.0, 1.000001 * largest.max())
    observed, largest = (_surprise(s / bound, q, size) for s in (observed, largest))
    spread = max(largest.std(), 1e-9)
    centre = largest.mean() - spread * np.log(view.weight) * 6**0.5 / np.pi  # a Gumbel's scale
    return Scan(
        view.name,
        view.places,
        view.reach,
        (observed - centre) / spread,
        (largest - centre) / spread,
    )


def _surprise(share: np.ndarray, q: int, size: float) -> np.ndarray:
    """-log P of a share of the total sum of squares, for normal errors."""
    return -np.log(np.maximum(special.betaincc(q / 2, max(size - q, 1) / 2, share), 1e-300))
