"""The predictive density of one curve, coefficient by coefficient."""

import numpy as np
from scipy import special

from fmodels.models.classifier.kernels.estimates import Forecast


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
