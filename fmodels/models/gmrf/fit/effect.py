"""An effect that is linear in the latent vector, so that it needs few draws or none."""

from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse, special

from fmodels.models.gmrf.kernels.excursions import staying_positive
from fmodels.models.gmrf.kernels.mixture import Mixture, allocate, unskewed
from fmodels.results import Effect, bands

_SURE = 1e-4  # points whose chances of the wrong sign add up to less than this need no integration
_HOPELESS = 0.005  # nor do points past this joint probability
_MOST_POINTS = 1024  # in one sequential integration
_MOST_COMPONENTS = 128


class LatentEffect(Effect):
    """offset + gain * reader @ x, where each row of `reader` averages a few neighbouring nodes."""

    def __init__(
        self,
        mixture: Mixture,
        reader: sparse.csr_array,
        gain: float,
        offset: float,
        domain: xr.DataArray,
        name: str,
    ) -> None:
        self._mixture, self._reader = mixture, reader
        self._gain, self._offset = float(gain), float(offset)
        self.domain, self.name, self.limits = domain, name, None

    @cached_property
    def _flat(self) -> np.ndarray:  # type: ignore[override]
        draws = self._mixture.draws
        values = (self._gain * self._reader).astype(draws.dtype) @ draws
        values += self._offset
        return values.T

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._offset + self._gain * (self._reader @ self._mixture.mean)

    @cached_property
    def _sd(self) -> np.ndarray:
        return self._gain * self._shrinkage * (self._reader @ self._mixture.sd)

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        """Between nodes, the sd over the average of the nodes' sds. Draws give this ratio well."""
        if self._reader.max(axis=1).min() > 1 - 1e-9:
            return np.ones(self.domain.size)
        at_nodes = self._reader @ bands.spread(self._mixture.draws.T)
        return bands.spread(self._flat) / (self._gain * at_nodes)

    def _quantiles(self, shares: list[float]) -> np.ndarray:
        mixture, nodes = self._mixture, np.unique(self._reader.indices)
        quantiles = np.array([mixture.quantile(share, nodes) for share in shares])
        scores = (quantiles - mixture.mean[nodes]) / mixture.sd[nodes]
        return self._mean + self._sd * (scores @ self._reader[:, nodes].T)

    def _scores(self) -> np.ndarray:
        """In each component, the normal score of each point's chance of being positive."""
        mixture, reader = self._mixture, self._reader
        means = mixture.integral.means @ reader.T + self._offset / self._gain
        sds = mixture.integral.sds @ reader.T * self._shrinkage
        return -unskewed(-means / sds, reader @ mixture.skewness)

    def _signs(self) -> tuple[np.ndarray, np.ndarray]:
        weights, scores = self._mixture.integral.weights, self._scores()
        return weights @ special.ndtr(scores), weights @ special.ndtr(-scores)

    def _contour_avoiding(self) -> np.ndarray:
        """Take the points from the surest down, and integrate over those that are in doubt."""
        reader, weights, scores = self._reader, self._mixture.integral.weights, self._scores()
        side = np.where(weights @ special.ndtr(scores) >= 0.5, 1, -1)
        doubt = weights @ special.ndtr(-side * scores)
        order = np.argsort(doubt, kind="stable")
        risk = np.cumsum(doubt[order])
        joint = bands.holding_in_order(self._flat, order, side[order])
        first = int(np.searchsorted(risk, _SURE))
        last = max(first, int((joint >= _HOPELESS).sum()))
        joint[:first] = 1 - risk[:first]
        points = order[first:last]
        # Where many points share their nodes, most steps are certain, and draws do as well.
        if 0 < len(points) <= min(_MOST_POINTS, 2 * len(np.unique(reader[points].indices))):
            joint[first:last] = self._integrate(points, side[points], scores[:, points])
        function = np.empty(len(order))
        function[order] = np.minimum.accumulate(np.minimum(joint, 1 - doubt[order]))
        return function

    def _integrate(self, points: np.ndarray, side: np.ndarray, scores: np.ndarray) -> np.ndarray:
        weights = self._mixture.integral.weights
        components = np.arange(len(weights))
        if len(weights) > _MOST_COMPONENTS:
            components, counts = np.unique(allocate(weights, _MOST_COMPONENTS), return_counts=True)
            weights = counts / _MOST_COMPONENTS
        rng, total = np.random.default_rng([self._mixture.seed, 2]), np.zeros(len(points))
        covariances = self._mixture.covariances(self._reader[points], components)
        for k, weight, covariance in zip(components, weights, covariances, strict=True):
            flip = side / np.sqrt(np.diag(covariance))
            total += weight * staying_positive(
                side * scores[k], flip * covariance * flip[:, None], rng
            )
        return total
