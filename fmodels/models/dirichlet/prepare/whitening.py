"""Whiten curves by their learned covariance, so that a mixture's atoms need not absorb it.

The samplers know only a stationary residual. Real curves stray in a few strong shapes, and more in
some places than in others, and a sampler would explain that by further atoms.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, special

from fmodels.bases import Transform
from fmodels.bases.scaling import adapted
from fmodels.data.registry import storable
from fmodels.likelihood.learned import LEAST_DOF
from fmodels.likelihood.learned.replicates import quotient
from fmodels.models.dirichlet.prepare.layout import Layout
from fmodels.models.dirichlet.prepare.missing import interpolated
from fmodels.models.dirichlet.prepare.replicates import sums, wavelets

_FOLDS = 5
_FLOOR = 1e-6  # of the average variance
_ROUGH = 3.0  # in the layout's units


@storable
class Whitening(NamedTuple):
    """An affine map of curves, after which their residuals are about white.

    Attributes:
        basis, spread: A transform that suits the residuals, and each coefficient's sd in it.
        axes, gains: Shapes in which the standardised coefficients move together, and their damping.
        plain: The transform that takes the result back to a grid, where the kernel applies.
        offset: What is added last.
    """

    basis: Transform
    spread: np.ndarray
    axes: np.ndarray
    gains: np.ndarray
    plain: Transform
    offset: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls, residuals: np.ndarray, dof: int, domain: xr.DataArray, thorough: bool = False
    ) -> "Whitening":
        """`thorough` also damps the shapes that chance could explain, as atoms could too."""
        plain = wavelets(domain)
        basis = adapted(plain, residuals, dof, domain.shape)
        coefficients = basis.forward(residuals)
        spread = _moderated(np.square(coefficients).sum(axis=0) / dof, dof, basis.levels)
        axes, gains = _shapes(coefficients / spread, dof, thorough)
        return cls(basis, spread, axes, gains, plain)

    def apply(self, curves: np.ndarray) -> np.ndarray:
        scores = self.basis.forward(curves) / self.spread
        scores = scores + scores @ self.axes.T * (self.gains - 1) @ self.axes
        return self.plain.inverse(scores) + self.offset

    def undo(self, white: np.ndarray) -> np.ndarray:
        scores = self.plain.forward(white - self.offset)
        scores = scores + scores @ self.axes.T * (1 / self.gains - 1) @ self.axes
        return self.basis.inverse(scores * self.spread)

    def fill(
        self, values: np.ndarray, means: np.ndarray, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """Give each gap its expectation about the curve's mean or, with `rng`, a draw."""
        filled, missing = np.where(np.isnan(values), means, values), np.isnan(values)
        if not missing.any():
            return filled
        matrix = self.apply(np.eye(len(self.spread))) - self.offset
        precision = matrix @ matrix.T
        for row in np.flatnonzero(missing.any(axis=1)):
            gap = missing[row]
            root = linalg.cholesky(precision[np.ix_(gap, gap)], lower=True)
            pull = linalg.solve_triangular(root, precision[gap] @ (filled - means)[row], lower=True)
            noise = 0 if rng is None else rng.standard_normal(len(pull))
            filled[row, gap] += linalg.solve_triangular(root.T, noise - pull)
        return filled


def whitened(layout: Layout) -> tuple[Layout, Whitening | None]:
    """The curves as a sampler of whole groups should see them, unless they are white already."""
    if (learned := learn_whitening(layout, layout.groups.codes, thorough=False)) is None:
        return layout, None
    whitening, _, white = learned
    return replace(layout, values=white, belief=layout.belief._replace(nugget=_ROUGH)), whitening


