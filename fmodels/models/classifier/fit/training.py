"""From the mixed model's fit, or its approximation, to a calibrated rule."""

import numpy as np

from fmodels.data.formula import build_design
from fmodels.models.classifier.fit.rule import ClassRule
from fmodels.models.classifier.kernels.calibration import held_out_scores, splits, temper
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates
from fmodels.models.classifier.kernels.variational import approximate
from fmodels.models.classifier.prepare.cases import CLASS, as_cases
from fmodels.models.classifier.prepare.study import Study
from fmodels.models.mixed.fit import MixedFit
from fmodels.models.mixed.prepare import standardise


def train(
    study: Study, source: MixedFit | standardise.Units, calibrate: bool, seed: int
) -> ClassRule:
    """The rule from a sampled fit or, given only its units, from the mean-field approximation."""
    model, data, classes, labels, prior, factors, filled, headers, order, features = study
    units, table = source.units if isinstance(source, MixedFit) else source, data.covariates
    names, levels = list(table[CLASS].cat.categories), units.transform.levels
    cases = as_cases(data, build_design(model.formula, table), units, names, np.arange(len(data)))
    if isinstance(source, MixedFit):
        estimates = from_draws(source, cases, labels)
    else:
        estimates = approximate(model, cases, labels, levels)
    temperings = []
    for folds in splits(labels, cases.levels, np.random.default_rng(seed)) if calibrate else ():
        scores = held_out_scores(model, cases, labels, levels, folds)
        temperings.append(temper(scores, labels, prior.held_out(table, labels, folds)))
    learned = estimates, prior, factors, temperings
    return ClassRule(model, data, units, classes, *learned, filled, headers, seed, order, features)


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
