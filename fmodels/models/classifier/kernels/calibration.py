"""Temper the log likelihoods, so that probabilities match the frequencies in held-out curves.

The model takes thousands of coefficients as independent, so it counts evidence many times over.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from fmodels.data.registry import storable
from fmodels.models.classifier.kernels.estimates import Cases
from fmodels.models.classifier.kernels.labelling import separately
from fmodels.models.classifier.kernels.variational import Working, approximate

FOLDS = 5


@storable
class Tempering(NamedTuple):
    """Calibrated log likelihoods are `slope` times the raw ones, plus each class's `offset`.

    `log_loss` is that of the held-out curves, once calibrated.
    """

    slope: float
    offset: np.ndarray
    log_loss: float


def temper(scores: np.ndarray, labels: np.ndarray, log_prior: np.ndarray) -> Tempering:
    """Minimise the log loss, with a standard normal prior on the offsets.

    As in Platt scaling, the targets are smoothed by one curve's worth, which keeps the slope finite
    when the classes separate. The slope is at most 1: calibration never adds certainty.
    """
    n, n_classes = scores.shape
    scores = scores - scores.max(axis=1, keepdims=True)
    unit = max(float(np.median(-scores.min(axis=1))), 1.0)
    targets = (n * np.eye(n_classes)[labels] + 1 / n_classes) / (n + 1)

    def predicted(theta: np.ndarray) -> np.ndarray:
        return special.log_softmax(theta[0] * scores / unit + theta[1:] + log_prior, axis=1)

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = predicted(theta)
        excess = np.exp(log_p) - targets
        gradient = np.r_[(excess * scores).sum() / unit, excess.sum(axis=0) + theta[1:]]
        return theta[1:] @ theta[1:] / 2 - (targets * log_p).sum(), gradient

    bounds = [(1e-3, unit)] + [(None, None)] * n_classes  # a positive slope keeps the ranking
    start = np.r_[1.0, np.zeros(n_classes)]
    theta = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    held_out = -predicted(theta)[np.arange(n), labels].mean()
    return Tempering(float(theta[0] / unit), theta[1:], float(held_out))


def held_out_scores(
    model: Working, cases: Cases, labels: np.ndarray, basis_levels: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Each curve's log likelihoods, from a fit to the other folds."""
    scores = np.empty(cases.x.shape[:2])
    for fold in np.unique(folds):
        inside, held = cases.take(folds != fold), cases.take(folds == fold)
        estimates = approximate(model, inside, labels[folds != fold], basis_levels)
        for levels, trained in zip(held.levels.T, inside.levels.T, strict=True):
            levels[:] = np.where(np.isin(levels, trained), levels, -1 - levels)
        scores[folds == fold] = separately(estimates, held, model.robust)
    return scores


def splits(
    labels: np.ndarray, levels: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Fold numbers: stratified by class, then keeping whole the levels of each random term."""
    order = np.lexsort([rng.random(len(labels)), labels])
    stratified = np.argsort(order) % FOLDS
    yield stratified
    for codes in levels.T:
        count = codes.max() + 1
        typical = np.bincount(codes, labels) / np.bincount(codes)
        ranks = np.argsort(np.lexsort([rng.random(count), typical]))
        yield ranks[codes] % FOLDS if count > 1 else stratified
