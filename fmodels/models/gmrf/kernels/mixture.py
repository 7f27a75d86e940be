"""The latent vector's posterior: a mixture over theta of normals with skewed marginals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy import sparse, special

from fmodels.models.gmrf.kernels.engine import Problem
from fmodels.models.gmrf.kernels.integration import Integral
from fmodels.sampling.compiler import compiled
from fmodels.sampling.runtime import precision

WIDTH = 64  # columns for each call of a kernel, so that their number does not force a compilation

_factorise = compiled(lambda problem, theta, curvature: problem.factorise(theta, curvature))
_colour = compiled(lambda problem, factor, noise: problem.colour(factor, noise))
_whiten = compiled(lambda problem, factor, vectors: problem.whiten(factor, vectors))
_cumulants = compiled(lambda problem, *arguments: problem.third_cumulants(*arguments))


def skewed(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Turn a standard normal into a shifted log-normal with mean 0, sd 1 and this skewness."""
    a, spread = _log_normal(skewness)
    return np.expm1(a * z - a**2 / 2) / spread


def unskewed(x: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The inverse of `skewed`."""
    a, spread = _log_normal(skewness)
    return (np.log1p(np.maximum(spread * x, -1 + 1e-15)) + a**2 / 2) / a


def _log_normal(skewness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = 2 * np.sinh(np.arcsinh(np.where(np.abs(skewness) < 1e-9, 1e-9, skewness) / 2) / 3)
    return np.sign(spread) * np.sqrt(np.log1p(spread**2)), spread


def allocate(weights: np.ndarray, count: int) -> np.ndarray:
    """`count` components, each as often as its weight says, to within one."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count)


@dataclass(frozen=True, eq=False)
class Mixture:
    """What an `Integral` implies. Joint statements need the factorisations again, on demand.

    Each skewness costs a solve, so only the first `n_skewed` elements get one, if that is given.
    """

    problem: Problem
    integral: Integral
    n_draws: int
    seed: int
    dtype: str
    n_skewed: int | None = None

    @cached_property
    def skewness(self) -> np.ndarray:
        """Of each element of x given theta, taken at the heaviest component."""
        n, k = self.problem.n_latent, int(self.integral.weights.argmax())
        if not self.integral.third.size:
            return np.zeros(n)
        with precision():
            placed, third, count = self._placed, self.integral.third, self.n_skewed or n
            factor = _factorise(placed, *self._component(k))
            units = (np.eye(n, WIDTH, -first) for first in range(0, count, WIDTH))
            cumulants = np.concatenate([_cumulants(placed, third, factor, u) for u in units])
        cumulants = np.pad(cumulants[:count], (0, n - count))
        # The expansion is of first order, so it cannot be trusted with more than this.
        return np.clip(cumulants / self.integral.sds[k].astype(float) ** 3, -1, 1)

    @cached_property
    def components(self) -> np.ndarray:
        """The component that each draw comes from."""
        rng = np.random.default_rng([self.seed, 0])
        return rng.permutation(allocate(self.integral.weights, self.n_draws))

    @cached_property
    def draws(self) -> np.ndarray:
        """Shape (n, draws)."""
        rng, integral = np.random.default_rng([self.seed, 1]), self.integral
        draws = np.empty((self.problem.n_latent, self.n_draws), self.dtype)
        width = WIDTH if self.n_draws > 16 * len(integral.weights) else 8
        skewness = self.skewness[:, None]
        with precision():
            for k in np.unique(self.components):
                factor, sd = _factorise(self._placed, *self._component(k)), integral.sds[k, :, None]
                own = np.flatnonzero(self.components == k)
                for chosen in np.split(own, range(width, len(own), width)):
                    noise = np.zeros((self.problem.n_noise, width))
                    noise[:, : len(chosen)] = rng.standard_normal((len(noise), len(chosen)))
                    normal = np.asarray(_colour(self._placed, factor, noise))[:, : len(chosen)]
                    deviation = sd * skewed(normal / sd, skewness) if skewness.any() else normal
                    draws[:, chosen] = integral.means[k, :, None] + deviation
        return draws

    @cached_property
    def mean(self) -> np.ndarray:
        return self.integral.weights @ self.integral.means

    @cached_property
    def sd(self) -> np.ndarray:
        integral = self.integral
        return np.sqrt(integral.weights @ (integral.sds**2 + (integral.means - self.mean) ** 2))

    def quantile(self, share: float, nodes: np.ndarray) -> np.ndarray:
        """Of some elements of x, by bisection between the components' own quantiles."""
        means, sds = self.integral.means[:, nodes], self.integral.sds[:, nodes]
        skewness = self.skewness[nodes]
        own = means + sds * skewed(special.ndtri(share), skewness)
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(20):
            middle = (low + high) / 2
            below = self.integral.weights @ special.ndtr(unskewed((middle - means) / sds, skewness))
            low, high = np.where(below < share, [middle, high], [low, middle])
        return (low + high) / 2

    def covariances(self, rows: sparse.csr_array, components: np.ndarray) -> Iterator[np.ndarray]:
        """The covariance of `rows @ x` in each of some components."""
        count = rows.shape[0]
        columns = np.pad(rows.toarray().T, ((0, 0), (0, -count % WIDTH)))
        for k in components:
            with precision():
                factor = _factorise(self._placed, *self._component(k))
                parts = np.hsplit(columns, columns.shape[1] // WIDTH)
                white = np.hstack([_whiten(self._placed, factor, part) for part in parts])[
                    :, :count
                ]
            yield white.T @ white

    @cached_property
    def _placed(self) -> Problem:
        with precision():
            return jax.device_put(self.problem)

    def _component(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.integral.thetas[k], self.integral.curvatures[k]
