"""One class from several kinds of curve, each with a classifier of its own."""

from collections.abc import Mapping
from os import PathLike
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils.validation import check_is_fitted

from fmodels.data import Curves, InputError
from fmodels.data.errors import check_type, listing
from fmodels.data.registry import storable
from fmodels.data.types import Table
from fmodels.models.classifier.kernels import pooling
from fmodels.models.classifier.model.single import FMMClassifier, SavedClassifier
from fmodels.models.classifier.prepare import inputs
from fmodels.models.classifier.prepare.inputs import Features, Labels
from fmodels.models.classifier.prepare.priors import (
    ClassPrior,
    Priors,
    class_prior,
    for_each_curve,
    unit_priors,
)
from fmodels.models.classifier.prepare.study import variables
from fmodels.results import storage


@storable
class Combination(NamedTuple):
    """Each predictor's weight, the classes' offsets, and the prior with its training table."""

    weights: dict[str, float]
    offset: np.ndarray
    prior: ClassPrior
    table: pd.DataFrame


class CombinedClassifier(ClassifierMixin, BaseEstimator):
    """Classify subjects that each have several kinds of curve or image:

        log P(class | y_1, ..., y_m) = log P(class) + sum_j w_j log f_j(y_j | class) + constant.

    Each f_j is the calibrated evidence of one `FMMClassifier`, and the prior counts once.

    Args:
        predictors: A classifier for each kind of curve, by name. Leave their `priors` unset.
        priors: As for `FMMClassifier`.
        calibrate: Whether to fit the weights on held-out subjects, which discounts predictors
            that repeat each other. Otherwise each is 1, as if they were independent in a class.

    Attributes:
        predictors_: The trained classifiers, each with its own `explain` and `fit_`.
        weights_: The w_j.

    >>> from fmodels.simulate import labelled_spectra
    >>> serum, urine = (labelled_spectra(60, points, effect=3, seed=points) for points in (64, 32))
    >>> model = CombinedClassifier({"serum": FMMClassifier(), "urine": FMMClassifier()})
    >>> model = model.fit({"serum": serum[:40], "urine": urine[:40]}, "status")
    >>> model.predict_proba({"serum": serum[40:], "urine": urine[40:]}).shape
    (20, 2)
    """

    def __init__(
        self, predictors: Mapping[str, FMMClassifier], priors: Priors = None, calibrate: bool = True
    ) -> None:
        self.predictors, self.priors, self.calibrate = predictors, priors, calibrate

    def fit(
        self,
        X: Mapping[str, Features],
        y: Labels,
        covariates: Table | None = None,
        together: Labels | None = None,
    ) -> Self:
        """Train on each predictor's curves, a row for each subject. A row of NaN is absent."""
        self._check_options()
        parts, subjects = self._read(X, covariates, y, together)
        if absent := self.predictors.keys() - parts.keys():
            raise InputError(f"X has no curves for the predictors {listing(sorted(absent))}.")
        classes, labels = inputs.read_labels(y, subjects)
        units, table = inputs.read_units(together, subjects), subjects.covariates
        prior, trained = class_prior(self.priors, classes, labels, table, []), {}
        held_out = np.zeros((len(parts), len(labels), len(classes)))
        for scores, (name, curves) in zip(held_out, parts.items(), strict=True):
            rows, model = curves.observed, clone(self.predictors[name])
            if lacking := set(classes) - set(classes[labels[rows]]):
                raise InputError(f"The predictor {name!r} has no curve of {listing(lacking)}.")
            own = None if together is None else units[rows]
            table_if_used = table[rows] if variables(model) else None
            given = inputs.rows_of(X[name], curves, rows)
            trained[name] = model.fit(given, classes[labels[rows]], table_if_used, own)
            if self.calibrate:
                scores[rows] = model.rule_.held_out
        weights, offset = np.ones(len(parts)), np.zeros(len(classes))
        if self.calibrate:
            folds = np.argsort(np.argsort(labels, stable=True)) % 5
            weights, offset = pooling.pool(
                held_out, labels, prior.held_out(table, labels, folds), 1
            )
        named = dict(zip(parts, weights.tolist(), strict=True))
        return self._adopt(trained, Combination(named, offset, prior, table))

    def predict_log_proba(
        self,
        X: Mapping[str, Features],
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        priors: Priors = None,
    ) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        check_is_fitted(self)
        weights, offset, prior, trained = self.combination_
        parts, subjects = self._read(X, covariates, together)
        units = inputs.read_units(together, subjects)
        shares = for_each_curve(priors, self.classes_, subjects.covariates.index)
        log_prior = prior.log_probabilities(subjects.covariates, trained, shares)
        total = unit_priors(log_prior, units) + offset
        for name, curves in parts.items():
            if (rows := curves.observed).any():
                even = np.full(len(self.classes_), 1 / len(self.classes_))
                evidence = self.predictors_[name].predict_log_proba(
                    inputs.rows_of(X[name], curves, rows),
                    curves.covariates[rows],
                    units[rows],
                    priors=even,
                )
                total[units[rows]] += weights[name] * evidence
        return special.log_softmax(total, axis=1)[units]

    def predict_proba(
        self,
        X: Mapping[str, Features],
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        priors: Priors = None,
    ) -> np.ndarray:
        """Each subject's probabilities. X may lack a predictor, for all subjects or for some."""
        return np.exp(self.predict_log_proba(X, covariates, together, priors=priors))

    def predict(
        self,
        X: Mapping[str, Features],
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        priors: Priors = None,
    ) -> np.ndarray:
        """The most probable class of each subject."""
        best = self.predict_log_proba(X, covariates, together, priors=priors).argmax(axis=1)
        return self.classes_[best]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the trained classifiers to one NetCDF file, which `fmodels.load` reads."""
        check_is_fitted(self)
        parts = {name: SavedClassifier.of(model) for name, model in self.predictors_.items()}
        priors = dict(self.priors) if isinstance(self.priors, Mapping | pd.Series) else self.priors
        storage.write(SavedCombination(parts, priors, self.calibrate, self.combination_), path)

    def _adopt(self, predictors: dict[str, FMMClassifier], combination: Combination) -> Self:
        self.predictors_, self.combination_ = predictors, combination
        self.classes_ = next(iter(predictors.values())).classes_
        self.weights_ = pd.Series(combination.weights, name="weight")
        return self

    def _check_options(self) -> None:
        check_type("calibrate", self.calibrate, bool, np.bool_)
        if not isinstance(self.predictors, Mapping) or not self.predictors:
            raise InputError("predictors must be a dict of FMMClassifier, one for each name.")
        for name, model in self.predictors.items():
            check_type(f"The predictor {name!r}", model, FMMClassifier)
            if model.priors is not None:
                raise InputError(f"The prior counts once: move priors= from {name!r} to the whole.")
            if self.calibrate and not model.calibrate:
                raise InputError(
                    f"The weights need held-out scores, but {name!r} has calibrate=False. Set "
                    "calibrate=False for the whole too."
                )

    def _read(
        self, X: Mapping[str, Features], covariates: Table | None, *names: object
    ) -> tuple[dict[str, Curves], Curves]:
        """Each predictor's curves, and the subjects with the covariates of them all."""
        if not isinstance(X, Mapping) or not X or X.keys() - self.predictors.keys():
            raise InputError(f"X must be a dict of curves, named from {listing(self.predictors)}.")
        wanted = variables(FMMClassifier(priors=self.priors), *names)
        wanted = wanted.union(*map(variables, self.predictors.values()))
        return inputs.side_by_side(X, covariates, wanted)


@storable
class SavedCombination(NamedTuple):
    """What a combined classifier's file holds."""

    parts: dict[str, SavedClassifier]
    priors: Priors
    calibrate: bool
    combination: Combination

    @property
    def file_family(self) -> str:
        return "classifier"

    def restore(self) -> CombinedClassifier:
        trained = {name: part.restore() for name, part in self.parts.items()}
        fresh = {name: clone(model) for name, model in trained.items()}
        model = CombinedClassifier(fresh, self.priors, self.calibrate)
        return model._adopt(trained, self.combination)
