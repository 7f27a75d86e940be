"""Judge the smooth fit by the replicate curves, whose errors are seldom white.

The readings are linearised about the fit, and regressed on the design at each station. That gives
the unpenalised estimate and its errors, from which the shared `Posterior` restores what the smooth
prior flattened, and draws with the covariance that the curves really have.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fmodels.bases import Identity, Transform, Wavelet
from fmodels.bases.scaling import adapted
from fmodels.likelihood.learned import Posterior
from fmodels.likelihood.learned.replicates import quotient
from fmodels.models.gmrf.fit.sandwich import Regression, Sandwich, sandwich
from fmodels.models.gmrf.kernels.families import FAMILIES, INVERSE_LINKS, SLOPES, Nuisance
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.layout import typical_mean
from fmodels.models.gmrf.prepare.panel import Panel

_ROUNDS = 6
_EVENTS = 0.5  # expected at a station for each term, as in the continuity correction of a table
_TRUST = 0.98  # in each level of the smooth fit, where the errors are as white as it took them
_NEARLY_FIXED = 10.0  # sds. Levels that span units are hardly shrunk, as in a classical ANOVA.


@dataclass(frozen=True, eq=False)
class Learned:
    """The terms of `panel.x` at its stations, in the latent vector's units."""

    family: str
    setup: Setup
    panel: Panel
    mixture: Mixture
    _drawn: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def posterior(self) -> Posterior:
        return self._posterior(self.estimate, self.mixture.n_draws)

    def draws(self, term: int) -> np.ndarray:
        """Shape (stations, draws)."""
        if term not in self._drawn:
            draws = self.posterior.draws(np.eye(len(self.smooth))[term])
            self._drawn[term] = np.ascontiguousarray(draws.T)
        return self._drawn[term]

    @cached_property
    def estimate(self) -> Sandwich:
        return self._estimate(self.regression)

    @cached_property
    def regression(self) -> Regression:
        """Where a restored peak moves the fit, the readings are linearised about it afresh."""
        panel, moved = self.panel, np.zeros_like(self.smooth)
        regression = self._linearised(self._eta)
        if self.family == "gaussian":
            return regression
        reader = panel.stations.read(self.setup.readings.region.places)
        loadings = (panel.x - self.absorbed(panel.loadings))[panel.row]
        for _ in range(_ROUNDS):
            estimate = self._estimate(regression)
            step = self._posterior(estimate, 200).mean - self.smooth - moved
            # A step d leaves an error of about d^2 / 2.
            if (step**2 < 0.3 * np.linalg.norm(estimate.influence, axis=0)).all():
                break
            moved += np.sign(step) * np.log1p(np.abs(step))
            shift = (loadings * (reader @ moved.T)[self.setup.readings.place]).sum(axis=1)
            regression = self._linearised(self._eta + shift)
        return regression

    @cached_property
    def smooth(self) -> np.ndarray:
        """(terms, stations): the working model's estimate."""
        layout, panel = self.setup.layout, self.panel
        functions = np.vstack(
            [
                self._block(self.mixture.mean, index).reshape(len(block.labels), -1)
                @ block.space.interpolate(panel.stations.places).T
                for index, block in enumerate(
                    layout.blocks[: len(layout.designs["function"].batches)]
                )
            ]
        )
        flat = [basis.T @ self._block(self.mixture.mean, i) for i, basis in panel.flat.items()]
        constants = np.outer(np.concatenate([[], *flat]), np.ones(functions.shape[1]))
        return np.linalg.solve(panel.mixing, np.vstack([functions, constants]))

    def absorbed(self, loadings: list[sparse.csr_array]) -> np.ndarray:
        """How much of a change in each term these rows' own random curves already hold."""
        if not self._subjects:
            return np.zeros((1, len(self.smooth)))
        return sparse.hstack([loadings[index] for index in self._subjects]) @ self._projection

    @cached_property
    def _subjects(self) -> list[int]:
        blocks = self.setup.layout.blocks
        return [i for i, b in enumerate(blocks) if b.is_random and b.role == "function"]

    @cached_property
    def _projection(self) -> np.ndarray:
        loadings, weights = self.panel.loadings, self._linearised(self._eta).weights.mean(axis=1)
        z = sparse.hstack([loadings[index] for index in self._subjects], format="csr")
        ridge = np.concatenate([[self._sd(i) ** -2] * loadings[i].shape[1] for i in self._subjects])
        weighted = sparse.csr_array(z.T * weights)
        system = sparse.csc_array(weighted @ z + sparse.diags_array(ridge))
        return spsolve(system, weighted @ self.panel.x).reshape(len(ridge), -1)

    def _block(self, vector: np.ndarray, index: int) -> np.ndarray:
        return vector[slice(*self.setup.layout.starts[index : index + 2])]

    def _sd(self, index: int) -> float:
        """The typical size of a random block's effects."""
        return np.sqrt(self._block(self.mixture.mean**2 + self.mixture.sd**2, index).mean())

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.setup.matrix()

    @cached_property
    def _eta(self) -> np.ndarray:
        return (self._matrix @ self.mixture.mean)[self.setup.pooled.cell]

    @cached_property
    def _base(self) -> np.ndarray:
        """Each reading's predictor without random effects, from which the regression departs."""
        kept = self.mixture.mean.copy()
        for index, block in enumerate(self.setup.layout.blocks):
            own = self._block(kept, index)
            if block.is_random:
                own[:] = 0
            elif (basis := self.panel.flat.get(index)) is not None:
                own[:] = basis @ (basis.T @ own)
        return (self._matrix @ kept)[self.setup.pooled.cell]

    @cached_property
    def _rarest(self) -> float:
        """The least mean by which to weigh a reading, or one stray event would count for dozens."""
        readings, (terms, stations) = self.setup.readings, self.smooth.shape
        usual = typical_mean(readings.y, readings.size, self.family)
        if FAMILIES[self.family].link == "logit":
            usual = min(usual, 1 - usual)
        return min(_EVENTS * terms * stations / readings.size.sum(), usual / 4)

    @cached_property
    def _nuisance(self) -> Nuisance:
        thetas = self.mixture.integral.quantiles
        return self.setup.nuisance(FAMILIES[self.family], thetas, self.setup.readings)

    def _linearised(self, eta: np.ndarray) -> Regression:
        layout, readings, panel = self.setup.layout, self.setup.readings, self.panel
        family = FAMILIES[self.family]
        linear = layout.centre + layout.scale * eta
        mean = INVERSE_LINKS[family.link](
            linear if family.link == "identity" else linear.clip(-30, 30)
        )
        error = readings.y / readings.size - mean
        if family.discrete:
            mean = mean.clip(self._rarest, 1 - self._rarest if family.link == "logit" else None)
        slope = layout.scale * SLOPES[family.link](mean)
        weights = slope**2 / family.spread(mean, readings.size, self._nuisance)
        weights = np.broadcast_to(weights, eta.shape)
        response = eta - self._base + error / slope
        totals, least = panel.gathered(weights), None
        if family.discrete:
            sure = family.variance(mean, readings.size, np.inf) * (weights / slope) ** 2
            least = quotient(panel.gathered(sure), totals**2)
        inner = [panel.loadings[i].sum(axis=1)[:, None] * self._sd(i) for i in panel.inner]
        noise = totals.mean() ** -0.5
        outer = [
            panel.loadings[i].toarray() * _NEARLY_FIXED * (self._sd(i) + noise) for i in panel.outer
        ]
        none = panel.x[:, :0]
        return Regression(
            panel.x,
            np.hstack([none, *inner]),
            np.hstack([none, *outer]),
            panel.unit,
            quotient(panel.gathered(weights * response), totals),
            totals,
            least,
            np.column_stack([np.eye(len(panel.mixing)), panel.mixing[0]]),
            family.link == "log",
        )

    def _estimate(self, regression: Regression) -> Sandwich:
        """An effect that is the same everywhere is the weighted average of its function."""
        found, p = sandwich(regression, self.mixture.seed), len(self.setup.layout.shares)
        weights = 1 / found.variance[p:]
        weights /= weights.sum(axis=1, keepdims=True)
        for values in (found.estimate, found.influence):
            values[..., p:, :] = (values[..., p:, :] * weights).sum(axis=-1, keepdims=True)
        return found._replace(estimate=self.smooth + found.estimate)

    def _posterior(self, found: Sandwich, count: int) -> Posterior:
        shape, p = self.panel.stations.shape, len(self.setup.layout.shares)
        errors, dof = found.influence[:, p - 1], found.dof[p - 1]
        if shape is None:
            transform = Identity().build(errors, ())
            trust = 0.0
        else:
            axes = tuple(np.arange(size, dtype=float) for size in shape if size > 1)
            wavelets = Wavelet().build(errors, axes)
            transform = adapted(wavelets, errors, dof, shape)
            trust = _TRUST * _is_white(wavelets, errors / np.sqrt(found.variance[p - 1]), dof)
        smooth = np.vstack([self.smooth[:p], found.estimate[p:]])
        return Posterior.from_influence(
            transform,
            smooth,
            found.estimate,
            found.influence,
            found.dof,
            count,
            self.mixture.seed,
            trust,
        )


def _is_white(transform: Transform, errors: np.ndarray, dof: float) -> bool:
    """Whether every level has the same variance, to within 10% and three standard errors."""
    variances = np.square(transform.forward(errors)).sum(axis=0)
    _, levels, counts = np.unique(transform.levels, return_inverse=True, return_counts=True)
    ratios = quotient(np.bincount(levels, variances) / counts, variances.mean(keepdims=True))
    return bool((np.abs(ratios - 1) < 0.1 + 3 * np.sqrt(2 / (counts * dof))).all())
