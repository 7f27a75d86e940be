"""What keeps a mixture of single readings from chasing detail that they cannot support."""

import numpy as np
import pandas as pd
from scipy import special

from fmodels.models.dirichlet.prepare.layout import Layout

_MOST_PARTS, _LEAST_PART = 4, 5  # clusters in a cell, and readings for each
_LENT = 3  # the degrees of freedom that a cell takes from its level
_FLOOR, _UNKNOWN = 1e-4, 0.1  # variances: the least, and that where no cell has two readings


def cells(layout: Layout) -> np.ndarray:
    """A number for each reading's group and level."""
    return layout.groups.codes * layout.domain.size + np.asarray(layout.level)


def representatives(layout: Layout, most: int | None) -> np.ndarray:
    """The positions of about `most` readings: evenly spaced quantiles of each crowded cell."""
    cell = cells(layout)
    if most is None or len(cell) <= most:
        return np.arange(len(cell))
    sizes = np.bincount(cell)
    caps = np.arange(_LEAST_PART, max(sizes.max(), _LEAST_PART) + 1)
    totals = np.array([np.minimum(sizes, cap).sum() for cap in caps])
    kept = np.minimum(sizes, caps[np.count_nonzero(totals[1:] <= most)])
    order, starts = np.lexsort([layout.values, cell]), np.cumsum(sizes) - sizes
    ranks = [
        start + ((np.arange(k) + 0.5) * size / k).astype(int)
        for start, size, k in zip(starts, sizes, kept, strict=True)
        if k
    ]
    return np.sort(order[np.concatenate(ranks)])


def pilot_noise(layout: Layout) -> np.ndarray:
    """Each cell's variance within its clear clusters, (U, M)."""
    squares, dof = np.zeros((2, len(layout.groups.names), layout.domain.size))
    for cell, values in pd.Series(layout.values).groupby(cells(layout)):
        parts = _clear_clusters(np.sort(values))
        squares.flat[cell], dof.flat[cell] = sum(map(_squares, parts)), len(values) - len(parts)
    if not len(known := np.flatnonzero(dof.sum(axis=0))):
        return np.full(dof.shape, _UNKNOWN)
    pooled = squares.sum(axis=0)[known] / dof.sum(axis=0)[known]
    pooled = np.interp(np.arange(dof.shape[1]), known, pooled)
    return np.maximum((squares + _LENT * pooled) / (dof + _LENT), _FLOOR)


def inverse_gamma(median: float, doubt: float) -> tuple[float, float]:
    """The shape and scale for a variance whose root has this median, and this sd of its log."""
    shapes = np.geomspace(1e-2, 1e9, 2000)
    shape = float(np.interp(-4 * doubt**2, -special.polygamma(1, shapes), shapes))
    return shape, median**2 * float(special.gammaincinv(shape, 0.5))


def _clear_clusters(ordered: np.ndarray) -> list[np.ndarray]:
    """Cut again and again, and keep the best classification likelihood, less BIC's penalty."""
    n, ways = len(ordered), [[ordered]]
    while len(parts := ways[-1]) < min(_MOST_PARTS, n // _LEAST_PART):
        gains = [_gains(part) for part in parts]
        k = int(np.argmax([gain.max(initial=-1) for gain in gains]))
        ways.append([*parts[:k], *np.split(parts[k], [gains[k].argmax() + 1]), *parts[k + 1 :]])

    def cost(parts: list[np.ndarray]) -> float:
        sizes, variance = np.array(list(map(len, parts))), sum(map(_squares, parts)) / n
        return n / 2 * np.log(variance + _FLOOR) - sizes @ np.log(sizes) + len(parts) * np.log(n)

    return min(ways, key=cost)


def _gains(ordered: np.ndarray) -> np.ndarray:
    """What a cut after each value takes from the sum of squares."""
    n, below = len(ordered), np.arange(1, len(ordered))
    return np.cumsum(ordered - ordered.mean())[:-1] ** 2 * n / (below * (n - below))


def _squares(values: np.ndarray) -> float:
    return len(values) * float(values.var())
