"""The groups' mean curves, with errors that have the covariance of their own curves or profiles."""

from functools import cached_property

import numpy as np
from scipy import ndimage, stats

from fmodels.bases import Transform
from fmodels.bases.scaling import ScaledTransform, adapted
from fmodels.likelihood.learned import LEAST_DOF, Posterior, Replicates
from fmodels.likelihood.learned.replicates import independent_rows, quotient
from fmodels.models.dirichlet.fit.kriging import Interpolant
from fmodels.models.dirichlet.prepare.layout import Groups, Layout
from fmodels.models.dirichlet.prepare.missing import interpolated
from fmodels.models.dirichlet.prepare.replicates import (
    Units,
    neighbour_correlation,
    plain_mean,
    wavelets,
)

_MOST = 10_000_000  # numbers in the influence, beyond which the groups share its rows
_TAIL = 0.002  # about where a simultaneous band cuts each point's distribution


class GroupMeans:
    """Joint draws of any weighted sum of the groups' means, in the layout's units.

    Args:
        smooth, doubt: The sampler's posterior mean and sd of each group's curve, (U, T).
    """

    def __init__(
        self, layout: Layout, smooth: np.ndarray, doubt: np.ndarray, count: int, seed: int
    ) -> None:
        self.layout, self.units, self.seed = layout, Units.of(layout), seed
        self.sd, self.counts = self.units.sd, self.units.counts
        self.standard = quotient(self.units.residuals, self.sd) + 0 * self.units.values
        filled = Replicates.of(interpolated(self.standard), self.units.dof)
        self.pooled = filled.with_sd(self.sd)
        self.transform = self._transform()
        plain, errors, variances = self._plain(smooth, doubt)
        self.coding, self.decoding = _coding(layout.groups, 1 / (variances + 1e-12))
        smooth, plain = self.coding @ smooth, self.coding @ plain
        influence, dof = self._influence(errors), self._dof(variances)
        reach = stats.t.isf(0.025 / len(self.sd), dof)[:, None] * np.linalg.norm(influence, axis=0)
        allowed = np.clip(smooth, plain - reach, plain + reach)
        self.posterior = Posterior.from_influence(
            self.transform, allowed, plain, influence, dof, count, seed
        )
        # Where the kernel has seen a clear curve, and missed nothing, its estimate is the best.
        clear = (np.abs(smooth) > 1.25 * reach).any(axis=1)
        missed = (np.abs(plain - smooth) > 1.25 * reach).any(axis=1)
        for term in np.flatnonzero(clear & ~missed):
            self.posterior.lean(int(term), smooth[term])

    def draws(self, weights: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
        """On the grid, or `at` a row of coordinates for each new point."""
        terms = weights @ self.decoding
        terms[np.abs(terms) < 1e-12] = 0
        draws = self.posterior.draws(terms)
        return draws if at is None else self._interpolant.extend(draws, terms, at, self.seed)

    @property
    def covariance(self) -> np.ndarray:
        """Of a curve about its group's mean, pooled over the groups."""
        curves = self.pooled._replace(root=self.transform.forward(self.pooled.root))
        return curves.matrix(self.transform)

    @cached_property
    def borrowing(self) -> np.ndarray:
        """Which groups have too few curves to give their own covariance."""
        return self.counts.max(axis=1) <= LEAST_DOF

    @cached_property
    def _interpolant(self) -> Interpolant:
        samples = [self.posterior.draws(term)[:8] for term in np.eye(len(self.coding))]
        return Interpolant(self.layout.points, np.array(samples))

    def _transform(self) -> Transform:
        """Wavelets of the curves over their sd, so that no error is carried into a quiet point."""
        domain, dof = self.layout.domain, self.pooled.dof
        logs = np.log(np.maximum(self.sd, 1e-4))
        near = ndimage.gaussian_filter(logs.reshape(domain.shape), 1.5, mode="nearest").ravel()
        chance = 1.5 / np.sqrt(2 * dof)
        scale = np.exp(np.clip(near, logs - chance, logs + chance))
        basis = adapted(wavelets(domain), self.pooled.root * dof**0.5 / scale, dof, domain.shape)
        return ScaledTransform(basis, scale, basis.levels)

    def _plain(
        self, smooth: np.ndarray, doubt: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Each group's unpenalised mean, its error's units and rows, and its typical variance.

        Where a group has too few curves, the pooled covariance stands in, in rows of its own.
        """
        units, link = self.units, neighbour_correlation(self.standard)
        scale = np.where(self.sd > 0, self.sd, 1)
        cautious = units.cautious_sd(self.layout.domain.shape)
        pooled_dof = np.maximum(np.maximum(self.counts - 1, 0).sum(axis=0), 2)
        plain, errors, variances, taken = smooth.copy(), [], [], units.unit.max() + 1
        for u, count in enumerate(self.counts):
            own, thin = units.group == u, count <= LEAST_DOF
            mean, rows = plain_mean((units.values[own] - smooth[u]) / scale, link)
            plain[u] += mean * scale
            dof = np.where(thin, pooled_dof, count - 1)
            usual = units.dof if self.borrowing[u] else count.max() - 1
            widen = np.maximum(stats.t.isf(_TAIL, dof) / stats.t.isf(_TAIL, usual), 1)
            owners, rows = units.unit[own], rows * scale * ~thin
            if thin.any():
                sd = np.sqrt(cautious**2 / np.maximum(count, 1) + doubt[u] ** 2 * (count == 0))
                lent = self.pooled.with_sd(sd * thin).root
                owners, rows = np.r_[owners, taken + np.arange(len(lent))], np.vstack([rows, lent])
                taken += len(lent)
            errors.append((owners, rows * widen))
            variances.append(np.square(rows / scale).sum(axis=0).mean())
        return plain, errors, np.array(variances)

    def _influence(self, errors: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """On each term, (m, p, T). Groups that must share rows do so with random signs."""
        size, rng = len(self.coding) * len(self.sd), np.random.default_rng(0)
        if len(set(self.units.unit)) == len(self.units.unit):  # no unit links two groups
            roots = [independent_rows(rows) for _, rows in errors]
            ends = np.cumsum([len(root) for root in roots])
            errors = [(np.arange(e - len(r), e), r) for e, r in zip(ends, roots, strict=True)]
        count = max(owners.max() for owners, _ in errors) + 1
        signs, count = rng.choice([-1, 1], (count, 1)), min(count, max(_MOST // size, 64))
        by_group = np.zeros((count, len(errors), len(self.sd)))
        for u, (owners, rows) in enumerate(errors):
            np.add.at(by_group[:, u], owners % count, signs[owners] * rows)
        return self.coding @ by_group

    def _dof(self, variances: np.ndarray) -> np.ndarray:
        """Satterthwaite's, for each term. The groups that borrow share one estimate."""
        parts, lent = self.coding**2 * (variances + 1e-100), self.borrowing
        doubt = (parts[:, ~lent] ** 2 / (self.counts[~lent].max(axis=1) - 1)).sum(axis=1)
        doubt += parts[:, lent].sum(axis=1) ** 2 / self.units.dof
        return np.clip(quotient(parts.sum(axis=1) ** 2, doubt), LEAST_DOF, self.units.dof)


def _coding(groups: Groups, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups as an overall mean, margins and what is left, (p, U), and the way back, (U, p).

    Each level has a term of its own, so that no answer depends on which one comes first.
    """
    size = len(groups.names)
    mean = precisions / precisions.sum()
    margins = np.reshape(list(groups.terms.values())[size:], (-1, size))
    coding = np.vstack([mean, margins - mean])
    decoding = np.column_stack([np.ones(size), margins.T > 0])
    left = np.eye(size) - decoding @ coding
    coding, decoding = np.vstack([coding, left]), np.hstack([decoding, np.eye(size)])
    used = np.abs(coding).max(axis=1) > 1e-12
    return coding[used], decoding[:, used]
