"""The effects of a fit on the grid: a shrunk mean, and errors with the learned covariance."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmodels.bases import Transform
from fmodels.likelihood.learned.peaks import restore
from fmodels.likelihood.learned.replicates import Replicates, independent_rows, quotient
from fmodels.likelihood.learned.sources import Source

_BLOCK = 500_000  # numbers drawn at a time, which stay in the cache
_LARGE = 20_000_000  # numbers in an effect's draws, beyond which they are held in float32
_TRIED = 2_000_000  # numbers drawn to find a critical value
_FLOOR = 0.2  # of the variance that shrinkage removes, kept to cover the bias that it brings
_MOVE, _SLACK = 3.0, 0.01  # sds of the removed noise, which counts as this share of all at least
_START, _RAMP = 0.94, 0.08  # in half widths of the plain band: where shrinkage gives way


class Part(NamedTuple):
    """One source's effect on the coefficients: for term a, the root `gains[a] * curves.root`.

    Attributes:
        curves: Of coefficients, (m, K).
        gains, plain_gains: (p, K), for the shrunk estimate and for the unpenalised one.
        lead: The term by which the source is studentised.
        stream: Parts with one stream are drawn in the same directions.
    """

    curves: Replicates
    gains: np.ndarray
    plain_gains: np.ndarray
    lead: int
    stream: int

    def with_room_for_bias(self) -> "Part":
        """A posterior is right on average over its prior, but a band must hold each effect."""
        removed = self.plain_gains**2 - self.gains**2
        wider = np.copysign(np.sqrt(self.gains**2 + _FLOOR * removed), self.plain_gains)
        return self._replace(gains=np.where(removed > 0, wider, self.gains))


class Posterior:
    """The mean and draws of p terms on the grid, and of any combination of them.

    Shrinkage must not hide what the data show by themselves. So where the unpenalised estimate's
    simultaneous band excludes 0 and the shrunk one's would not, the former takes over. It does too
    where it is the more precise. Code the terms as a mean and differences, so that 0 means no
    effect.

    Args:
        shrunk, plain: Coefficients (p, K), with and without the prior. `plain` may be None.
        inflation: (T,): what multiplies every error, at points that many curves lack.
    """

    def __init__(
        self,
        transform: Transform,
        shrunk: np.ndarray,
        plain: np.ndarray | None,
        parts: Sequence[Part],
        count: int,
        seed: int,
        inflation: np.ndarray | float = 1.0,
    ) -> None:
        self.transform, self.count, self.seed = transform, count, seed
        self.parts = parts = [part.with_room_for_bias() for part in parts]
        self.mean = transform.inverse(shrunk)
        self._widths = np.ones_like(self.mean) * inflation
        roots = [transform.inverse(part.gains[part.lead] * part.curves.root) for part in parts]
        self._sources = self._linked(list(zip(parts, roots, strict=True)), count)
        for term, estimate in enumerate(() if plain is None else transform.inverse(plain)):
            self._give_way(term, estimate)

    @classmethod
    def from_influence(
        cls,
        transform: Transform,
        smooth: np.ndarray,
        plain: np.ndarray,
        influence: np.ndarray,
        dof: np.ndarray,
        count: int,
        seed: int,
        trust: float = 0.0,
    ) -> "Posterior":
        """For a model with a smooth prior, by a sandwich over independent curves or subjects.

        Args:
            smooth, plain: (p, T): the estimates on the grid, with and without the prior.
            influence: (m, p, T): each unit's share of `plain`'s error, corrected for leverage.
            dof: (p,): the degrees of freedom of each term's variance.
            trust: In the smooth prior, as in `restore`. With any, the estimate does not give
                way, and its band needs no more room for bias than `restore` has left.
        """
        m, p, _ = influence.shape
        roots = independent_rows(transform.forward(influence.reshape(m * p, -1)).reshape(m, -1))
        shrunk, estimates, parts = transform.forward(smooth), transform.forward(plain), []
        for a, root in enumerate(np.split(roots, p, axis=1)):
            curves, own = Replicates(root, float(dof[a])), np.eye(p)[a, :, None]
            shrunk[a], share = restore(
                estimates[a], shrunk[a], curves.sd, dof[a], transform.levels, trust
            )
            gains = own * np.sqrt(share)
            parts.append(Part(curves, gains, gains if trust else own * np.ones_like(share), a, 0))
        posterior = cls(transform, shrunk, None if trust else estimates, parts, count, seed)
        for term, estimate in enumerate(() if trust else transform.inverse(estimates)):
            posterior._stay_near(term, estimate)
        return posterior

    def lean(self, term: int, smooth: np.ndarray) -> None:
        """Centre a term on a smooth estimate. Its band widens so as still to hold the old one."""
        sd, critical = self._reach(term, [part.gains for part in self.parts])
        shift = (smooth - self.mean[term]) * (sd > 0)
        self._widths[term] *= 1 + quotient(np.abs(shift), critical * sd)
        self.mean[term] += shift

    def source(
        self, root: np.ndarray, dof: float, count: int, *stream: int, after: Source | None = None
    ) -> Source:
        return Source(root, dof, count, (self.seed, 15, *stream), after=after)

    def draws(self, weights: np.ndarray, offset: float = 0.0) -> np.ndarray:
        """(count, T): of the sum of the terms with these weights. Their mean is exact."""
        roots = [self._root(part, part.gains, weights) for part in self.parts]
        return self.around(
            weights @ self.mean + offset, list(zip(self._sources, roots, strict=True))
        )

    def sd(self, weights: np.ndarray) -> np.ndarray | None:
        """That of `draws` without their Monte Carlo error, unless two sources share a stream."""
        roots = [self._root(part, part.gains, weights) for part in self.parts]
        used = [(p, root) for p, root in zip(self.parts, roots, strict=True) if root is not None]
        if not used or len({part.stream for part, _ in used}) < len(used):
            return None
        # A t on 2 degrees of freedom has no variance. Its draws spread about as one on 2.2 do.
        dofs = np.maximum([part.curves.dof for part, _ in used], 2.2)
        return np.sqrt(dofs / (dofs - 2) @ np.array([np.square(r).sum(axis=0) for _, r in used]))

    def companion(
        self, mean: np.ndarray, gains: np.ndarray, own: list[tuple[Source, np.ndarray]]
    ) -> np.ndarray:
        """Draws of another function, with these `gains` (parts, K), and sources of its `own`."""
        roots = [
            self.transform.inverse(gain * part.curves.root)
            for gain, part in zip(gains, self.parts, strict=True)
        ]
        return self.around(mean, [*zip(self._sources, roots, strict=True), *own])

    def around(
        self, mean: np.ndarray, errors: Sequence[tuple[Source, np.ndarray | None]]
    ) -> np.ndarray:
        used = [(source, root) for source, root in errors if root is not None]
        spread = sum(np.linalg.norm(root, axis=0) for _, root in used)
        # float32 is enough only if the draws' spread is well within its digits.
        resolved = np.median(spread) > 1e-4 * np.median(np.abs(mean))
        narrow = self.count * len(mean) > _LARGE and resolved
        values = np.empty((self.count, len(mean)), np.float32 if narrow else float)
        for points in self._blocks:
            total = np.zeros(values[:, points].shape)
            for source, root in used:
                total += source.draws(root, points)
            values[:, points] = total + (mean[points] - total.mean(axis=0))
        return values

    @cached_property
    def _blocks(self) -> list[slice]:
        step = max(_BLOCK // self.count, 1)
        return [slice(start, start + step) for start in range(0, self.mean.shape[1], step)]

    def _root(self, part: Part, gains: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """A part's root on the grid, for a combination of the terms. None if it plays no part."""
        terms = np.flatnonzero((weights != 0) & gains.any(axis=1))
        if not terms.size:
            return None
        root = self.transform.inverse(weights[terms] @ gains[terms] * part.curves.root)
        for a in terms[(self._widths[terms] != 1).any(axis=1)]:
            own = self.transform.inverse(weights[a] * gains[a] * part.curves.root)
            root += (self._widths[a] - 1) * own
        return root

    def _linked(self, roots: Sequence[tuple[Part, np.ndarray]], count: int) -> list[Source]:
        """A source for each part, which follows the others that have its curves.

        The mean's comes last, so that a difference need not draw it.
        """
        sources, latest = dict[int, Source](), dict[int, Source]()
        for i, (part, root) in sorted(enumerate(roots), key=lambda item: item[1][0].lead == 0):
            dof, pool = part.curves.dof, id(part.curves)
            sources[i] = self.source(root, dof, count, part.stream, after=latest.get(pool))
            latest[pool] = sources[i]
        return [sources[i] for i in range(len(roots))]

    def _give_way(self, term: int, plain: np.ndarray) -> None:
        sd, critical = self._reach(term, [part.gains for part in self.parts])
        error, bar = self._reach(term, [part.plain_gains for part in self.parts])
        # Each estimate, in half widths of its own simultaneous band.
        alone, with_prior = (
            quotient(np.abs(plain), bar * error),
            quotient(np.abs(self.mean[term]), critical * sd),
        )
        weight = _ramp((alone - _START) / _RAMP) * _ramp((1 + 2 * _RAMP - with_prior) / _RAMP)
        weight = np.maximum(weight * (with_prior < alone), _ramp(2 * (quotient(sd, error) - 1.25)))
        self.mean[term] += weight * (plain - self.mean[term])
        self._widths[term] *= 1 + weight * (quotient(bar * error, critical * sd) - 1)

    def _stay_near(self, term: int, plain: np.ndarray) -> None:
        """Smoothing may move a point by the noise that it removes there. More than that is bias,
        as where a quiet point borrows from loud neighbours.
        """
        part = self.parts[term]
        kept, whole = (
            np.square(self.transform.inverse(gains[term] * part.curves.root)).sum(axis=0)
            for gains in (part.gains, part.plain_gains)
        )
        removed = np.maximum(whole - kept, 0) / (1 - _FLOOR)
        room = _MOVE * np.sqrt(removed + _SLACK * whole)
        self.mean[term] = np.clip(self.mean[term], plain - room, plain + room)

    def _reach(self, term: int, gains: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """A term's standard error under these gains, and the 95% point of its largest t."""
        size, own = self.mean.shape[1], np.eye(len(self.mean))[term]
        count = int(np.clip(_TRIED // size, 200, 2000))
        pairs = [(p, self._root(p, g, own)) for p, g in zip(self.parts, gains, strict=True)]
        roots = [(part, root) for part, root in pairs if root is not None]
        sd = np.sqrt(sum((np.square(root).sum(axis=0) for _, root in roots), np.zeros(size)))
        errors = np.zeros((count, size), np.float32)
        sources = self._linked(roots, count)
        for points in self._blocks:
            for source, (_, root) in zip(sources, roots, strict=True):
                errors[:, points] += source.draws(root, points) * quotient(1.0, sd[points])
        return sd, float(np.quantile(np.abs(errors).max(axis=1), 0.95))


def _ramp(x: np.ndarray) -> np.ndarray:
    return np.clip(x, 0, 1)
