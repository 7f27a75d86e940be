"""The result of `GPAnova`, whose distances have closed moments given the other parameters."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fmodels.data.errors import check_choice
from fmodels.data.registry import storable
from fmodels.models.dirichlet.fit import distances
from fmodels.models.dirichlet.fit.comparisons import ComparedFit
from fmodels.models.dirichlet.kernels.scales import spectra
from fmodels.models.dirichlet.prepare.ranges import eigenbasis
from fmodels.results.domains import Over


@storable
@dataclass(frozen=True, eq=False, repr=False)
class GPAnovaFit(ComparedFit):
    """A curve for each group."""

    def distance_moments(
        self, u: Hashable, v: Hashable, kind: str = "d1", over: Over = None
    ) -> pd.Series:
        """The posterior `mean` and `sd` of d1, d2 or d3.

        With a learned covariance they are those of the draws. Otherwise they are Rao-Blackwellised:
        given the common mean and the scales, g = theta_u - theta_v is Normal(m, S). With
        quadrature weights W, d1 = g'Wg has variance 2 tr(WSWS) + 4 m'WSWm. The sds of d2 and d3
        come from their draws.
        """
        check_choice("distance", kind, ("d1", "d2", "d3"))
        if self._learned is not None:
            draws = self.distance(u, v, kind, over).to_numpy()
            return pd.Series({"mean": draws.mean(), "sd": draws.std()}, name=kind)
        lengths = distances.region(self._layout.domain, over)
        means, variances = [], []
        for mean, variance, basis in self._conditionals(u, v):
            sd = np.sqrt(variance @ basis.T**2)
            means.append(distances.expected_integrand(kind, mean, sd) @ lengths)
            if kind == "d1":
                gram, pull = (basis.T * lengths) @ basis, (mean * lengths) @ basis
                variances.append((variance * (2 * variance @ gram**2 + 4 * pull**2)).sum(axis=1))
        expected = np.concatenate(means)
        if kind == "d1":
            spread = np.sqrt(expected.var() + np.concatenate(variances).mean())
        else:
            spread = float(self.distance(u, v, kind, over).std())
        return pd.Series({"mean": expected.mean(), "sd": spread}, name=kind)

    @property
    def _log_weights(self) -> np.ndarray:
        own = np.where(np.eye(len(self.groups)), 0, -np.inf)
        return np.broadcast_to(own, (len(self.chains.pooled("range")), *own.shape))

    def _prior_log_weights(self, rng: np.random.Generator) -> np.ndarray:
        return self._log_weights

    def _exact_mean(
        self, u: Hashable, v: Hashable, kind: str, lengths: np.ndarray
    ) -> np.ndarray | None:
        if kind == "lr" or self._learned is not None:
            return None
        integrands = [
            distances.expected_integrand(kind, mean, np.sqrt(variance @ basis.T**2))
            for mean, variance, basis in self._conditionals(u, v)
        ]
        return np.concatenate(integrands).mean(axis=0) @ lengths

    def _conditionals(self, u: Hashable, v: Hashable) -> Iterator[tuple[np.ndarray, ...]]:
        """For the draws at each range: m on the grid, the eigenvalues of S, and its eigenbasis."""
        contrast, sizes = self._term(u) - self._term(v), self._layout.groups.sizes
        expected, scales, ranges = map(self.chains.pooled, ("expected", "scales", "range"))
        for length in np.unique(ranges):
            values, basis = eigenbasis(self.kernel, self._layout.points, length)
            rows = ranges == length
            spread = spectra(np.log(scales[rows].T), values, len(sizes), np)
            each = 1 / (1 / spread.atom + sizes[:, None, None] / spread.noise)
            variance = np.tensordot(contrast**2, each, 1)
            yield self.unit * contrast @ expected[rows], self.unit**2 * variance, basis
