"""Join the sampler's coefficients, which it takes as independent, by the learned covariance.

The chains give each coefficient's posterior mean and covariance between terms. The residual curves
give the correlation between coefficients, in the error stratum where each term is estimated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fmodels.data.formula import Design
from fmodels.likelihood.learned import Posterior, Replicates, Stratum, error_strata
from fmodels.likelihood.learned.error_strata import apportion
from fmodels.likelihood.learned.posterior import Part
from fmodels.likelihood.learned.replicates import quotient
from fmodels.likelihood.logdet import neighbour_counts
from fmodels.models.mixed.prepare.nodes import Layout
from fmodels.models.mixed.prepare.units import Units, Unshrunk
from fmodels.models.mixed.prepare.unshrunk import typical_rho, typical_variances
from fmodels.results.domains import blocks
from fmodels.sampling import Chains

_SLIGHT = 0.005  # a share of a term's variance that is not worth a source of its own
_WILD = 3.0  # residual standard deviations, past which the robust model heeds a value no more


@dataclass(frozen=True, eq=False)
class Learned:
    """Of the curves that have values. `values` are those curves with one draw of their gaps."""

    values: np.ndarray
    seen: np.ndarray  # (T,): the share of the curves that have each point
    design: Design
    layout: Layout
    nodes: np.ndarray
    units: Units
    chains: Chains
    unshrunk: Unshrunk | None
    robust: bool

    @cached_property
    def posterior(self) -> Posterior:
        """Of the centred design's terms, less `units.offset`."""
        scale, plain, sparsity = self.units.scale, self.unshrunk, np.mean(1 / self.seen)
        factor = plain_factor = self._factor
        if plain is not None:
            plain_factor = _cholesky(plain.covariance * sparsity)
        parts = []
        for stream, (j, curves, share) in enumerate(self._sources):
            gains, plain_gains = (
                share * _deflation(curves) * factor[:, j],
                share * plain_factor[:, j],
            )
            if self.layout.adjacency is not None:  # a level that all areas share hangs on rho
                plain_gains = np.where(self.units.transform.levels == 0, gains, plain_gains)
            parts.append(Part(curves, gains * scale, plain_gains * scale, j, stream))
        return Posterior(
            self.units.transform,
            self._mean * scale,
            None if plain is None else plain.estimate * scale,
            parts,
            len(self.chains.pooled("b")),
            self.chains.seed,
            np.sqrt(np.maximum(1 / self.seen / sparsity, 1)),
        )

    def companion(self, draws: np.ndarray, like: str, stream: tuple[int, ...]) -> np.ndarray:
        """Carry draws (D, K) of other coefficients to the grid, jointly with the fixed effects.

        What is independent of those gets the correlation of the variance term named `like`.
        """
        b, scale, mean = self.chains.pooled("b"), self.units.scale, draws.mean(axis=0, dtype=float)
        cross = np.einsum("dak,dk->ka", b, draws - mean) / len(b)
        factor = np.moveaxis(self._full_factor, 2, 0)
        loadings = np.linalg.solve(factor, cross[..., None])[..., 0].T
        left = np.sqrt(np.maximum(draws.var(axis=0, dtype=float) - (loadings**2).sum(axis=0), 0))
        gains = [share * _deflation(curves) * loadings[j] for j, curves, share in self._sources]
        curves, inverse = self.correlation(like), self.units.transform.inverse
        left *= scale * _deflation(curves)
        root, count = inverse(left * curves.root), self.posterior.count
        own = self.posterior.source(root, curves.dof, count, len(gains), *stream), root
        return self.posterior.companion(
            inverse(mean[None] * scale)[0], np.array(gains) * scale, [own]
        )

    def correlation(self, name: str) -> Replicates:
        """Between the coefficients of a random term, or of a variance group's residuals."""
        if name not in self._correlations:
            residual = [s for s in self._strata if s.name.startswith("residual")]
            name = max(residual, key=lambda stratum: stratum.size).name
        return self._correlations[name]

    def covariance(self, name: str, names: list[str]) -> tuple[Replicates, np.ndarray]:
        """A variance term's coefficients, and the residual variance on the grid that blurs it."""
        s, q = self._variances
        index, squares = names.index(name), self.units.scale**2
        if index < len(s):
            return self.correlation(name).with_sd(np.sqrt(s[index] * squares)), np.zeros(1)
        load = next(stratum.load for stratum in self._strata if stratum.name == name)
        noise = self.correlation("residual").with_sd(np.sqrt(s.mean(axis=0) * squares / load))
        own = np.sqrt(q[index - len(s)] * self.units.random[index - len(s)].unit * squares)
        blur = np.square(self.units.transform.inverse(noise.root)).sum(axis=0)
        return self.correlation(name).with_sd(own), blur

    @property
    def dofs(self) -> dict[str, float]:
        """The degrees of freedom of each covariance on which a fixed effect rests."""
        used = [curves for _, curves, _ in self._sources]
        return {n: c.dof for n, c in self._correlations.items() if any(c is u for u in used)}

    @cached_property
    def _mean(self) -> np.ndarray:
        return self.chains.pooled("b").mean(axis=0, dtype=float)

    @cached_property
    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        return typical_variances(self.chains, self.units.loads(len(self.values)))

    @cached_property
    def _full_factor(self) -> np.ndarray:
        b = self.chains.pooled("b")
        covariance = np.empty((b.shape[1], *b.shape[1:]))
        for part in blocks(b.shape[2], b.shape[0] * b.shape[1]):
            centred = (b[..., part] - self._mean[:, part]).transpose(2, 1, 0).copy()
            covariance[..., part] = (centred @ centred.swapaxes(1, 2)).T / len(b)
        return _cholesky(covariance)

    @cached_property
    def _factor(self) -> np.ndarray:
        """The posterior's Cholesky factor (p, p, K), without links that are Monte Carlo noise."""
        full = self._full_factor
        weights = np.square(full * self.units.scale).sum(axis=2)
        kept = (weights > _SLIGHT * weights.sum(axis=1, keepdims=True)) | np.eye(
            len(full), dtype=bool
        )
        pruned = full * kept[..., None]
        return (
            pruned * quotient(np.linalg.norm(full, axis=1), np.linalg.norm(pruned, axis=1))[:, None]
        )

    @cached_property
    def _strata(self) -> list[Stratum]:
        units, groups = self.units, self.layout.groups[self.nodes]
        b = self._mean if self.unshrunk is None else self.unshrunk.estimate
        x, level = self.design.fixed @ units.mixing, self.design.fixed @ units.offset
        residuals = units.transform.forward(self.values - level[:, None]) - x @ b * units.scale
        *strata, last = error_strata(x, residuals, self.design.random)
        sd = np.sqrt(self._variances[0]) * units.scale
        if self.robust:
            last = last._replace(
                residuals=last.residuals.clip(-_WILD * sd[groups], _WILD * sd[groups])
            )
        if self.layout.adjacency is not None:
            return [
                *strata,
                self._innovations(last, last.residuals / (sd / sd.mean(axis=0))[groups]),
            ]
        for group, label in enumerate(units.groups):
            own, name = groups == group, f"residual[{label}]" if label else "residual"
            strata.append(Stratum(name, last.x[own], last.residuals[own], last.size * own.mean()))
        return strata

    def _innovations(self, stratum: Stratum, residuals: np.ndarray) -> Stratum:
        """Contrasts whose squares sum to e' (D - rho W) e, at the coefficients' typical rho."""
        assert self.layout.adjacency is not None
        among = self.layout.adjacency[self.nodes][:, self.nodes]
        rho = typical_rho(self.chains, self.units)
        edges, eye = (
            sparse.triu(among, format="coo"),
            sparse.eye_array(len(residuals), format="csr"),
        )
        own = np.sqrt(neighbour_counts(among) - rho * among.sum(axis=1))
        across = (eye[edges.row] - eye[edges.col]) * np.sqrt(rho * edges.data)[:, None]
        contrasts = sparse.vstack([eye * own[:, None], across], format="csr")
        return stratum._replace(x=contrasts @ stratum.x, residuals=contrasts @ residuals)

    @cached_property
    def _correlations(self) -> dict[str, Replicates]:
        """A stratum that the fixed effects use up borrows the shape of the largest."""
        largest, found = max(self._strata, key=lambda stratum: stratum.size), {}
        for stratum, dof in zip(self._strata, apportion(self._strata)[0], strict=True):
            residuals = (stratum if dof > 0.5 and stratum.residuals.any() else largest).residuals
            found[stratum.name] = Replicates.of(residuals, max(dof, 2.0)).with_sd(1.0)
        return found

    @cached_property
    def _sources(self) -> list[tuple[int, Replicates, float]]:
        """Each direction among the terms, a stratum that bears on it, and its share's root."""
        shares = apportion(self._strata)[1]
        shares *= shares >= min(_SLIGHT, shares.max(axis=0).min())
        roots, curves = np.sqrt(shares / shares.sum(axis=0)), list(self._correlations.values())
        return [(j, curves[s], roots[s, j]) for j, s in np.argwhere(roots.T).tolist()]


def _deflation(curves: Replicates) -> float:
    """A posterior sd over that t's scale. The draws get their t tails afresh, on the grid."""
    return float(np.sqrt((curves.dof - 1) / (curves.dof + 1)))


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    """Of each coefficient's (p, p) covariance, which a spike can make singular."""
    stacked = np.moveaxis(covariance, 2, 0)
    jitter = 1e-9 * np.einsum("kaa->ka", stacked) + 1e-16
    return np.moveaxis(
        np.linalg.cholesky(stacked + jitter[..., None] * np.eye(len(covariance))), 0, 2
    )
