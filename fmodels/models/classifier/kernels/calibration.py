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
from fmodels.models.classifier.kernels.pooling import smoothed_targets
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

    The slope is at most 1: calibration never adds certainty.
    """
    n, n_classes = scores.shape
    scores = scores - scores.max(axis=1, keepdims=True)
    unit = max(float(np.median(-scores.min(axis=1))), 1.0)
    targets = smoothed_targets(labels, n_classes)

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
    for rows, inside, held in in_folds(cases, folds):
        estimates = approximate(model, inside, labels[~rows], basis_levels)
        scores[rows] = separately(estimates, held, model.robust)
    return scores


def in_folds(cases: Cases, folds: np.ndarray) -> Iterator[tuple[np.ndarray, Cases, Cases]]:
    """Each fold's rows, the other folds' cases, and its own, whose levels may then be new."""
    for rows in np.unique(folds)[:, None] == folds:
        inside, held = cases.take(~rows), cases.take(rows)
        for levels, trained in zip(held.levels.T, inside.levels.T, strict=True):
            levels[:] = np.where(np.isin(levels, trained), levels, -1 - levels)
        yield rows, inside, held


def splits(
    labels: np.ndarray, levels: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Fold numbers, stratified by class: of whole units, then of each random term's levels."""

    def whole(codes: np.ndarray) -> np.ndarray:
        typical = np.bincount(codes, labels) / np.bincount(codes)
        return np.argsort(np.lexsort([rng.random(len(typical)), typical]))[codes] % FOLDS

    yield (of_units := whole(units))
    for codes in levels.T:
        folds = whole(codes)
        yield folds if codes.any() else of_units
