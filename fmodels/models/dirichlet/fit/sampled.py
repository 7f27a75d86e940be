"""Read the chains. In each model, a group's curve is a weighted sum of atoms."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

from fmodels.data import Curves, Observations
from fmodels.data.errors import check_choice
from fmodels.data.tables import label
from fmodels.models.dirichlet.fit.kriging import Kriging
from fmodels.models.dirichlet.kernels.correlations import correlation
from fmodels.models.dirichlet.kernels.scales import N_CURVE_SCALES
from fmodels.models.dirichlet.prepare.jobs import group_means
from fmodels.models.dirichlet.prepare.layout import Layout, coordinates
from fmodels.models.dirichlet.prepare.options import Options
from fmodels.models.dirichlet.prepare.ranges import build_ladder
from fmodels.models.dirichlet.prepare.scale_prior import prior_moments
from fmodels.models.dirichlet.prepare.whitening import Whitening
from fmodels.results import SampledFit, domains


@dataclass(frozen=True, eq=False, repr=False)
class SampledAtoms(SampledFit[Options, Curves | Observations]):
    """The chains hold (data - origin) / unit, after any whitening."""

    origin: float
    unit: float
    kernel: str
    whitening: Whitening | None = None

    file_family = "dirichlet"

    @property
    def groups(self) -> list[str]:
        return self._layout.groups.names

    @property
    def terms(self) -> list[str]:
        """The groups and, in a two-way layout, the margins: `factor[level]` averages its cells."""
        return list(self._layout.groups.terms)

    @property
    @abstractmethod
    def _log_weights(self) -> np.ndarray:
        """Each group's log weight on each atom, (D, U, K)."""

    @abstractmethod
    def _prior_log_weights(self, rng: np.random.Generator) -> np.ndarray:
        """As many draws of the same from the prior."""

    @cached_property
    def _layout(self) -> Layout:
        return self.model.layout(self.data)

    @property
    def _n_draws(self) -> int:
        return self.chains.draws["scales"][..., 0].size

    def _working_covariance(self) -> np.ndarray:
        """The posterior mean of kappa^2 R + tau^2 I, averaged over the curves."""
        sizes, points = self._layout.groups.sizes, self._layout.points
        variances = self.chains.pooled("scales")[:, N_CURVE_SCALES:].astype(float) ** 2
        variances = variances.reshape(self._n_draws, -1, len(sizes)) @ sizes / sizes.sum()
        matrix, ranges = variances[:, 0].sum() * np.eye(len(points)), self.chains.pooled("range")
        for length in np.unique(ranges):
            shape = correlation(self.kernel, cdist(points, points), length)
            matrix += variances[ranges == length, 1:].sum() * shape
        return matrix / self._n_draws

    def _filled(self) -> np.ndarray:
        return self.chains.averages["filled"]

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Prior draws of the log weights, and of an atom's deviation from the common mean."""
        rng = np.random.default_rng(self.chains.seed)
        log_weights, shapes = self._prior_log_weights(rng), self._prior_shapes(rng)
        return log_weights, self._coloured(shapes) - self._coloured(0 * shapes[:1])

    def _prior_shapes(self, rng: np.random.Generator) -> np.ndarray:
        ladder = build_ladder(self.kernel, self._layout.points, self.model.range)
        mean, covariance = prior_moments(group_means(self._layout), 0, self._layout.belief)
        scale = rng.lognormal(mean[0], covariance[0, 0] ** 0.5, (self._n_draws, 1))
        shapes = scale * rng.standard_normal((len(scale), self._layout.domain.size))
        rung = rng.integers(len(ladder.ranges), size=len(scale))
        for k, (values, basis) in enumerate(zip(ladder.eigenvalues, ladder.basis, strict=True)):
            shapes[rung == k] = (shapes[rung == k] * np.sqrt(values)) @ basis.T
        return shapes

    def _term(self, name: Hashable) -> np.ndarray:
        check_choice("term", label(name), self.terms)
        return self._layout.groups.terms[label(name)]

    def _log_mix(self, name: Hashable, prior: bool = False) -> np.ndarray:
        """A term's log weight on each atom, (D, K)."""
        shares, log_weights = self._term(name), self._prior[0] if prior else self._log_weights
        cells = log_weights[:, shares > 0] + np.log(shares[shares > 0, None])
        return special.log_softmax(special.logsumexp(cells, axis=1), axis=1)

    def _weights(self, name: Hashable, prior: bool = False) -> np.ndarray:
        return np.exp(self._log_mix(name, prior))

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        return self._coloured(np.einsum("dk,dkt->dt", weights, self.chains.pooled("atoms")))

    def _coloured(self, curves: np.ndarray) -> np.ndarray:
        """The sampler's curves, with any whitening undone."""
        if self.whitening is None:
            return curves
        return self.whitening.undo(curves.reshape(-1, curves.shape[-1])).reshape(curves.shape)

    def _extended(self, weights: np.ndarray, domain: xr.DataArray) -> np.ndarray:
        """Krige a sum of atoms. Every call draws the same innovations, so that terms stay joint."""
        rng, new = np.random.default_rng(self.chains.seed), coordinates(domain)
        centre, scales, ranges = map(self.chains.pooled, ("centre", "scales", "range"))
        deviation, curves = self._combine(weights) - centre, np.empty((len(centre), len(new)))
        for length in np.unique(ranges):
            kriging = Kriging(self.kernel, self._layout.points, new, length)
            same = np.flatnonzero(ranges == length)
            for block in domains.blocks(len(same), weights.shape[1] * len(new)):
                rows = same[block]
                sigma, scale, nugget = scales[rows, :N_CURVE_SCALES].T[..., None]
                fresh = weights[rows, None] @ kriging.innovation(rng, *weights[rows].shape)
                curves[rows] = kriging.extend_rough(rng, centre[rows], scale, nugget)
                curves[rows] += kriging.carry(deviation[rows]) + sigma * fresh[:, 0]
        return curves

    def _parameters(self) -> dict[str, np.ndarray]:
        """Draws of the scalar parameters, in the data's units."""
        return self._scales()

    def _scales(self) -> dict[str, np.ndarray]:
        scales = self.unit * self.chains.pooled("scales").astype(float)
        names = [f"{kind}[{name}]" for kind in ("noise", "residual") for name in self.groups]
        found = {"scale": scales[:, 0], "range": self.chains.pooled("range")}
        return found | dict(zip(names, scales.T[N_CURVE_SCALES:], strict=False))

    def _scalars(self) -> dict[str, np.ndarray]:
        """The parameters under names that no group has."""
        clash = set(self.terms)
        return {f"{k}_" if k in clash else k: v for k, v in self._parameters().items()}

    def _monitored(self) -> dict[str, np.ndarray]:
        draws = {name: self._combine(self._weights(name)) for name in self.terms} | self._scalars()
        return {k: v.reshape(self._n_chains, -1, *v.shape[1:]) for k, v in draws.items()}