def learn_whitening(
    layout: Layout, cells: np.ndarray, thorough: bool
) -> tuple[Whitening, np.ndarray, np.ndarray] | None:
    """From the residuals within `cells`: the map, the curves with gaps filled, and those mapped."""
    values = interpolated(layout.values)
    seen, centre = ~np.isnan(layout.values).all(axis=1), values.mean(axis=0)
    residuals, dof = within(values[seen], cells[seen])
    if dof < LEAST_DOF or residuals.std() < 1e-6:
        return None
    first = Whitening.of(residuals, dof, layout.domain)
    if _changes_little(first, dof):
        return None
    means = _distinct_means(values - centre, cells, residuals.std(axis=0)) + centre
    values = first.fill(layout.values, means, np.random.default_rng(0))
    residuals, dof = within(values, cells)
    learn = partial(Whitening.of, domain=layout.domain, thorough=thorough)
    whitening = learn(residuals, dof)
    # The residuals that taught the map come out too small, beside the errors of the cells' means.
    own = np.square(whitening.apply(residuals)).sum() / dof
    held_out = max(_held_out(values, cells, learn), own)
    unit = np.sqrt(np.square(residuals).sum() / dof / held_out)
    whitening = whitening._replace(spread=whitening.spread / unit)
    # A whitened mean curve says nothing of how atoms differ. With a rough one in its place, the
    # common mean's nugget takes it all, and leaves the scale and the range to the atoms.
    rough = _ROUGH * np.random.default_rng(0).standard_normal(len(centre))
    whitening = whitening._replace(offset=rough - whitening.apply(centre[None])[0])
    white = whitening.apply(values + (np.sqrt(held_out / own) - 1) * residuals)
    return whitening, values, white


def within(values: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, int]:
    sizes = np.bincount(cells)
    means = quotient(sums(values, cells), sizes[:, None])
    return values - means[cells], len(values) - int(np.count_nonzero(sizes))


def _distinct_means(values: np.ndarray, cells: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Each curve's cell mean, or 0 if chance explains it: filling must invent no difference."""
    sizes = np.bincount(cells)[:, None]
    means = sums(values, cells) / sizes
    evidence = sizes * np.mean(quotient(means, sd) ** 2, axis=1, keepdims=True)
    return (means * (1 - 4 / np.maximum(evidence, 4)))[cells]


def _held_out(values: np.ndarray, cells: np.ndarray, learn: Callable[..., Whitening]) -> float:
    """The squared length of a new residual curve, once it is whitened."""
    folds, lengths = np.argsort(np.argsort(cells, stable=True)) % _FOLDS, list[float]()
    for held in np.unique(folds)[:, None] == folds:
        residuals, dof = within(values[~held], cells[~held])
        sizes = np.bincount(cells[~held], minlength=cells.max() + 1)[cells, None]
        means = quotient(sums(values[~held], cells[~held], cells.max() + 1)[cells], sizes)
        if dof >= 2 and residuals.any() and (new := held & (sizes[:, 0] > 0)).any():
            errors = (values - means)[new] / np.sqrt(1 + 1 / sizes[new])
            lengths += [*np.square(learn(residuals, dof).apply(errors)).sum(axis=1)]
    return float(np.mean(lengths or [0]))


def _moderated(variances: np.ndarray, dof: int, levels: np.ndarray) -> np.ndarray:
    """Standard deviations, drawn towards their level's as far as chance explains their spread."""
    logs = np.log(np.maximum(variances, _FLOOR * variances.mean()))
    logs += np.log(dof / 2) - special.digamma(dof / 2)
    chance = special.polygamma(1, dof / 2)
    for level in np.unique(levels):
        own = logs[levels == level]
        kept = 1 - chance / max(own.var(), chance)
        logs[levels == level] = own.mean() + kept * (own - own.mean())
    return np.exp(logs / 2)


def _shapes(scores: np.ndarray, dof: int, thorough: bool) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes that stand out from chance, and what brings them down to the rest."""
    _, spread, axes = np.linalg.svd(scores, full_matrices=False)
    rank = np.count_nonzero(spread > 1e-7 * spread[0])
    most, variance = min(dof // 3, scores.shape[1] // 2, rank), spread**2
    left, free = scores.shape[1] - np.arange(most + 1), dof - np.arange(most + 1)
    rest = np.cumsum(variance[::-1])[::-1][: most + 1] / (left * free)
    distinct = variance[:most] > 1.2 * (rest * (np.sqrt(left) + np.sqrt(free)) ** 2)[:most]
    count = most if thorough else int(np.cumprod(distinct).sum())
    return axes[:count], np.sqrt(np.clip(quotient(rest[count] * dof, variance[:count]), _FLOOR, 1))


def _changes_little(whitening: Whitening, dof: int) -> bool:
    size = len(whitening.spread)
    pointwise = whitening.basis.inverse_squared(whitening.spread[None] ** 2)
    uneven = max(np.log(whitening.spread).std(), np.log(pointwise).std() / 2)
    return not len(whitening.axes) and uneven < 0.1 + 3 / np.sqrt(dof * size)
