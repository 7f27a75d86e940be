"""A weighted regression at each station, and each independent unit's share of its error."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from fmodels.likelihood.learned.replicates import independent_rows, quotient
from fmodels.results.domains import blocks

_FEW = 15  # degrees of freedom, below which independent curves pool their residuals
_TAIL = 0.002  # about where a simultaneous band cuts each point's distribution


class Regression(NamedTuple):
    """response ~ x b + inner u_unit + outer v + error, with standard normal u, and v free.

    These variances only choose the weights. The errors' size is read from the residuals.

    Attributes:
        weights: (n, T): the errors' working precisions, which are 0 at gaps.
        least: (n, T): the variance that discrete readings have for sure, or None.
        contrasts: (p, c): the terms, and then other combinations whose freedom matters.
        logarithmic: Whether the response is a relative error, under a log link.
    """

    x: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    unit: np.ndarray
    response: np.ndarray
    weights: np.ndarray
    least: np.ndarray | None
    contrasts: np.ndarray
    logarithmic: bool = False


class Sandwich(NamedTuple):
    """The estimate and its working variance (p, T), its error's root (m, p, T), and p freedoms."""

    estimate: np.ndarray
    variance: np.ndarray
    influence: np.ndarray
    dof: np.ndarray


class _Piece(NamedTuple):
    """Some stations' results, with the stations first."""

    estimate: np.ndarray  # (t, p)
    covariance: np.ndarray  # (t, p, p), under the working model
    residuals: np.ndarray  # (t, n)
    influence: np.ndarray  # (t, units, p)
    dof: np.ndarray  # (t, c)
    floor: np.ndarray  # (t, p): what `least` implies
    unseen: np.ndarray  # (t, p): the variance from units that leave no residual
    jitter: np.ndarray  # (t, units, p): the influence of white noise


def sandwich(model: Regression, seed: int) -> Sandwich:
    """By Bell and McCaffrey's correction for leverage, and their degrees of freedom."""
    (n, p), rng = model.x.shape, np.random.default_rng([seed, 3])
    size = (n + model.outer.shape[1]) * (p + model.outer.shape[1]) * model.contrasts.shape[1]
    pieces = [_solve(model, part, rng) for part in blocks(model.weights.shape[1], size)]
    whole = _Piece(*map(np.concatenate, zip(*pieces, strict=True)))
    influence, local, unseen = whole.influence, whole.dof[:, :p], whole.unseen
    dof, independent = np.median(whole.dof, axis=0), model.unit.max() + 1 == n
    if dof.min() < _FEW and independent and not model.outer.size:
        spare = np.count_nonzero(model.weights, axis=0) - p
        precisions = model.weights / (1 + np.square(model.inner).sum(1)[:, None] * model.weights)
        root = independent_rows(whole.residuals.T * np.sqrt(precisions / spare))
        factor = np.linalg.cholesky(whole.covariance)
        influence = np.einsum("it,taj->tija", root, factor).reshape(len(spare), -1, p)
        local, dof, unseen = spare[:, None], np.full(p, np.median(spare)), 0 * unseen
    # The overall mean stands in for each group's own, which rests on fewer units.
    dof = np.maximum(np.where(np.ptp(model.x, axis=0) < 1e-9, dof.min(), dof[:p]), 2)
    lacking = np.maximum(whole.floor - np.square(influence).sum(axis=1), 0) + unseen
    if lacking.any():
        gain = quotient(np.sqrt(lacking), np.linalg.norm(whole.jitter, axis=1))
        influence = np.concatenate([influence, whole.jitter * gain[:, None]], axis=1)
    thin = special.stdtrit(np.clip(local, 2, dof), _TAIL) / special.stdtrit(dof, _TAIL)
    variance = np.einsum("taa->at", whole.covariance)
    return Sandwich(whole.estimate.T, variance, np.moveaxis(influence * thin[:, None], 0, 2), dof)


def _solve(model: Regression, part: slice, rng: np.random.Generator) -> _Piece:
    """Each outer level is a column, and also a row and a unit that say it is near 0."""
    (n, p), k = model.x.shape, model.outer.shape[1]
    x = np.block([[model.x, model.outer], [np.zeros((k, p)), np.eye(k)]])
    unit = np.r_[model.unit, model.unit.max() + 1 + np.arange(k)]
    members = sparse.csr_array((np.ones(n + k), (unit, np.arange(n + k))))

    def by_unit(values: np.ndarray) -> np.ndarray:
        sums = members @ np.moveaxis(values, 1, 0).reshape(n + k, -1)
        return np.moveaxis(sums.reshape(len(sums), len(values), *values.shape[2:]), 0, 1)

    y = np.pad(model.response[:, part].T, ((0, 0), (0, k)))
    w = np.pad(model.weights[:, part].T, ((0, 0), (0, k)), constant_values=1)
    w = w[:1] if (w == w[0]).all() else w  # then one station's algebra serves for all
    weighted = w[..., None] * x
    if model.inner.size:
        z = np.pad(model.inner, ((0, k), (0, 0)))
        wz = w[..., None] * z
        own = by_unit(wz[..., None] * z[:, None]) + np.eye(z.shape[1])
        slopes = np.linalg.solve(own, by_unit(wz[..., None] * x[:, None]))
        weighted -= np.einsum("tiq,tiqa->tia", wz, slopes[:, unit])
    inverse = np.linalg.inv(x.T @ weighted)
    estimate = (y[:, None] @ weighted @ inverse)[:, 0]
    residuals, directions = y - estimate @ x.T, inverse[..., :p] @ model.contrasts
    if model.logarithmic:  # without a reading that makes up most of a mean, its log falls far
        part_of_mean = (residuals * (weighted @ inverse * x).sum(axis=2)).clip(1e-9, 0.9)
        residuals[:, :n] *= (-np.log1p(-part_of_mean) / part_of_mean)[:, :n]
    shares = weighted @ directions  # of each row in each contrast

    pulls = np.moveaxis(by_unit(shares[..., None] * x[:, None]), 2, 1)
    due = np.einsum("tcga,tac->tcg", pulls, directions)
    spent = np.einsum("tcga,tcga->tcg", pulls @ inverse[:, None], pulls)
    blind = due - spent <= 1e-7 * due
    gain = np.where(blind, 0, quotient(due, due - spent))
    cross = (pulls * gain[..., None]).swapaxes(2, 3) @ pulls @ inverse[:, None]
    squares = (gain**2 * due * (due - 2 * spent)).sum(2) + np.einsum("tcab,tcba->tc", cross, cross)
    dof = quotient((due * ~blind).sum(axis=2) ** 2, squares)

    shares, unseen = shares[..., :p], (due * blind).sum(axis=2)[:, :p].clip(0)
    floor = np.zeros((1, p))
    if model.least is not None:
        floor = (model.least[:, part].T[..., None] * shares[:, :n] ** 2).sum(axis=1)
    if k:  # the outer levels' estimates already hold their own rows' mean error
        means = np.linalg.solve(x[:, p:].T @ weighted[..., p:], x[:n, p:].T @ shares[:, :n])
        shares[:, :n] -= weighted[:, :n, p:] @ means
    influence = by_unit(shares * residuals[..., None]) * np.sqrt(gain[:, :p]).swapaxes(1, 2)
    jitter = by_unit(shares * (rng.normal(size=y.shape) * quotient(1.0, np.sqrt(w)))[..., None])
    found = estimate[:, :p], inverse[:, :p, :p], residuals[:, :n], influence, dof, floor, unseen
    return _Piece(*(np.broadcast_to(a, (len(y), *a.shape[1:])) for a in (*found, jitter)))
