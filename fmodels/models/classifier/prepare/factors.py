"""Scores that many coefficients share, such as a spectrum's overall intensity.

They break the model's assumption that coefficients are independent. Given the scores f, they are
much nearer to it, so the classifier uses P(class | y) proportional to p(y | f, class) P(class | f).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from fmodels.bases import PCA, Basis
from fmodels.data import Curves, DataWarning, InputError
from fmodels.data.errors import silencing
from fmodels.data.registry import storable


@storable
class SharedFactors(NamedTuple):
    """A curve's scores are `weights` (factors, T) times its deviation from `mean`."""

    mean: np.ndarray
    weights: np.ndarray

    def attach(self, curves: Curves) -> Curves:
        """The curves with their scores among the covariates."""
        if not len(self.weights):
            return curves
        scores = self.weights @ (curves.values.reshape(len(curves), -1) - self.mean).T
        columns = dict(zip(factor_names(len(scores)), scores, strict=True))
        return replace(curves, covariates=curves.covariates.assign(**columns))


def factor_names(count: int) -> list[str]:
    return [f"latent_{index + 1}" for index in range(count)]


def shared_factors(curves: Curves, basis: Basis, count: int) -> SharedFactors:
    """The leading principal components of the standardised coefficients. Labels play no part."""
    values = curves.values.reshape(len(curves), -1)
    mean = values.mean(axis=0)
    if not count:
        return SharedFactors(mean, np.empty((0, len(mean))))
    if isinstance(basis, PCA):
        raise InputError("Principal components share no factors. Use factors=0 or another basis.")
    with silencing(DataWarning):  # the fit gives it
        transform = basis.build(values - mean.mean(), curves.axes)
    coefficients = transform.forward(values - mean)
    spread = coefficients.std(axis=0)
    varies = spread > 1e-8 * spread.max()
    if count > min(len(values), varies.sum()) // 2:
        raise InputError(
            f"factors={count} is over half of the {len(values)} curves, or of the {varies.sum()} "
            "coefficients that vary. Use fewer."
        )
    unit = np.divide(1, spread, np.zeros_like(spread), where=varies)
    _, singular, axes = randomized_svd(coefficients * unit, count, random_state=0)
    return SharedFactors(
        mean, transform.inverse(axes * unit * len(values) ** 0.5 / singular[:, None])
    )
