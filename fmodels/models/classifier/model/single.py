"""The classifier's options, its training and its file."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from fmodels.bases import Basis
from fmodels.data import InputError
from fmodels.data.errors import check_choice, check_count, check_type, listing, warn_unused
from fmodels.data.registry import storable
from fmodels.data.types import Table
from fmodels.models.base import Task
from fmodels.models.classifier.fit import training
from fmodels.models.classifier.fit.rule import ClassRule
from fmodels.models.classifier.kernels.committee import PAPER
from fmodels.models.classifier.model.answers import Answers
from fmodels.models.classifier.prepare import gaps
from fmodels.models.classifier.prepare.inputs import Features, Labels
from fmodels.models.classifier.prepare.priors import Priors
from fmodels.models.classifier.prepare.study import read_study, standard_units
from fmodels.models.mixed.fit import MixedFit
from fmodels.results import storage
from fmodels.sampling import Chains
from fmodels.sampling.diagnostics import warn_unconverged

_RUN = ("warmup", "draws", "thin", "chains", "dtype", "max_memory", "checkpoint")
_COPIES = 1000  # of the data's size: so that `fit_many` batches, and pads, only tiny tasks
_COVARIATES = {"covariates": True}
_UNITS = _COVARIATES | {"together": True}


class FMMClassifier(Answers):
    """Classify curves or images by a functional mixed model and the members that join it:

        y(t) = g_class(t) + x'b(t) + z'u(t) + e(t),
        log P(class | y) = log P(class) + sum_m w_m score_m(y, class) + constant.

    The first score is that model's log predictive density. The weights w minimise the log loss
    of held-out training curves.

    Args:
        robust: Mend spikes on the grid, and give the mixed model Laplace errors and random effects.
        basis: As for `FMM`. By default, `Wavelet()`.
        formula: Covariates that act on the curves, such as "~ sex + (1 | block)".
        random_state: The seed.
        priors: None for the training shares, "uniform", a probability for each class, or a formula
            of covariates that act on the class, such as "~ age".
        variance_by_class: Whether each class has its own residual variances.
        factors: How many scores, shared by many coefficients, to find and adjust for.
        calibrate: Whether to weigh and temper on held-out curves. If not, the mixed model is alone.
        joint: Whether curves that share a new random level inform each other's classes.
        shrinkage: The `prior` of `FMM`.
        inference: Of the mixed model: "mcmc", or "variational", which has no `fit_`. "auto" is
            "mcmc" if that model is alone or the sampler has an option. Otherwise it predicts
            by the variational fit, and samples `fit_` when that is first read.
        warmup, draws, thin, chains, dtype, max_memory, checkpoint, progress: As for `FMM.fit`.
        members: Some of "mixed", "variances", "factored", "covariance", "ridge", "kernel" and
            "shifts". By default, all. "mixed" alone is the paper's model.
        keep_random: As for `FMM`.

    Attributes:
        classes_: The sorted labels, in the order of the probabilities' columns.
        feature_names_in_: The headers of the curves' points, if X was a table that named them.
        filled_: The number of gaps that were filled in each training curve.

    >>> from fmodels.simulate import labelled_spectra
    >>> spectra = labelled_spectra(120, 64, effect=3)
    >>> classifier = FMMClassifier().fit(spectra[:80], "status")
    >>> classifier.classes_.tolist(), classifier.predict_proba(spectra[80:]).shape
    (['case', 'control'], (40, 2))
    """

    _fit: MixedFit | None
    _deferred: bool  # whether `fit_` is to be sampled when it is first read

    __metadata_request__fit: ClassVar = _UNITS
    __metadata_request__score: ClassVar = _COVARIATES
    __metadata_request__predict: ClassVar = _UNITS
    __metadata_request__predict_proba: ClassVar = _UNITS
    __metadata_request__predict_log_proba: ClassVar = _UNITS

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
        inference: str = "auto",
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        dtype: str = "float64",
        max_memory: float | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = False,
        members: str | Sequence[str] | None = None,
        keep_random: bool | None = None,
    ) -> None:
        self.robust, self.basis, self.formula = robust, basis, formula
        self.random_state, self.priors = random_state, priors
        self.variance_by_class, self.calibrate, self.joint = variance_by_class, calibrate, joint
        self.factors, self.shrinkage, self.inference = factors, shrinkage, inference
        self.warmup, self.draws, self.thin, self.chains = warmup, draws, thin, chains
        self.dtype, self.max_memory = dtype, max_memory
        self.checkpoint, self.progress = checkpoint, progress
        self.members, self.keep_random = members, keep_random

    def fit(
        self,
        X: Features,
        y: Labels,
        covariates: Table | None = None,
        together: Labels | None = None,
    ) -> Self:
        """Train on curves (n, T), images (n, rows, cols) or `Curves`. NaN marks a gap.

        Covariates may also be those of `Curves`, or columns of a table X. y may name one of them.
        `covariates` adds to those, and replaces any of the same name. `together` gives each
        curve a unit of one class, such as a patient, which the held-out folds then keep whole.
        """
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int(check_random_state(seed).randint(2**31 - 1))
        check_count("random_state", seed, least=0)
        task = self.prepare((X, y, covariates, together))
        (trained,) = self.solve([task], [int(seed)], self.progress)
        if self._adopt(trained.rule_, trained._fit, trained._deferred).problems:
            warn_unconverged(" ".join(self.problems))
        return self

    @property
    def fit_(self) -> MixedFit | None:
        """The mixed model's fit, whose terms include "class[label]" for each class."""
        check_is_fitted(self)
        if self._fit is None and self._deferred:
            rule = self.rule_
            chains = rule.model.fit(rule.data, rule.seed, self.progress).chains
            self._fit = rule.fit_from(chains)
        return self._fit

    @property
    def problems(self) -> list[str]:
        """Why the fit should not be trusted."""
        return [] if self._fit is None else self._fit.problems

    @property
    def notes(self) -> list[str]:
        """Plain sentences on how the training data were treated."""
        size = self.n_features_in_
        notes = [gaps.gap_report(self.filled_, size)] if self.filled_.any() else []
        notes += [] if (spikes := self.rule_.units.spikes) is None else spikes.notes
        notes += self.rule_.design.notes + ([] if self._fit is None else self._fit.notes)
        return list(dict.fromkeys(notes))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the classifier, with `fit_`, to one NetCDF file, which `fmodels.load` reads."""
        check_is_fitted(self)
        storage.write(SavedClassifier.of(self), path)

    def prepare(self, data: tuple, **options: object) -> Task:
        """Validate a tuple of `fit`'s arguments, for `fit_many`. `options` set parameters."""
        if not isinstance(data, tuple) or len(data) not in (2, 3, 4):
            raise InputError("A classifier's data set is a tuple (X, y) or (X, y, covariates).")
        if unknown := options.keys() - self.get_params().keys():
            raise InputError(f"FMMClassifier has no option {listing(sorted(unknown))}.")
        fresh = clone(self).set_params(**options)
        check_choice("inference", fresh.inference, ("auto", "mcmc", "variational"))
        for name in ("robust", "variance_by_class", "calibrate", "joint"):
            check_type(name, getattr(fresh, name), bool, np.bool_)
        study = read_study(fresh, *data)
        given = fresh._changed(*_RUN)
        if fresh.inference == "variational":
            for name in given + fresh._changed("progress", "keep_random"):
                warn_unused(f"{name}=", "with inference='variational', which runs no chains")
        elif fresh.inference == "mcmc" or given or study.members == [PAPER]:
            task = study.model.prepare(study.data, **{name: getattr(fresh, name) for name in given})
            return task._replace(payload=(fresh, study, task))
        return Task(None, _COPIES * study.data.values.nbytes, (fresh, study, standard_units(study)))

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[Self]:
        """A trained copy for each task. The samplers run together."""
        copies, studies, sources = zip(*(task.payload for task in tasks), strict=True)
        if isinstance(sources[0], Task):
            sources = tuple(studies[0].model.solve(list(sources), seeds, progress))
        for copy, study, source, seed in zip(copies, studies, sources, seeds, strict=True):
            rule = training.train(study, source, copy.calibrate, seed)
            fit = rule.fit_from(source.chains) if isinstance(source, MixedFit) else None
            copy.set_params(random_state=seed)._adopt(rule, fit, copy.inference == "auto")
        return list(copies)

    def _changed(self, *names: str) -> list[str]:
        usual = FMMClassifier().get_params()
        return [name for name in names if getattr(self, name) != usual[name]]

    def _adopt(self, rule: ClassRule, fit: MixedFit | None, deferred: bool) -> Self:
        self.rule_, self.classes_, self.filled_ = rule, rule.classes, rule.filled
        self._fit, self._deferred = fit, deferred
        self.n_features_in_ = rule.data.values[0].size
        self.__dict__.pop("feature_names_in_", None)
        if names := rule.feature_names or rule.point_names:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def __dir__(self) -> list[str]:
        """scikit-learn reads all that is listed, so `fit_` is left out until it is sampled."""
        pending = vars(self).get("_deferred") and self._fit is None
        names = (name for name in object.__dir__(self) if not (pending and name == "fit_"))
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return [name for name in names if hasattr(self, name)]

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

    @classmethod
    def of(cls, model: FMMClassifier) -> "SavedClassifier":
        options = model.get_params(deep=False) | {"checkpoint": None}  # a folder on this machine
        if not isinstance(model.random_state, Integral | None):
            options["random_state"] = model.rule_.seed
        if isinstance(model.priors, Mapping | pd.Series):
            options["priors"] = dict(model.priors)
        fit = model.fit_  # sampled now, since a later release might draw it otherwise
        return cls(options, model.rule_, None if fit is None else fit.chains)

    @property
    def file_family(self) -> str:
        return "classifier"

    def restore(self) -> FMMClassifier:
        fit = None if self.chains is None else self.rule.fit_from(self.chains)
        model = FMMClassifier(members=PAPER)  # the options of release 0.1.0 name no members
        return model.set_params(**self.options)._adopt(self.rule, fit, False)
