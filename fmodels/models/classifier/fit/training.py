"""From the mixed model's fit, or its approximation, to a calibrated rule."""

from dataclasses import replace

import numpy as np

from fmodels.data.formula import build_design
from fmodels.models.classifier.fit.rule import ClassRule
from fmodels.models.classifier.kernels.adjustment import mixed_terms
from fmodels.models.classifier.kernels.calibration import held_out_scores, splits
from fmodels.models.classifier.kernels.committee import Training, convene
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates
from fmodels.models.classifier.kernels.shifts import Shifts
from fmodels.models.classifier.kernels.variational import approximate
from fmodels.models.classifier.prepare.cases import CLASS, as_cases
from fmodels.models.classifier.prepare.study import Study
from fmodels.models.mixed.fit import MixedFit
from fmodels.models.mixed.prepare import standardise


def train(
    study: Study, source: MixedFit | standardise.Units, calibrate: bool, seed: int
) -> ClassRule:
    """The rule from a sampled fit or, given only its units, from the mean-field approximation."""
    model, data, labels, table = study.model, study.data, study.labels, study.data.covariates
    units = source.units if isinstance(source, MixedFit) else source
    names, levels = list(table[CLASS].cat.categories), units.transform.levels
    cases = as_cases(data, build_design(model.formula, table), units, names, np.arange(len(data)))
    if isinstance(source, MixedFit):
        estimates = from_draws(source, cases, labels)
    else:
        estimates = approximate(model, cases, labels, levels)
    shifts, features = None, cases
    if "shifts" in study.members:
        shifts, more = Shifts.of(data.values)
        features = cases._replace(y=np.hstack([cases.y, more]))
    training = Training(study.members, features, labels, units.scale / units.scale.max(), levels)
    temperings, committees, blocks = [], [], mixed_terms(labels, cases.levels)
    regimes = splits(labels, cases.levels, study.units, np.random.default_rng(seed))
    for new, folds in enumerate(regimes if calibrate else ()):  # so many terms have new levels
        paper = held_out_scores(model, cases, labels, levels, folds)
        log_prior = study.prior.held_out(table, labels, folds)
        terms = blocks & (np.arange(len(blocks)) >= new)
        groups = cases.levels[:, 0] if new and study.units.max() + 1 == len(data) else study.units
        tempering, committee = convene(training, paper, log_prior, folds, terms, groups)
        temperings.append(tempering)
        committees.append(committee)
    return ClassRule(
        model,
        data,
        replace(units, spikes=study.spikes),
        study.classes,
        estimates,
        study.prior,
        study.factors,
        temperings,
        study.filled,
        study.point_names,
        seed,
        study.point_order,
        study.feature_names,
        tuple(committees),
        shifts,
        study.mender,
    )


def from_draws(fit: MixedFit, cases: Cases, labels: np.ndarray) -> ClassEstimates:
    """Summarise the chains. q takes its median, since few levels leave it a very long tail."""
    chains, b = fit.chains, fit.chains.pooled("b")
    q, u, start = np.empty((cases.z.shape[1], b.shape[2])), [], 0
    for h, term in enumerate(fit.units.random):
        q[h] = term.unit * np.median(chains.pooled("q")[:, h], axis=0)
        u.append(term.unwhiten @ chains.averages["u"][start : start + len(term.levels)])
        start += len(term.levels)
    return ClassEstimates(
        b=b.mean(axis=0, dtype=float),
        b_variance=np.array([b[:, a].var(axis=0, dtype=float) for a in range(b.shape[1])]),
        centre=cases.x[np.arange(len(labels)), labels].mean(axis=0),
        s=chains.pooled("s").mean(axis=0, dtype=float),
        q=q,
        u=u,
        loads=[np.bincount(at, z**2) for at, z in zip(cases.levels.T, cases.z.T, strict=True)],
        n=len(labels),
    )
