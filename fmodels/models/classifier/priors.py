"""Class probabilities before the curve is seen: given, counted, or regressed on covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from fmodels.data import InputError
from fmodels.data.errors import listing
from fmodels.data.formula import build_design
from fmodels.data.registry import storable
from fmodels.data.tables import as_numbers
from fmodels.models.mixed.columns import centre
from fmodels.results.domains import blocks

_PRIOR_SD = 2.5  # of a log odds ratio, for one standard deviation of a covariate
_DRAWS = 500


@storable
class ClassPrior(NamedTuple):
    """Fixed `shares`, or a multinomial regression `formula` with `draws` (draw, column, class)."""

    shares: np.ndarray
    formula: str | None = None
    draws: np.ndarray | None = None

    def log_probabilities(self, table: pd.DataFrame, trained: pd.DataFrame) -> np.ndarray:
        """For each row, (n, C). A regression's probabilities are averaged over its posterior."""
        if self.formula is None or self.draws is None:
            return np.tile(np.log(self.shares), (len(table), 1))
        x = build_design(self.formula, trained).at(table)[0]
        parts = [
            special.logsumexp(special.log_softmax(x[part] @ self.draws, axis=2), axis=0)
            for part in blocks(len(x), self.draws[:, 0].size)
        ]
        return np.vstack(parts) - np.log(len(self.draws))


def is_formula(priors: Any) -> bool:
    return isinstance(priors, str) and "~" in priors


def class_prior(
    priors: Any, classes: np.ndarray, labels: np.ndarray, table: pd.DataFrame
) -> ClassPrior:
    """Read the classifier's `priors` option."""
    shares = np.bincount(labels) / len(labels)
    if priors is None:
        return ClassPrior(shares)
    if is_formula(priors):
        return ClassPrior(shares, priors, _regression(priors, labels, table))
    if isinstance(priors, str):
        if priors != "uniform":
            raise InputError(
                f"Unknown priors {priors!r}. Give 'uniform', probabilities, or a formula: '~ age'."
            )
        return ClassPrior(np.full(len(classes), 1 / len(classes)))
    if isinstance(priors, Mapping | pd.Series):
        if set(priors.keys()) != set(classes):
            raise InputError(
                f"priors names {listing(priors.keys())}, but the classes are {listing(classes)}."
            )
        priors = [priors[name] for name in classes]
    given = as_numbers(priors, "priors")
    if given.shape != classes.shape or not (given > 0).all() or abs(given.sum() - 1) > 1e-3:
        raise InputError(
            f"priors must give each of the classes {listing(classes)} a positive probability, "
            f"and sum to 1, but is {given}."
        )
    return ClassPrior(given / given.sum())


def _regression(formula: str, labels: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Draws from the normal approximation at the posterior's mode, in antithetic pairs."""
    design = build_design(formula, table)
    if design.random:
        raise InputError(f"The priors' formula {formula!r} cannot have random terms.")
    x, mixing, _ = centre(design)
    targets = np.eye(labels.max() + 1)[labels]
    shape, ridge = (x.shape[1], targets.shape[1]), 2 / _PRIOR_SD**2

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = special.log_softmax(x @ flat.reshape(shape), axis=1)
        gradient = (x.T @ (np.exp(log_p) - targets)).ravel() + ridge * flat
        return ridge * flat @ flat / 2 - (targets * log_p).sum(), gradient

    mode = optimize.minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B").x
    p = special.softmax(x @ mode.reshape(shape), axis=1)
    spread = p[:, :, None] * (np.eye(shape[1]) - p[:, None])
    hessian = np.einsum("ia,ib,icd->acbd", x, x, spread, optimize=True).reshape(len(mode), -1)
    root = linalg.cholesky(hessian + ridge * np.eye(len(mode)))
    noise = np.random.default_rng(0).normal(size=(len(mode), _DRAWS // 2))
    steps = linalg.solve_triangular(root, noise).T
    return mixing @ (mode + np.vstack([steps, -steps])).reshape(-1, *shape)
