"""Each grid point's share of a curve's log likelihood ratio."""

import numpy as np

from fmodels.bases import Transform
from fmodels.models.classifier.kernels.densities import log_density
from fmodels.models.classifier.kernels.estimates import Forecast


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
