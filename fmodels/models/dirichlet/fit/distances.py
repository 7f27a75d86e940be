"""Distances between two curves, and between two distributions on the same atoms."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special, stats

from fmodels.data.errors import InputError, warn_unused
from fmodels.models.dirichlet.prepare.layout import coordinates
from fmodels.results import domains
from fmodels.results.domains import Over

BETWEEN_CURVES = ("d1", "d2", "d3", "lr")
LEAST_LOG_WEIGHT = -700.0  # about the smallest that float64 holds


def check_power(kind: str, r: float) -> None:
    if kind != "lr" and r != 2:
        warn_unused("r=", f"on {kind!r}: it is the power of kind='lr'")


def integrate(kind: str, gap: np.ndarray, lengths: np.ndarray, r: float = 2) -> np.ndarray:
    """A distance from draws of theta_u - theta_v, (D, T), and quadrature weights (T, ...)."""
    if kind != "lr":
        return {"d1": gap**2, "d2": gap > 0, "d3": np.maximum(gap, 0)}[kind] @ lengths
    if not isinstance(r, int | float) or not 1 <= r < np.inf:
        raise InputError(f"r must be a finite number of at least 1, not {r!r}.")
    size = np.abs(gap).max() or 1.0
    return size * (np.abs(gap / size) ** r @ lengths) ** (1 / r)


def expected_integrand(kind: str, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The expectation of what d1, d2 or d3 integrates, where the gap is Normal(mean, sd^2)."""
    if kind == "d1":
        return mean**2 + sd**2
    z = np.divide(mean, sd, out=np.full_like(mean, -np.inf), where=sd > 0)
    return special.ndtr(z) if kind == "d2" else mean * special.ndtr(z) + sd * stats.norm.pdf(z)


def between_weights(kind: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Total variation, or KL(first || second), from log weights (D, K)."""
    if kind == "tv":
        return np.abs(np.exp(first) - np.exp(second)).sum(axis=1) / 2
    ratio = np.maximum(first, LEAST_LOG_WEIGHT) - np.maximum(second, LEAST_LOG_WEIGHT)
    return np.maximum((np.exp(first) * ratio).sum(axis=1), 0)


def region(domain: xr.DataArray, over: Over) -> np.ndarray:
    """The length of the region that each point stands for. An interval may end between points."""
    mask = domains.region_mask(domain, over)
    if domain.ndim > 1:
        return (domains.weights(domain) * mask).ravel()
    x = coordinates(domain)[:, 0]
    if over is None or np.asarray(over).dtype == bool:
        return _overlap(x, x[0], x[-1]) * mask
    low, high = np.array((over.start, over.stop) if isinstance(over, slice) else over, object)
    if domain["t"].dtype.kind == "M":
        low, high = x[mask][[0, -1]]
    return _overlap(x, x[0] if low is None else low, x[-1] if high is None else high)


def windows(domain: xr.DataArray, width: float | None) -> tuple[np.ndarray, xr.DataArray]:
    """Quadrature weights (T, W) of each window that fits, and the domain of their centres."""
    if domain.ndim != 1:
        raise InputError("Windows slide along curves only. For images, use distance(over=...).")
    x = coordinates(domain)[:, 0]
    extent = x[-1] - x[0]
    width = extent / 5 if width is None else width
    if not isinstance(width, int | float | np.number) or not width > 0:
        raise InputError(f"width must be a positive number, not {width!r}.")
    fits = np.minimum(x - x[0], x[-1] - x) >= width / 2 - 1e-9 * extent
    if not fits.any():
        raise InputError(f"No window of width {width:g} fits around a point of the grid.")
    return _overlap(x, x[fits, None] - width / 2, x[fits, None] + width / 2).T, domain[fits]


def _overlap(x: np.ndarray, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """How much of (low, high) is nearest to each point. Over the grid, it is the trapezoid rule."""
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    return np.diff(np.clip(edges, low, high))
