"""From labelled curves to a mixed model that has the class as a fixed effect."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fmodels.bases import Basis, Wavelet
from fmodels.data import Curves, InputError, limits
from fmodels.data.errors import check_count, warn, warn_unused
from fmodels.data.formula import parse
from fmodels.data.tables import label
from fmodels.data.types import Table
from fmodels.models.classifier.prepare import gaps, inputs, points
from fmodels.models.classifier.prepare.cases import CLASS
from fmodels.models.classifier.prepare.factors import SharedFactors, factor_names, shared_factors
from fmodels.models.classifier.prepare.inputs import Features, Labels
from fmodels.models.classifier.prepare.priors import ClassPrior, Priors, class_prior, is_formula
from fmodels.models.mixed import FMM
from fmodels.models.mixed.prepare import standardise


class Options(Protocol):
    """What the classifier's parameters say of its model."""

    robust: bool
    basis: Basis | None
    formula: str | None
    priors: Priors
    variance_by_class: bool
    factors: int
    joint: bool
    shrinkage: str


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


def variables(options: Options, *others: object) -> set[str]:
    """The covariates that the classifier's formulas name, and any `others` that are names."""
    formulas = [options.formula, options.priors if is_formula(options.priors) else None]
    names = [parse(formula).var_names for formula in formulas if isinstance(formula, str)]
    return set[str]().union(*names, (name for name in others if isinstance(name, str))) - {CLASS}


def mixed_model(options: Options) -> FMM:
    check_count("factors", options.factors, least=0)
    limits.check_size("factors=", options.factors, limits.TERMS)
    formula = " + ".join([f"~ 0 + {CLASS}", *factor_names(options.factors)])
    if options.formula is not None:
        if any(CLASS in term.var_names for term in parse(options.formula).group_terms):
            raise InputError(f"A random term cannot involve {CLASS!r}, which new curves lack.")
        if (terms := parse(options.formula).text) != "1":
            formula += f" + {terms}"
    return FMM(
        formula,
        basis=Wavelet() if options.basis is None else options.basis,
        prior=options.shrinkage,
        errors="laplace" if options.robust else "gaussian",
        variance_by=CLASS if options.variance_by_class else None,
        correlation="independent",
    )


def read_study(options: Options, X: Features, y: Labels, covariates: Table | None = None) -> Study:
    model, curves = mixed_model(options), inputs.as_curves(X, covariates, variables(options, y))
    classes, labels = inputs.read_labels(y, curves)
    cells = len(curves) * len(classes) ** 2
    limits.check_size(f"A rule for {len(classes):,} classes", cells, limits.CELLS, "Is y an id?")
    _warn_of_idle_options(options, model, covariates is not None and not isinstance(y, str))
    if (filled := gaps.gap_counts(curves)).any():
        warn(gaps.gap_report(filled, curves.values[0].size))
    data = gaps.completed(curves)
    factors = shared_factors(data, model.basis, options.factors)
    data, latent = factors.attach(data), factor_names(options.factors)
    prior = class_prior(options.priors, classes, labels, data.covariates, latent)
    column = pd.Categorical.from_codes(labels, [label(name) for name in classes])
    data = replace(data, covariates=data.covariates.assign(**{CLASS: column}))
    return Study(
        model,
        data,
        classes,
        labels,
        prior,
        factors,
        filled,
        points.point_names(X, curves),
        points.sorting(X, curves),
        points.feature_names(X, curves),
    )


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
