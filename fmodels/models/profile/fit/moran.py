"""Moran's I of regression residuals, with its exact mean and variance under independence."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special


class Test(NamedTuple):
    """A test's statistic and its two-sided p-value."""

    statistic: float
    pvalue: float


def morans_i(residuals: np.ndarray, adjacency: sparse.csr_array) -> np.ndarray:
    """I for each column of least-squares residuals. A column without spread gets 0."""
    squares = np.square(residuals).sum(axis=0)
    products = (residuals * (adjacency @ residuals)).sum(axis=0) * len(residuals) / adjacency.sum()
    return np.divide(products, squares, out=np.zeros_like(squares), where=squares > 0)


def moran_test(residuals: np.ndarray, x: np.ndarray, adjacency: sparse.csr_array) -> Test:
    """Compare one column's I with a normal distribution of Cliff and Ord's moments."""
    n, p = x.shape
    basis = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
    scaled = adjacency * (n / adjacency.sum())
    lagged = scaled @ basis
    inner = basis.T @ lagged
    trace = -inner.trace()
    square = (scaled * scaled).sum() - 2 * np.square(lagged).sum() + np.square(inner).sum()
    mean = trace / (n - p)
    variance = (2 * square + trace**2) / ((n - p) * (n - p + 2)) - mean**2
    statistic = float(morans_i(residuals[:, None], adjacency)[0])
    return Test(statistic, float(2 * special.ndtr(-abs(statistic - mean) / np.sqrt(variance))))
