"""The predictive density of one curve, coefficient by coefficient, and its share at each point."""

import numpy as np
from scipy import special

from fmodels.bases import Transform
from fmodels.models.classifier.estimates import Forecast


def log_density(
    residuals: np.ndarray, own: np.ndarray, shared: np.ndarray, robust: bool
) -> np.ndarray:
    """The log density of a sum of two normal or two Laplace variables, of these variances.

    For Laplace rates a >= b it is a b (a e^-b|x| - b e^-a|x|) / (2 (a^2 - b^2)), written here so
    that it holds at a = b and far in the tails.
    """
    if not robust:
        variance = own + shared
        return -(residuals**2 / variance + np.log(2 * np.pi * variance)) / 2
    size = np.abs(residuals)
    if not shared.any():
        return -size * np.sqrt(2 / own) - np.log(2 * own) / 2
    b = np.sqrt(2 / np.maximum(own, shared))
    a = np.sqrt(2 / np.maximum(np.minimum(own, shared), 1e-30 * own))
    bend = np.log1p(b * size * special.exprel((b - a) * size))
    return np.log(a * b / (2 * (a + b))) - b * size + bend


def log_likelihoods(forecast: Forecast, robust: bool) -> np.ndarray:
    """log f(curve | class) for each curve alone, (n, C), up to a constant of the curve."""
    terms = log_density(forecast.residuals, forecast.own, forecast.shared, robust)
    return (terms - terms[:, :1]).sum(axis=2)


def pointwise(
    forecast: Forecast, robust: bool, transform: Transform, pair: np.ndarray
) -> np.ndarray:
    """Spread each curve's log likelihood ratio of classes `pair[i]` over the grid, (n, T).

    Write a coefficient's log density as peak - r^2 / 2, where r has the residual's sign. For normal
    errors r is the whitened residual. The ratio is sum_k (r0 - r1)(r0 + r1) / 2 plus that of the
    peaks, and an orthonormal basis keeps that inner product on the grid.
    """
    rows, shared = np.arange(len(pair))[:, None], forecast.shared
    residuals = forecast.residuals[rows, pair]
    own = np.broadcast_to(forecast.own, forecast.residuals.shape)[rows, pair]
    peak = log_density(np.zeros(1), own, shared, robust)
    drop = np.maximum(peak - log_density(residuals, own, shared, robust), 0)
    r1, r0 = (np.sign(residuals) * np.sqrt(2 * drop)).swapaxes(0, 1)
    product = transform.inverse(r0 - r1) * transform.inverse(r0 + r1) / 2
    return product + transform.inverse_squared(peak[:, 0] - peak[:, 1])
