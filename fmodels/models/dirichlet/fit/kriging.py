"""Extend draws of a Gaussian process from the grid to other points."""

import numpy as np
from scipy.spatial.distance import cdist

from fmodels.models.dirichlet.kernels.correlations import correlation
from fmodels.models.dirichlet.prepare.ranges import eigenbasis, rungs


class Kriging:
    """Extend draws of a zero-mean process from the grid to new points, at one range."""

    def __init__(self, kernel: str, points: np.ndarray, new: np.ndarray, length: float) -> None:
        self.values, self.vectors = eigenbasis(kernel, points, length)
        distance = cdist(points, new)
        self.cross = self.vectors.T @ correlation(kernel, distance, length)
        self.same = self.vectors.T @ (distance == 0)
        self.off_grid = distance.min(axis=0) > 0
        left = correlation(kernel, cdist(new, new), length)
        left -= self.cross.T @ (self.cross / self.values[:, None])
        values, vectors = np.linalg.eigh(left)
        self.root = (vectors * np.sqrt(np.maximum(values, 0))).T * self.off_grid

    def carry(self, draws: np.ndarray) -> np.ndarray:
        """The conditional mean at the new points."""
        return draws @ (self.vectors @ (self.cross / self.values[:, None]))

    def innovation(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """What the grid leaves unknown of a process of unit variance."""
        return rng.standard_normal((*shape, len(self.root))) @ self.root

    def extend_rough(
        self, rng: np.random.Generator, draws: np.ndarray, scale: np.ndarray, nugget: np.ndarray
    ) -> np.ndarray:
        """Extend draws (D, T) of a process plus white noise, each with its two sds (D, 1)."""
        total, smooth = draws @ self.vectors, scale**2 * self.values
        share = smooth / (smooth + nugget**2)
        part = share * total + np.sqrt(share) * nugget * rng.standard_normal(total.shape)
        white = nugget * self.off_grid * rng.standard_normal((len(draws), len(self.root)))
        carried = (part / self.values) @ self.cross + (total - part) @ self.same
        return carried + scale * self.innovation(rng, len(draws)) + white


class Interpolant:
    """Extend sums of p terms, whose roughness is judged from a few draws of each, (p, draws, T).

    The learned errors exist on the grid alone. A smoother kernel would ring between rough ones.
    """

    kernel = "matern32"

    def __init__(self, points: np.ndarray, samples: np.ndarray) -> None:
        self.points, centred = points, samples - samples.mean(axis=2, keepdims=True)

        def fit(length: float) -> tuple[float, float, np.ndarray]:
            values, basis = eigenbasis(self.kernel, points, length)
            variances = np.mean((centred @ basis) ** 2 / values, axis=(1, 2)) + 1e-300
            return np.log(variances).mean() + np.log(values).mean(), length, np.sqrt(variances)

        _, self.length, self.scales = min(map(fit, rungs(points, None)[::4]))

    def extend(self, draws: np.ndarray, terms: np.ndarray, at: np.ndarray, seed: int) -> np.ndarray:
        """Each term has the same innovations in every call, so that effects stay joint."""
        kriging = Kriging(self.kernel, self.points, at, self.length)
        level = draws.mean(axis=1, keepdims=True)
        curves = level + kriging.carry(draws - level)
        for a in np.flatnonzero(terms):
            fresh = kriging.innovation(np.random.default_rng([seed, int(a)]), len(draws))
            curves += terms[a] * self.scales[a] * (fresh - fresh.mean(axis=0))
        return curves
