"""Take covariates and blocks out of the members' features, by a mixed model of those features."""

import numpy as np
from scipy import sparse

from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates
from fmodels.models.classifier.kernels.variational import Plain, approximate


def mixed_terms(labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether classes vary within most levels of each random term, as in blocks.

    Otherwise, as with patients, taking out a level's effect would take out its class too.
    """
    cells = (np.unique(np.column_stack([codes, labels]), axis=0)[:, 0] for codes in levels.T)
    return np.array([np.median(np.unique(at, return_counts=True)[1]) > 1 for at in cells], bool)


def effects(cases: Cases, labels: np.ndarray, terms: np.ndarray) -> ClassEstimates | None:
    """None if there is nothing to take out: no covariate, and none of the random `terms`."""
    if cases.x.shape[1] == cases.x.shape[2] and not terms.any():
        return None
    return approximate(Plain("ridge"), cases, labels, np.zeros(cases.y.shape[1], int))


def adjusted(cases: Cases, fit: ClassEstimates | None, terms: np.ndarray) -> np.ndarray:
    """The features less the covariates' effects, and those of the seen levels of `terms`."""
    if fit is None:
        return cases.y
    y = cases.y - cases.x.mean(axis=1) @ fit.b
    for h in np.flatnonzero(terms):
        levels = cases.levels[:, h]
        y -= (cases.z[:, h] * (levels >= 0))[:, None] * fit.u[h][np.maximum(levels, 0)]
    return y


def new_effects(
    cases: Cases, fit: ClassEstimates, terms: np.ndarray, units: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """The effect of each curve's new levels, as the other units in them show it.

    `chances` (n, C) are the curves' probabilities of each class so far.
    """
    expected = np.einsum("nc,ncp->np", chances - 1 / chances.shape[1], cases.x) @ fit.b
    residuals, found = adjusted(cases, fit, terms) - expected, np.zeros_like(expected)
    for h in np.flatnonzero(terms)[::-1]:
        levels = cases.levels[:, h]
        z = (cases.z[:, h] * (levels < 0))[:, None]
        pull, load = (_over_others(part, levels, units) for part in (z * (residuals - found), z**2))
        found += z * pull / (load + fit.s[0] / fit.q[h])
    return found


def _over_others(values: np.ndarray, levels: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each curve, the sum over the curves of its level that are of another unit."""

    def within(*keys: np.ndarray) -> np.ndarray:
        codes = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        return (members @ values)[codes]

    return within(levels) - within(levels, units)
