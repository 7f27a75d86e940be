"""The effects without their prior: generalised least squares, at the variances that a run found."""

import numpy as np
from scipy import special

from fmodels.models.mixed.kernels.problem import Problem
from fmodels.models.mixed.prepare.pilot import generalised_least_squares
from fmodels.models.mixed.prepare.units import Units, Unshrunk
from fmodels.sampling import Chains


def unshrunk(problem: Problem, chains: Chains, loads: np.ndarray) -> Unshrunk | None:
    """None for the samplers that keep no sums of squares. `loads`: each term's curves a level."""
    if problem.strata is None:
        return None
    (strata, stats), p = problem.sums, len(problem.prior.scale)
    s, q = typical_variances(chains, loads)
    rho = np.zeros(1)
    if "logit_rho" in chains.draws:
        rho = special.expit(chains.pooled("logit_rho").mean(axis=0, dtype=float))
    spread = np.sqrt(s[strata.first] * s[strata.second])
    if problem.collapsed is not None:
        spread, q = spread + np.outer(strata.load, q[0]), q[1:]
    weight = (np.outer(strata.on_gap, 1 - rho) + np.outer(strata.on_rho, rho)) / spread
    ridge = np.vstack([np.zeros((p, s.shape[1])), 1 / np.asarray(problem.dense.T @ q)])
    delta, covariance = generalised_least_squares(stats, weight, ridge, p)
    return Unshrunk(np.asarray(problem.prior.least_squares) + delta, covariance)


def typical_variances(chains: Chains, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """s and q at the harmonic means of the mean squares, which in an ANOVA are the estimates."""
    s = _harmonic(chains.pooled("s"), 0.0)
    if "q" not in chains.draws:
        return s, s[:0]
    noise = s.mean(axis=0) / loads[:, None]
    return s, np.maximum(_harmonic(chains.pooled("q"), noise) - noise, 1e-6 * noise)


def typical_rho(chains: Chains, units: Units) -> float:
    """The coefficients' rhos, weighted by their variances."""
    rhos = special.expit(chains.pooled("logit_rho").mean(axis=0, dtype=float))
    return float(np.average(rhos * np.ones(len(units.scale)), weights=units.scale**2))


def _harmonic(draws: np.ndarray, added: np.ndarray | float) -> np.ndarray:
    return np.divide(len(draws), sum(1 / (draw.astype(float) + added) for draw in draws))
