"""Draws of an estimate's error, studentised as the estimate itself is.

Rotate the residual curves at random, and call one of them the error. The t statistics along
the curve are then a function of the cosines between one random direction and each point's
residuals. Draws made so have exact t marginals, and a largest t that allows for the variance being
estimated afresh at each point. A multivariate t, with one scale for the whole curve, misses that on
rough curves.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from fmodels.likelihood.learned.replicates import quotient

_BINS, _REACH = 8192, 24.0  # the table's size, and its largest log(1 + t^2)
_MANY = 100  # degrees of freedom, past which small corrections are let be
_MOST_ROWS = 1000  # and likewise rows
_KEPT = 2_000_000  # numbers in a source's draws, up to which it remembers its stretch


class Source:
    """One source of error, as curves whose cross products are its covariance.

    Args:
        root: (m, T): its effect on the term that it bears on most. Other terms have other roots.
        dof: The degrees of freedom of those cross products.
        count: The number of draws.
        seed: Sources with the same seed and m are drawn in the same directions.
        blend: (count, k), with rows of length 1: each draw's mixture of k such directions. The
            product of two sources' blends is their correlation, and each is still a t.
        after: The latest source whose covariance was estimated from the same curves. This one is
            drawn given it, so that they are a multivariate t at each point, and their sums are t's.
    """

    def __init__(
        self,
        root: np.ndarray,
        dof: float,
        count: int,
        seed: Sequence[int],
        blend: np.ndarray | None = None,
        after: "Source | None" = None,
    ) -> None:
        rng, size = np.random.default_rng(seed), (count, len(root))
        self._unit = root * quotient(1.0, np.linalg.norm(root, axis=0))
        span = _span(self._unit, dof)
        rank = len(root) if span is None else span.shape[1]
        self.dof, self.dimensions = max(dof, 2.0), max(rank, round(dof), 2)
        normal, hidden = rng.normal(size=size), self.dimensions - rank
        rest = rng.chisquare(hidden, count) if hidden else 0
        if blend is not None:
            normal *= blend[:, :1]
            for share in blend.T[1:]:
                normal += share[:, None] * rng.normal(size=size)
        inside = normal if span is None else normal @ span
        self.directions = normal / np.sqrt(np.square(inside).sum(axis=1) + rest)[:, None]
        self._after = after if dof <= _MANY else None
        self._given_dof: float = self.dof if self._after is None else self._after._given_dof + 1
        self._whole = count * root.shape[1] <= _KEPT
        self._latest: tuple[slice, np.ndarray, np.ndarray] | None = None
        if self._whole:
            self._stretch_at(slice(None))

    def draws(self, root: np.ndarray, points: slice = slice(None)) -> np.ndarray:
        """(count, points): the error of whatever has this root. It is linear in the root."""
        held, part = (slice(None), points) if self._whole else (points, slice(None))
        return self.directions @ root[:, points] * self._stretch_at(held)[0][:, part]

    def _stretch_at(self, points: slice) -> tuple[np.ndarray, np.ndarray]:
        """What turns each cosine into a t, and `dof` plus the squares of the t's so far."""
        latest = self._latest
        if latest is not None and latest[0] == points:
            return latest[1:]
        squares = np.square(self.directions @ self._unit[:, points], dtype=np.float32)
        gain = (self.dimensions - 1) / np.maximum(1 - squares, 1e-7)
        # log1p takes seven times as long, and the bins have no use for its precision.
        bins = (np.log(1 + squares * gain) * (_BINS / _REACH)).astype(np.int32)
        ratio = _t_over_t(self._given_dof, self.dimensions - 1).take(bins, mode="clip")
        before = np.float32(self.dof) if self._after is None else self._after._stretch_at(points)[1]
        variance = gain * (before / np.float32(self._given_dof))
        stretch = np.sqrt(variance) * ratio
        self._latest = latest = points, stretch, before + squares * stretch**2
        return latest[1:]


def _span(unit: np.ndarray, dof: float) -> np.ndarray | None:
    """An orthonormal basis of a root's columns, if it has rows to spare, as when terms share them.

    A rotation through the spare dimensions too would make the largest t too small.
    """
    if dof > _MANY or not dof + 1 <= len(unit) <= _MOST_ROWS:
        return None
    values, vectors = np.linalg.eigh(unit @ unit.T)
    return vectors[:, values > 1e-11 * values[-1]]


@lru_cache(maxsize=64)
def _t_over_t(wanted: float, given: int) -> np.ndarray:
    """The ratio of the two t distributions' quantiles, by log(1 + t^2) of the given one."""
    t = np.sqrt(np.expm1((np.arange(_BINS) + 0.5) * _REACH / _BINS))
    tail = np.maximum(special.stdtr(given, -t), 1e-12)
    return (-special.stdtrit(wanted, tail) / t).astype(np.float32)
