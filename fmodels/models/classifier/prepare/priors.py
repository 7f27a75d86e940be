"""Class probabilities before the curve is seen: given, counted, or regressed on covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, optimize, special

from fmodels.data import InputError
from fmodels.data.errors import listing
from fmodels.data.formula import build_design, parse
from fmodels.data.registry import storable
from fmodels.data.tables import as_numbers
from fmodels.likelihood.arrays import blocks
from fmodels.models.mixed.prepare.columns import centre

_PRIOR_SD = 2.5  # of a log odds ratio, for one standard deviation of a covariate
_DRAWS = 500


Priors: TypeAlias = str | Mapping[Any, float] | ArrayLike | None


@storable
class ClassPrior(NamedTuple):
    """The training shares or a multinomial regression, tilted to the shares that were given.

    Attributes:
        counts: The training curves of each class.
        shares: The share of each class among the curves to come.
        draws: The coefficients of `formula`, (draw, column, class).
    """

    counts: np.ndarray
    shares: np.ndarray
    formula: str | None = None
    draws: np.ndarray | None = None

    def log_probabilities(
        self, table: pd.DataFrame, trained: pd.DataFrame, shares: np.ndarray | None = None
    ) -> np.ndarray:
        """For each row of `table`, (n, C). Each row's own `shares` may replace the usual ones."""
        shares = self.shares if shares is None else shares
        if self.formula is None or self.draws is None:
            return np.log(shares) + np.zeros((len(table), 1))
        x = build_design(self.formula, trained).at(table)[0]
        tilted = _averaged(x, self.draws) + np.log(shares / self.counts)
        return special.log_softmax(tilted, axis=1)

    def held_out(self, trained: pd.DataFrame, labels: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """For each training curve, untilted, with any regression fitted to the other folds."""
        log_prior = np.tile(np.log(self.counts / len(labels)), (len(labels), 1))
        if self.formula is not None:
            x = centre(build_design(self.formula, trained)).matrix
            for held in np.unique(folds)[:, None] == folds:
                draws = _regression(x[~held], labels[~held], len(self.counts))
                # Undo the fold's own shares, which lean away from the curves that it left out.
                counts = np.bincount(labels[~held], minlength=len(self.counts))
                log_prior[held] += _averaged(x[held], draws) - np.log(counts + 0.5)
        return special.log_softmax(log_prior, axis=1)


def is_formula(priors: Priors) -> TypeGuard[str]:
    return isinstance(priors, str) and "~" in priors


def class_prior(
    priors: Priors, classes: np.ndarray, labels: np.ndarray, table: pd.DataFrame, latent: list[str]
) -> ClassPrior:
    """Read the classifier's `priors` option. The `latent` columns join the regression."""
    counts, terms = np.bincount(labels), latent
    if is_formula(priors):
        terms, priors = [parse(priors).text, *latent], None
    shares = counts / len(labels) if priors is None else _given(priors, classes)
    if not terms:
        return ClassPrior(counts, shares)
    formula = "~ " + " + ".join(terms)
    if (design := build_design(formula, table)).random:
        raise InputError(f"The priors' formula {formula!r} cannot have random terms.")
    x, mixing, _ = centre(design)
    return ClassPrior(counts, shares, formula, mixing @ _regression(x, labels, len(classes)))


def for_each_curve(priors: Priors, classes: np.ndarray, rows: pd.Index) -> np.ndarray | None:
    """Read the `priors` of a prediction: one set of probabilities, or a row for each curve."""
    if priors is None:
        return None
    if is_formula(priors):
        raise InputError("A formula of priors is fitted in training: give it to the classifier.")
    if isinstance(priors, pd.DataFrame):
        by_label = rows.is_unique and set(priors.index) == set(rows)
        priors = dict((priors.loc[rows] if by_label else priors).items())
    if isinstance(priors, str):
        return _given(priors, classes)
    given = as_numbers(_in_order(priors, classes), "priors")
    given = given.T if isinstance(priors, Mapping) else given
    if given.ndim < 2:
        return _given(given, classes)
    if given.shape != (len(rows), len(classes)):
        raise InputError(
            f"priors needs a row for each of the {len(rows)} curves and a column for each of the "
            f"classes {listing(classes)}, but has shape {given.shape}."
        )
    return np.array([_given(row, classes) for row in given])


def unit_priors(log_prior: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The mean over each unit's curves: a unit has one class, so its prior counts once."""
    total = np.zeros((units.max() + 1, log_prior.shape[1]))
    np.add.at(total, units, log_prior)
    return total / np.bincount(units)[:, None]


def _in_order(priors: Priors, classes: np.ndarray) -> Priors:
    if not isinstance(priors, Mapping | pd.Series):
        return priors
    if set(priors.keys()) != set(classes):
        raise InputError(
            f"priors names {listing(priors.keys())}, but the classes are {listing(classes)}."
        )
    return [priors[name] for name in classes]


def _given(priors: Priors, classes: np.ndarray) -> np.ndarray:
    if isinstance(priors, str):
        if priors != "uniform":
            raise InputError(
                f"Unknown priors {priors!r}. Give 'uniform', probabilities, or a formula: '~ age'."
            )
        return np.full(len(classes), 1 / len(classes))
    given = as_numbers(_in_order(priors, classes), "priors")
    if given.shape != classes.shape or not (given > 0).all() or abs(given.sum() - 1) > 1e-3:
        raise InputError(
            f"priors must give each of the classes {listing(classes)} a positive probability, "
            f"and sum to 1, but is {given}."
        )
    return given / given.sum()


def _averaged(x: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The log of the posterior predictive probabilities."""
    parts = [
        special.logsumexp(special.log_softmax(x[part] @ draws, axis=2), axis=0)
        for part in blocks(len(x), draws[:, 0].size)
    ]
    return np.vstack(parts) - np.log(len(draws))


def _regression(x: np.ndarray, labels: np.ndarray, n_classes: int) -> np.ndarray:
    """Draws from the normal approximation at the posterior's mode, in antithetic pairs."""
    targets, shape, ridge = np.eye(n_classes)[labels], (x.shape[1], n_classes), 2 / _PRIOR_SD**2

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = special.log_softmax(x @ flat.reshape(shape), axis=1)
        gradient = (x.T @ (np.exp(log_p) - targets)).ravel() + ridge * flat
        return ridge * flat @ flat / 2 - (targets * log_p).sum(), gradient

    mode = optimize.minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B").x
    p = special.softmax(x @ mode.reshape(shape), axis=1)
    spread = p[:, :, None] * (np.eye(n_classes) - p[:, None])
    hessian = np.tensordot(x[:, :, None] * x[:, None], spread, (0, 0)).swapaxes(1, 2)
    root = linalg.cholesky(hessian.reshape(len(mode), -1) + ridge * np.eye(len(mode)))
    noise = np.random.default_rng(0).normal(size=(len(mode), _DRAWS // 2))
    steps = linalg.solve_triangular(root, noise).T
    return (mode + np.vstack([steps, -steps])).reshape(-1, *shape)
