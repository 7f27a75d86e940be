"""Rough moment estimates, in NumPy. They set hyperparameters and starting points, not results."""

import numpy as np
from scipy import sparse, special

from fmodels.likelihood.strata import Statistics, Strata
from fmodels.models.mixed.kernels.problem import Pilot
from fmodels.models.mixed.prepare.columns import Term
from fmodels.results.domains import blocks

_LOGITS = np.linspace(-3, 7, 21)
_FLOOR = 1e-6  # of a coefficient's total variance


def estimate(
    x: np.ndarray,
    y: np.ndarray,
    terms: list[Term],
    strata: Strata,
    stats: Statistics,
    n_observed: int,
    separable: bool,
) -> Pilot:
    """`y` holds standardised least-squares residuals. `strata` integrate out the first term if
    they have a load, and `stats` have a column for each level of the other terms.
    """
    p = x.shape[1]
    s, q = components(y, terms, n_observed, p)
    logit_rho, numerators = None, np.ones((len(strata.count), 1))
    if strata.log_det is not None:
        logit_rho, s = _spatial(strata, stats, n_observed, p, separable)
        rho = special.expit(logit_rho)
        numerators = np.outer(strata.on_gap, 1 - rho) + np.outer(strata.on_rho, rho)
    collapsed = int(strata.load.any())
    weight = numerators / (s + (np.outer(strata.load, q[0]) if collapsed else 0))
    dense = np.repeat(q[collapsed:], [term.size for term in terms[collapsed:]], axis=0)
    ridge = np.vstack([np.zeros((p, len(s))), 1 / dense])
    delta, covariance = generalised_least_squares(stats, weight, ridge, p)
    error = np.einsum("aak->ak", covariance).copy()
    return Pilot(delta, error, np.tile(s, (int(strata.first.max()) + 1, 1)), q, logit_rho)


def components(y: np.ndarray, terms: list[Term], n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """s and each q, by sweeping out the terms from the coarsest to the finest."""
    between, used = np.zeros((len(terms), y.shape[1])), p
    leverage = np.zeros((len(terms), 1))
    for index in np.argsort([term.size for term in terms], kind="stable"):
        factor = terms[index].factor
        loads = (factor * factor).sum(axis=0)
        factor, loads = sparse.csr_array(factor[:, loads > 0]), loads[loads > 0]
        scores = factor.T @ y
        y = y - factor @ (scores / loads[:, None])
        between[index] = (
            (scores**2 / loads[:, None]).sum(axis=0) * len(loads) / max(len(loads) - 1, 1)
        )
        between[index] /= loads.sum()
        leverage[index], used = len(loads) / loads.sum(), used + len(loads) - 1
    s = np.maximum((y**2).sum(axis=0) / max(n - used, (n - p) / 4), _FLOOR)
    if used >= n:  # the terms can fit anything, so what they leave says nothing
        s = np.full_like(s, 0.5)
    return s, np.maximum(between - leverage * s, np.maximum(0.1 * leverage * s, _FLOOR))


def _spatial(
    strata: Strata, stats: Statistics, n: int, p: int, separable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """logit(rho) and s, at their restricted-likelihood means over a coarse grid."""
    rhos = special.expit(_LOGITS)
    squares, profile = np.empty((2, len(rhos), stats.yy.shape[1]))
    for index, rho in enumerate(rhos):
        weight = strata.on_gap * (1 - rho) + strata.on_rho * rho
        root = np.linalg.cholesky(np.tensordot(weight, stats.xx[:, :p, :p], 1))
        explained = np.linalg.inv(root) @ np.tensordot(weight, stats.xy[:, :p], 1)
        squares[index] = np.maximum(weight @ stats.yy - (explained**2).sum(axis=0), _FLOOR)
        profile[index] = -np.log(root.diagonal()).sum()
    assert strata.log_det is not None
    profile += (
        strata.log_det.at(rhos, np)[:, None] - (strata.count.sum() - p) * np.log(squares)
    ) / 2
    if separable:
        profile = profile.sum(axis=1, keepdims=True)
    likelihood, uniform = special.softmax(profile, axis=0), rhos * (1 - rhos) / (rhos @ (1 - rhos))
    prior = uniform
    for _ in range(10):  # one coefficient says little about rho, so learn from them all by EM
        prior = prior * (likelihood @ (1 / (prior @ likelihood))) + uniform
    posterior = prior[:, None] * likelihood / (prior @ likelihood)
    return _LOGITS @ posterior, (posterior * squares).sum(axis=0) / (n - p)


def generalised_least_squares(
    stats: Statistics, weight: np.ndarray, ridge: np.ndarray, p: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first p columns' estimates (p, K) and covariances (p, p, K)."""
    size, n_coefficients = ridge.shape
    delta, error = np.empty((p, n_coefficients)), np.empty((p, p, n_coefficients))
    for part in blocks(n_coefficients, size**2):
        precision = np.tensordot(weight[:, part].T, stats.xx, 1)
        precision[:, range(size), range(size)] += ridge[:, part].T
        covariance = np.linalg.solve(precision, np.eye(size, p)[None])
        shift = np.einsum("mk,mak->ka", weight[:, part], stats.xy[..., part])
        delta[:, part] = np.einsum("kab,ka->bk", covariance, shift)
        error[..., part] = covariance[:, :p].T
    return delta, error
