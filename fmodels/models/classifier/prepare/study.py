"""From labelled curves to a mixed model that has the class as a fixed effect."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fmodels.bases import Basis, Wavelet
from fmodels.data import Curves, InputError, limits
from fmodels.data.errors import check_choice, check_count, listing, warn, warn_unused
from fmodels.data.formula import parse
from fmodels.data.tables import label
from fmodels.data.types import Table
from fmodels.likelihood.spikes import Spikes
from fmodels.models.classifier.kernels.committee import MEMBERS, PAPER
from fmodels.models.classifier.prepare import gaps, inputs, points
from fmodels.models.classifier.prepare.cases import CLASS
from fmodels.models.classifier.prepare.factors import SharedFactors, factor_names, shared_factors
from fmodels.models.classifier.prepare.inputs import Features, Labels
from fmodels.models.classifier.prepare.mending import Mender
from fmodels.models.classifier.prepare.priors import ClassPrior, Priors, class_prior, is_formula
from fmodels.models.mixed import FMM
from fmodels.models.mixed.prepare import standardise


class Formulas(Protocol):
    """The parameters that may name covariates."""

    formula: str | None
    priors: Priors


class Options(Formulas, Protocol):
    """What the classifier's parameters say of its model."""

    robust: bool
    basis: Basis | None
    variance_by_class: bool
    factors: int
    joint: bool
    shrinkage: str
    calibrate: bool
    members: str | Sequence[str] | None
    keep_random: bool | None


class Study(NamedTuple):
    """Validated training data, and the mixed model that has the class as a fixed effect."""

    model: FMM
    data: Curves
    classes: np.ndarray
    labels: np.ndarray
    prior: ClassPrior
    factors: SharedFactors
    filled: np.ndarray
    point_names: list[str]
    point_order: np.ndarray | None
    feature_names: list[str] | None
    members: list[str]
    units: np.ndarray
    mender: Mender | None
    spikes: Spikes | None


def variables(options: Formulas, *others: object) -> set[str]:
    """The covariates that the classifier's formulas name, and any `others` that are names."""
    formulas = [options.formula, options.priors if is_formula(options.priors) else None]
    names = [parse(formula).var_names for formula in formulas if isinstance(formula, str)]
    return set[str]().union(*names, (name for name in others if isinstance(name, str))) - {CLASS}


def member_names(options: Options) -> list[str]:
    if options.members is None:
        spare = "variances" if options.variance_by_class else None  # the paper's model has them
        return [name for name in MEMBERS if name != spare] if options.calibrate else [PAPER]
    given = options.members
    names = list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]
    if not names:
        raise InputError(f"members is empty. Name some of {listing(MEMBERS)}.")
    for name in names:
        check_choice("member", name, MEMBERS)
    if set(names) != {PAPER} and not options.calibrate:
        raise InputError("members are weighed on held-out curves, which needs calibrate=True.")
    return [name for name in MEMBERS if name in names]


def class_formula(options: Options, factors: int) -> str:
    formula = " + ".join([f"~ 0 + {CLASS}", *factor_names(factors)])
    if options.formula is not None:
        if any(CLASS in term.var_names for term in parse(options.formula).group_terms):
            raise InputError(f"A random term cannot involve {CLASS!r}, which new curves lack.")
        if (terms := parse(options.formula).text) != "1":
            formula += f" + {terms}"
    return formula


def mixed_model(options: Options) -> FMM:
    check_count("factors", options.factors, least=0)
    limits.check_size("factors=", options.factors, limits.TERMS)
    return FMM(
        class_formula(options, options.factors),
        basis=Wavelet() if options.basis is None else options.basis,
        prior=options.shrinkage,
        errors="laplace" if options.robust else "gaussian",
        variance_by=CLASS if options.variance_by_class else None,
        keep_random=options.keep_random,
        correlation="independent",
    )


def read_study(
    options: Options,
    X: Features,
    y: Labels,
    covariates: Table | None = None,
    together: Labels | None = None,
) -> Study:
    model, members = mixed_model(options), member_names(options)
    curves = inputs.as_curves(X, covariates, variables(options, y, together))
    classes, labels = inputs.read_labels(y, curves)
    cells = len(curves) * len(classes) ** 2
    limits.check_size(f"A rule for {len(classes):,} classes", cells, limits.CELLS, "Is y an id?")
    named = isinstance(y, str) or isinstance(together, str)
    _warn_of_idle_options(options, model, covariates is not None and not named)
    units = _read_units(together, curves, labels)
    if (filled := gaps.gap_counts(curves)).any():
        warn(gaps.gap_report(filled, curves.values[0].size))
    column = pd.Categorical.from_codes(labels, [label(name) for name in classes])
    data = replace(curves, covariates=curves.covariates.assign(**{CLASS: column}))
    mender = spikes = None
    if options.robust:
        mender = Mender.of(class_formula(options, 0), data)
        spikes = mender.spikes(data, data.covariates)
        data = replace(data, values=spikes.removed_from(data.values))
    data = gaps.completed(data)
    factors = shared_factors(data, model.basis, options.factors)
    data, latent = factors.attach(data), factor_names(options.factors)
    table = data.covariates.drop(columns=CLASS)
    return Study(
        model,
        data,
        classes,
        labels,
        class_prior(options.priors, classes, labels, table, latent),
        factors,
        filled,
        points.point_names(X, curves),
        points.sorting(X, curves),
        points.feature_names(X, curves),
        members,
        units,
        mender,
        spikes,
    )


def _read_units(together: Labels | None, curves: Curves, labels: np.ndarray) -> np.ndarray:
    units = inputs.read_units(together, curves)
    first = np.unique(units, return_index=True)[1]
    if (odd := labels != labels[first[units]]).any():
        raise InputError(
            f"A unit of together= has one class, but rows {listing(curves.covariates.index[odd])} "
            "differ from their unit's first. For blocks of mixed classes, use '~ (1 | block)'."
        )
    return units


def _warn_of_idle_options(options: Options, model: FMM, has_covariates: bool) -> None:
    if not options.joint and not parse(model.formula).group_terms:
        warn_unused("joint=False", "without a random term in formula=")
    if has_covariates and not variables(options):
        warn_unused("covariates=", "unless formula= or priors= names one of them")


def standard_units(study: Study) -> standardise.Units:
    """The basis and scaling that the sampler would use, with all of its checks."""
    return standardise.prepare(study.model, study.data, study.model.layout(study.data.covariates))[
        1
    ]
