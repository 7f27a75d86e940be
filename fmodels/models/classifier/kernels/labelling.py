"""The evidence for each unit's class, with the classes of the units linked to it summed out."""

from itertools import product

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from fmodels.likelihood.arrays import blocks
from fmodels.models.classifier.kernels.densities import log_likelihoods
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates, Forecast, forecast
from fmodels.models.classifier.kernels.linked import Block, OneEffectBlock, PairwiseBlock


def separately(estimates: ClassEstimates, cases: Cases, robust: bool) -> np.ndarray:
    """Each curve's log likelihoods, (n, C), a few megabytes at a time."""
    parts = blocks(len(cases.y), 4 * cases.x.shape[1] * cases.y.shape[1])
    return np.vstack([log_likelihoods(forecast(estimates, cases.take(p)), robust) for p in parts])


def jointly(
    estimates: ClassEstimates,
    cases: Cases,
    robust: bool,
    units: np.ndarray,
    log_prior: np.ndarray,
    across_units: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's log likelihoods (U, C), and the number of units in its block.

    Curves that share a new level are taken together: always within a unit, and `across_units` too.
    """
    scores, sizes = np.zeros_like(log_prior), np.ones(len(log_prior))
    np.add.at(scores, units, separately(estimates, cases, robust))
    new = (cases.levels < 0) & (cases.z != 0)
    if not new.any():
        return scores, sizes
    linked = _linked(units, cases.levels, new) if across_units else units
    for rows in np.split(np.argsort(linked, stable=True), np.cumsum(np.bincount(linked))[:-1]):
        if len(rows) > 1 and new[rows].any():
            members, own = np.unique(units[rows], return_inverse=True)
            if (block := _block(forecast(estimates, cases.take(rows)), own, robust)) is None:
                continue
            start = (scores + log_prior)[members].argmax(axis=1)
            prior = log_prior[members]
            exact = prior.shape[1] ** len(members) <= block.enumerable
            posterior = enumerated(block, prior) if exact else sampled(block, prior, start, rng)
            scores[members], sizes[members] = posterior - prior, len(members)
    return scores, sizes


def enumerated(block: Block, log_prior: np.ndarray) -> np.ndarray:
    """Each unit's log posterior, up to a constant, by summing over every labelling."""
    n_units, n_classes = log_prior.shape
    labellings = np.array(list(product(range(n_classes), repeat=n_units)))
    joint = block.log_density(labellings) + log_prior[np.arange(n_units), labellings].sum(axis=1)
    joint = (joint - joint.max()).reshape((n_classes,) * n_units)
    margins = [np.moveaxis(joint, unit, 0).reshape(n_classes, -1) for unit in range(n_units)]
    return special.logsumexp(margins, axis=2)


def sampled(
    block: Block, log_prior: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The same by Gibbs sampling. Averaging the conditionals resolves even tiny probabilities."""
    labelling, burn = start.copy(), max(3, block.sweeps // 10)
    conditionals = np.empty((burn + block.sweeps, *log_prior.shape))
    for sweep in conditionals:
        for unit, noise in enumerate(rng.gumbel(size=log_prior.shape)):
            sweep[unit] = block.varying(labelling, unit) + log_prior[unit]
            labelling[unit] = (sweep[unit] + noise).argmax()
    return special.logsumexp(special.log_softmax(conditionals[burn:], axis=2), axis=0)


def _linked(units: np.ndarray, levels: np.ndarray, new: np.ndarray) -> np.ndarray:
    """A block number for each curve. Chains of shared units and new levels make a block."""
    rows, terms = np.nonzero(new)
    nodes = len(units) + (-levels[rows, terms]) * levels.shape[1] + terms
    links = sparse.coo_array((np.ones(len(rows)), (units[rows], nodes)), (nodes.max() + 1,) * 2)
    return np.unique(connected_components(links, directed=False)[1][units], return_inverse=True)[1]


def _block(forecast: Forecast, units: np.ndarray, robust: bool) -> Block | None:
    """None if the density needs one effect that all the curves share, and there is none."""
    if not robust and forecast.own.shape[1] == 1:
        return PairwiseBlock(forecast, units)
    common = (forecast.levels == forecast.levels[0]).all(axis=0) & forecast.z.all(axis=0)
    strength = common * (forecast.z**2).mean(axis=0) * forecast.q.mean(axis=1)
    return OneEffectBlock(forecast, units, int(strength.argmax()), robust) if common.any() else None
