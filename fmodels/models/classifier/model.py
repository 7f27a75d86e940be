"""The classifier as a scikit-learn estimator."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from fmodels.bases import Basis
from fmodels.data import Curves, InputError
from fmodels.data.errors import check_choice, check_count, check_type, listing, warn, warn_unused
from fmodels.data.registry import storable
from fmodels.data.tables import column
from fmodels.data.types import Table
from fmodels.models.base import Task
from fmodels.models.classifier.fit import training
from fmodels.models.classifier.fit.rule import ClassRule
from fmodels.models.classifier.prepare import gaps, inputs, points
from fmodels.models.classifier.prepare.inputs import Features, Labels
from fmodels.models.classifier.prepare.priors import Priors
from fmodels.models.classifier.prepare.study import read_study, standard_units, variables
from fmodels.models.mixed.fit import MixedFit
from fmodels.results import domains, storage
from fmodels.sampling import Chains
from fmodels.sampling.diagnostics import warn_unconverged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RUN = ("warmup", "draws", "thin", "chains", "dtype", "max_memory", "checkpoint")
_COVARIATES = {"covariates": True}


class FMMClassifier(ClassifierMixin, BaseEstimator):
    """Classify curves or images by Bayes' rule, under a functional mixed model:

        y(t) = g_class(t) + x'b(t) + z'u(t) + e(t),    P(class | y) = P(class) f(y | class) / f(y).

    f is the model's predictive density, tempered on held-out training curves.

    Args:
        robust: Laplace errors and random effects, which resist outlying curves and regions.
        basis: As for `FMM`. By default, `Wavelet()`.
        formula: Covariates that act on the curves, such as "~ sex + (1 | block)".
        random_state: The seed.
        priors: None for the training shares, "uniform", a probability for each class, or a formula
            of covariates that act on the class, such as "~ age".
        variance_by_class: Whether each class has its own residual variances.
        factors: How many scores, shared by many coefficients, to find and adjust for.
        calibrate: Whether to temper the probabilities on held-out training curves.
        joint: Whether curves that share a new random level inform each other's classes.
        shrinkage: The `prior` of `FMM`.
        inference: "mcmc", or "variational" for a quick approximation that has no `fit_`.
        warmup, draws, thin, chains, dtype, max_memory, checkpoint, progress: As for `FMM.fit`.

    Attributes:
        classes_: The sorted labels, in the order of the probabilities' columns.
        fit_: The mixed model's fit, whose terms include "class[label]" for each class.
        feature_names_in_: The headers of the curves' points, if X was a table that named them.
        filled_: The number of gaps that were filled in each training curve.

    >>> from fmodels.simulate import labelled_spectra
    >>> spectra = labelled_spectra(120, 64, effect=3)
    >>> classifier = FMMClassifier(inference="variational").fit(spectra[:80], "status")
    >>> classifier.classes_.tolist(), classifier.predict_proba(spectra[80:]).shape
    (['case', 'control'], (40, 2))
    """

    __metadata_request__fit: ClassVar = _COVARIATES
    __metadata_request__score: ClassVar = _COVARIATES
    __metadata_request__predict: ClassVar = _COVARIATES | {"together": True}
    __metadata_request__predict_proba: ClassVar = _COVARIATES | {"together": True}
    __metadata_request__predict_log_proba: ClassVar = _COVARIATES | {"together": True}

    def __init__(
        self,
        robust: bool = False,
        basis: Basis | None = None,
        formula: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
        *,
        priors: Priors = None,
        variance_by_class: bool = False,
        factors: int = 0,
        calibrate: bool = True,
        joint: bool = True,
        shrinkage: str = "spike_slab",
        inference: str = "mcmc",
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        dtype: str = "float64",
        max_memory: float | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = False,
    ) -> None:
        self.robust, self.basis, self.formula = robust, basis, formula
        self.random_state, self.priors = random_state, priors
        self.variance_by_class, self.calibrate, self.joint = variance_by_class, calibrate, joint
        self.factors, self.shrinkage, self.inference = factors, shrinkage, inference
        self.warmup, self.draws, self.thin, self.chains = warmup, draws, thin, chains
        self.dtype, self.max_memory = dtype, max_memory
        self.checkpoint, self.progress = checkpoint, progress

    def fit(self, X: Features, y: Labels, covariates: Table | None = None) -> Self:
        """Train on curves (n, T), images (n, rows, cols) or `Curves`. NaN marks a gap.

        Covariates may also be those of `Curves`, or columns of a table X. y may name one of them.
        `covariates` adds to those, and replaces any of the same name.
        """
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int(check_random_state(seed).randint(2**31 - 1))
        check_count("random_state", seed, least=0)
        (trained,) = self.solve([self.prepare((X, y, covariates))], [int(seed)], self.progress)
        if self._adopt(trained.rule_, trained.fit_).problems:
            warn_unconverged(" ".join(self.problems))
        return self

    def predict_log_proba(
        self,
        X: Features,
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        raw: bool = False,
    ) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0."""
        curves = self._read(X, covariates, together)
        calibrated = bool(self.rule_.temperings) and not raw
        units = inputs.read_units(together, curves)
        return self.rule_.log_probabilities(curves, units, self.joint, calibrated)

    def predict_proba(
        self,
        X: Features,
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        raw: bool = False,
    ) -> np.ndarray:
        """The probability of each class, with a row for each curve.

        Args:
            together: A unit id for each curve, or a covariate's name. A unit has one class.
            raw: Give the model's own probabilities, without calibration.
        """
        return np.exp(self.predict_log_proba(X, covariates, together, raw=raw))

    def predict(
        self, X: Features, covariates: Table | None = None, together: Labels | None = None
    ) -> np.ndarray:
        """The most probable class of each curve."""
        best = self.predict_log_proba(X, covariates, together).argmax(axis=1)
        return self.classes_[best]

    def score(
        self,
        X: Features,
        y: Labels,
        sample_weight: ArrayLike | None = None,
        covariates: Table | None = None,
    ) -> float:
        """The share of curves that are classified correctly. y may name a covariate."""
        if isinstance(y, str):
            curves = self._aligned(X, covariates, y)
            X, y, covariates = curves, column(curves.covariates, y), None
        return accuracy_score(y, self.predict(X, covariates), sample_weight=sample_weight)

    def discriminant(
        self,
        X: Features,
        covariates: Table | None = None,
        *,
        target: Hashable = None,
        against: Hashable = None,
    ) -> xr.DataArray:
        """Each point's share of a curve's raw log likelihood ratio of `target` to `against`.

        With two classes they are by default the second and the first. With more, they are each
        curve's likeliest class and its runner-up. The result's coordinates name them.
        """
        curves, known = self._read(X, covariates), self.classes_.tolist()
        if target is None and against is None and len(known) == 2:
            target = known[1]
        for name in {target, against} - {None}:
            check_choice("class", name, known)
        if target is not None and target == against:
            raise InputError(f"target and against are both {target!r}. Name two classes.")
        first, second = (None if name is None else known.index(name) for name in (target, against))
        values, pair = self.rule_.discriminant(curves, first, second)
        domain = self.rule_.data.domain.assign_attrs(long_name="log likelihood ratio")
        array = domains.stacked_on(domain, values, curve=curves.covariates.index)
        names = self.classes_[pair]
        return array.assign_coords(target=("curve", names[:, 0]), against=("curve", names[:, 1]))

    def plot_discriminant(
        self,
        X: Features,
        covariates: Table | None = None,
        *,
        curve: int = 0,
        ax: "Axes | None" = None,
        **classes: Hashable,
    ) -> "Axes":
        """Plot the `discriminant` of the curve or image at position `curve`."""
        from fmodels.models.classifier.plots import plot_discriminant

        chosen = self._read(X, covariates)[[curve]]
        return plot_discriminant(self.discriminant(chosen, chosen.covariates, **classes)[0], ax)

    @property
    def held_out_log_loss_(self) -> dict[str, float]:
        """The calibrated log loss inside the training data, for "seen" levels and each term's new.

        It compares settings without touching test data.
        """
        names = ["seen", *(term.name for term in self.rule_.units.random)]
        return {n: t.log_loss for n, t in zip(names, self.rule_.temperings, strict=False)}

    @property
    def problems(self) -> list[str]:
        """Why the fit should not be trusted."""
        return [] if self.fit_ is None else self.fit_.problems

    @property
    def notes(self) -> list[str]:
        """Plain sentences on how the training data were treated."""
        size = self.n_features_in_
        notes = [gaps.gap_report(self.filled_, size)] if self.filled_.any() else []
        notes += self.rule_.design.notes + ([] if self.fit_ is None else self.fit_.notes)
        return list(dict.fromkeys(notes))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the trained classifier to one NetCDF file, which `fmodels.load` reads."""
        check_is_fitted(self)
        options = self.get_params(deep=False) | {"checkpoint": None}  # a folder on this machine
        if not isinstance(self.random_state, Integral | None):
            options["random_state"] = self.rule_.seed
        if isinstance(self.priors, Mapping | pd.Series):
            options["priors"] = dict(self.priors)
        chains = None if self.fit_ is None else self.fit_.chains
        storage.write(SavedClassifier(options, self.rule_, chains), path)

    def prepare(self, data: tuple, **options: object) -> Task:
        """Validate (X, y) or (X, y, covariates), for `fit_many`. `options` set parameters."""
        if not isinstance(data, tuple) or len(data) not in (2, 3):
            raise InputError("A classifier's data set is a tuple (X, y) or (X, y, covariates).")
        if unknown := options.keys() - self.get_params().keys():
            raise InputError(f"FMMClassifier has no option {listing(sorted(unknown))}.")
        fresh = clone(self).set_params(**options)
        check_choice("inference", fresh.inference, ("mcmc", "variational"))
        for name in ("robust", "variance_by_class", "calibrate", "joint"):
            check_type(name, getattr(fresh, name), bool, np.bool_)
        study = read_study(fresh, *data)
        if fresh.inference == "variational":
            usual = FMMClassifier().get_params()
            for name in (*_RUN, "progress"):
                if getattr(fresh, name) != usual[name]:
                    warn_unused(f"{name}=", "with inference='variational', which runs no chains")
            return Task(None, study.data.values.nbytes, (fresh, study, standard_units(study)))
        run = {name: value for name in _RUN if (value := getattr(fresh, name)) is not None}
        task = study.model.prepare(study.data, **run)
        return task._replace(payload=(fresh, study, task))

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[Self]:
        """A trained copy for each task. The samplers run together."""
        copies, studies, sources = zip(*(task.payload for task in tasks), strict=True)
        fits: list[MixedFit | None] = [None] * len(tasks)
        if copies[0].inference == "mcmc":
            fits = studies[0].model.solve(list(sources), seeds, progress)
        return [
            copy.set_params(random_state=seed)._adopt(
                training.train(study, fit or source, copy.calibrate, seed), fit
            )
            for copy, study, source, fit, seed in zip(
                copies, studies, sources, fits, seeds, strict=True
            )
        ]

    def _adopt(self, rule: ClassRule, fit: MixedFit | None) -> Self:
        self.rule_, self.fit_, self.classes_, self.filled_ = rule, fit, rule.classes, rule.filled
        self.n_features_in_ = rule.data.values[0].size
        self.__dict__.pop("feature_names_in_", None)
        if names := rule.feature_names or rule.point_names:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def _aligned(self, X: Features, covariates: Table | None, name: object) -> Curves:
        """X on the training grid. `name` may be that of a further covariate in it."""
        check_is_fitted(self)
        curves = inputs.as_curves(X, covariates, variables(self, name))
        found = points.point_names(X, curves)
        curves = points.aligned(X, curves, self.rule_.data, self.rule_.point_order)
        points.check_point_names(found, self.rule_.point_names)
        return curves

    def _read(
        self, X: Features, covariates: Table | None, together: Labels | None = None
    ) -> Curves:
        curves = self._aligned(X, covariates, together)
        if self.rule_.units.random and covariates is None and curves.covariates.columns.empty:
            warn(
                "No covariates came with these curves, so each counts as from a new block. Pass "
                "covariates={} if that is so. For cross_val_predict and scorers, which pass only "
                "X, make X a Curves or a table that holds the covariates."
            )
        return self.rule_.completed(curves)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags


@storable
class SavedClassifier(NamedTuple):
    """What a classifier's file holds."""

    options: dict[str, Any]
    rule: ClassRule
    chains: Chains | None

    @property
    def file_family(self) -> str:
        return "classifier"

    def restore(self) -> FMMClassifier:
        rule = self.rule
        fit = (
            None
            if self.chains is None
            else MixedFit(rule.model, rule.data, self.chains, rule.units)
        )
        return FMMClassifier(**self.options)._adopt(rule, fit)
