"""A mean-field approximation to the mixed model's posterior, in a few passes over the data.

It compiles nothing, so it can be refitted on every calibration fold. Each refit estimates afresh
the variances, the prior's hyperparameters and which coefficients differ between the classes.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates
from fmodels.models.mixed.kernels.shrinkage import SHRINKAGE
from fmodels.models.mixed.prepare.hyperparameters import calibrate

_PASSES, _SWEEPS = 4, 6
_LOG_LOCAL = np.arange(-8.0, 16.0, 1.5)  # nodes for a coefficient's local variance
_SMOOTHING = 0.25  # of |e|, so that the mean weight is near the Laplace's information, 2 / s
_FLOOR = 1e-6


class Working(Protocol):
    """What the approximation needs to know of the mixed model."""

    @property
    def robust(self) -> bool: ...

    @property
    def shrinkage(self) -> str: ...

    @property
    def variance_by(self) -> str | None: ...


class Plain(NamedTuple):
    """A model with normal errors."""

    shrinkage: str
    variance_by: str | None = None
    robust: bool = False


def approximate(
    model: Working, cases: Cases, labels: np.ndarray, basis_levels: np.ndarray
) -> ClassEstimates:
    """Alternate weighted least squares with the variances, and then shrink the fixed effects."""
    y, (n, n_classes, p) = cases.y, cases.x.shape
    x = cases.x[np.arange(n), labels]
    groups = labels if model.variance_by else np.zeros(n, int)
    members = 1.0 * (np.arange(n_classes if model.variance_by else 1)[:, None] == groups)
    terms = [
        sparse.csr_array((z, (np.arange(n), levels)), (n, levels.max() + 1))
        for z, levels in zip(cases.z.T, cases.levels.T, strict=True)
    ]
    u = [np.zeros((term.shape[1], y.shape[1])) for term in terms]
    q = np.ones((len(terms), y.shape[1])) / np.maximum((cases.z**2).mean(axis=0), 1e-100)[:, None]
    weight = np.ones_like(y)
    passes = _PASSES if terms or model.robust else 2
    for last in np.arange(passes) == passes - 1:
        spent: np.ndarray | int = p
        for h in reversed(range(max(len(terms), 1))):
            rest = y - sum(terms[g] @ u[g] for g in range(len(terms)) if g != h)
            precision, shift = _information(x, rest, weight)
            if terms:  # integrate this term out
                spread = 1 / ((terms[h] * terms[h]).T @ weight + 1 / q[h])
                score = terms[h].T @ (weight * rest)
                cross = np.stack([(terms[h] * column[:, None]).T @ weight for column in x.T])
                precision -= np.einsum("alk,blk->kab", cross * spread, cross)
                shift -= np.einsum("alk,lk->ka", cross, spread * score)
            covariance = np.linalg.inv(precision)
            b, variance = (
                np.einsum("kab,kb->ak", covariance, shift),
                np.einsum("kaa->ak", covariance),
            )
            if last and h == 0:
                b, variance = _shrunk(model.shrinkage, b, variance, precision, shift, basis_levels)
            if terms:
                u[h] = spread * (score - np.einsum("alk,ak->lk", cross, b))
                determined = np.maximum((1 - spread / q[h]).sum(axis=0), _FLOOR)
                # The mean costs one degree of freedom, and a chi-square's median lies 2/3 lower.
                free = determined * max(len(spread) - 5 / 3, 0.5) / len(spread)
                q[h] = ((u[h] ** 2).sum(axis=0) + spread.mean(axis=0)) / free
                spent = spent + determined * (1 - 1 / len(spread))
        errors = y - x @ b - sum(term @ levels for term, levels in zip(terms, u, strict=True))
        s = _residual_variance(
            errors, members, np.maximum(1 - np.asarray(spent) / n, 1 / n), model.robust
        )
        weight = 1 / s[groups]
        if model.robust:
            weight *= np.sqrt(2 / (errors**2 * weight + _SMOOTHING))
    loads = [(term * term).sum(axis=0) for term in terms]
    return ClassEstimates(b, variance, x.mean(axis=0), s, q, u, loads, n)


def _information(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X'WX and X'Wy for each coefficient. A faint ridge serves a fold that lacks a rare level."""
    n, p = x.shape
    precision = (weight.T @ (x[:, :, None] * x[:, None]).reshape(n, -1)).reshape(-1, p, p)
    ridge = 1e-9 * weight.sum(axis=0)[:, None, None] * np.eye(p)
    return precision + ridge, (weight * y).T @ x


def _residual_variance(
    errors: np.ndarray, members: np.ndarray, free: np.ndarray, robust: bool
) -> np.ndarray:
    """Each group's variance, drawn towards the pooled one by one curve's worth."""
    sizes = np.abs(errors) if robust else errors**2
    means = (members @ sizes + sizes.mean(axis=0)) / (members.sum(axis=1, keepdims=True) + 1)
    return np.maximum((2 * means**2 if robust else means) / free, _FLOOR)


def _shrunk(
    name: str,
    b: np.ndarray,
    error: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    levels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each effect's posterior mean and variance in turn, given the others' means."""
    pilot: Any = SimpleNamespace(delta=0.0, error=error)
    prior, (log_density, spike, _) = calibrate(name, b, pilot, levels), SHRINKAGE[name]
    nodes = np.zeros(1) if log_density is None else _LOG_LOCAL
    log_mass = nodes if log_density is None else special.log_softmax(log_density(np, nodes))
    included = (prior.inclusion[0] / prior.inclusion.sum(axis=0))[:, levels]
    spike_odds = np.where(spike & (levels > 0), -special.logit(included), -np.inf)
    b, variance = b.copy(), error.copy()
    for _ in range(_SWEEPS if len(b) > 2 else 2):
        for a in range(len(b)):
            own = precision[:, a, a]
            pull = shift[:, a] - np.einsum("kb,bk->k", precision[:, a], b) + own * b[a]
            slab = np.exp(nodes)[:, None] * prior.scale[a]
            spread = slab / (1 + slab * own)
            evidence = log_mass[:, None] + (spread * pull**2 - np.log1p(slab * own)) / 2
            mass = special.softmax(np.vstack([evidence, spike_odds[a]]), axis=0)[:-1]
            b[a] = (mass * spread).sum(axis=0) * pull
            variance[a] = (mass * (spread + (spread * pull) ** 2)).sum(axis=0) - b[a] ** 2
    return b, np.maximum(variance, 0)
