"""The classifiers that join the paper's model. Each is a closed form on a matrix of features.

A member is fitted for a whole path of penalties at once, and held-out curves then choose one.
Its scores say nothing of the classes' shares, which are the prior's business.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fmodels.data.registry import storable
from fmodels.likelihood.learned import Replicates
from fmodels.models.classifier.kernels.estimates import Cases
from fmodels.models.classifier.kernels.variational import Plain, approximate

PENALTIES = 10.0 ** np.arange(-5, 1.6, 0.5)  # as shares of the features' total sum of squares
DOUBTS = 10.0 ** np.arange(-2, 2)  # multiples of Ledoit and Wolf's odds on the diagonal
POOLINGS = np.array([0, 0.5, 0.9])  # the pooled variance's share in each class's
RANKS = (2, 5, 12)
_LANDMARKS = 1000  # curves that span the kernel, which keeps its cost linear in the others


class Sample(NamedTuple):
    """Training features (n, d) in standard units, with each one's own unit and wavelet level."""

    features: np.ndarray
    labels: np.ndarray
    n_classes: int
    sizes: np.ndarray
    levels: np.ndarray

    def class_means(self, values: np.ndarray) -> np.ndarray:
        members = np.arange(self.n_classes)[:, None] == self.labels
        return members @ values / np.maximum(members.sum(axis=1, keepdims=True), 1)


@storable
class Member(NamedTuple):
    """Scores `h(v) @ weights + intercept` of the standardised features v = (x - mean) / scale.

    h(v) is v; or v and its squares; or exp(-|v - l|^2) for each of the `landmarks` l. The first
    axis of `weights` and of `intercept` runs along the path.
    """

    mean: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray
    squared: bool = False
    landmarks: np.ndarray | None = None

    def standardised(self, features: np.ndarray) -> np.ndarray:
        return (features - self.mean) / self.scale

    def scores(self, features: np.ndarray) -> np.ndarray:
        """(path, n, C)."""
        v = self.standardised(features)
        if self.landmarks is not None:
            v = np.exp(-_distances(v, self.landmarks))
        return (np.hstack([v, v**2]) if self.squared else v) @ self.weights + self.intercept

    def at(self, place: int, slope: float) -> "Member":
        """One place on the path, with its scores multiplied by `slope`."""
        weights, intercept = slope * self.weights[[place]], slope * self.intercept[[place]]
        return self._replace(weights=weights, intercept=intercept)

    def secant(self, v: np.ndarray, pair: np.ndarray) -> np.ndarray:
        """g, such that g'v is how far the score of class pair[i, 0] over pair[i, 1] is from its
        value at v = 0.
        """
        weights = self.weights[0].T[pair[:, 0]] - self.weights[0].T[pair[:, 1]]
        if self.squared:
            return weights[:, : v.shape[1]] + weights[:, v.shape[1] :] * v
        if self.landmarks is None:
            return weights
        here, origin = _distances(v, self.landmarks), np.square(self.landmarks).sum(axis=1)
        gap = np.maximum(np.abs(here - origin), 1e-300)
        pull = weights * np.exp(-np.minimum(here, origin)) * np.expm1(-gap) / gap
        return pull.sum(axis=1, keepdims=True) * v - 2 * pull @ self.landmarks


def variances(sample: Sample) -> Member:
    """The mixed model's shrunk means, with a variance for each class and coefficient."""
    mean, scale = sample.features.mean(axis=0), np.ones(len(sample.sizes))
    means, each = _shrunk_means(sample.features - mean, sample, "class")
    own = each + POOLINGS[:, None, None] * (each.mean(axis=0) - each)
    weights = np.concatenate([means / own, -0.5 / own], axis=2).swapaxes(1, 2)
    intercept = -(means**2 / own + np.log(own)).sum(axis=2)[:, None] / 2
    return Member(mean, scale, weights, intercept, squared=True)


def factored(sample: Sample) -> Member:
    """The mixed model of what a few principal components leave, and normal classes of those."""
    n, mean = len(sample.labels), sample.features.mean(axis=0)
    scale = _spread(sample.features - mean)
    v, indicators = (sample.features - mean) / scale, np.eye(sample.n_classes)[sample.labels]
    (values, axes), weights, intercepts = _spectrum(v), [], []
    for rank in np.minimum(RANKS, min(len(values) // 2, n // 5)):
        leading = slice(len(values) - rank, None)
        scoring = axes[:, leading] / np.sqrt(values[leading] / n)
        scores = v @ scoring
        centres = sample.class_means(scores)
        within = scores - indicators @ centres
        gram = within.T @ within + np.eye(rank)
        loadings, on_scores = (
            np.linalg.solve(gram, within.T @ v),
            n * np.linalg.solve(gram, centres.T),
        )
        rest = v - scores @ loadings
        spread = _spread(rest)
        means, variance = _shrunk_means(rest / spread, sample, None)
        on_rest = (means / variance / spread).T
        weights.append(on_rest + scoring @ (on_scores - loadings @ on_rest))
        intercepts.append((means**2 / variance).sum(axis=1) + (centres * on_scores.T).sum(axis=1))
    return Member(mean, scale, np.array(weights), -np.array(intercepts)[:, None] / 2)


def covariance(sample: Sample) -> Member:
    """Normal classes that share the learned covariance: (1 - doubt) R + doubt I, once scaled."""
    features, dof = sample.features, max(len(sample.labels) - sample.n_classes, 1)
    residuals = features - sample.class_means(features)[sample.labels]
    mean, scale = features.mean(axis=0), _spread(residuals, dof)
    means = sample.class_means((features - mean) / scale)
    curves = Replicates.of(residuals / scale, dof)
    values, axes = _spectrum(curves.root)
    odds = DOUBTS * curves.doubt / max(1 - curves.doubt, 0.01)
    kept = values / (values + odds[:, None])
    weights = means.T - axes @ (kept[..., None] * (means @ axes).T)
    weights *= (1 + 1 / odds)[:, None, None]
    return Member(mean, scale, weights, -(weights * means.T).sum(axis=1, keepdims=True) / 2)


def ridge(sample: Sample) -> Member:
    """Ridge regression of the class indicators on the features."""
    mean, scale = _halfway(sample)
    weights = _ridge_path((sample.features - mean) / scale, sample)
    return Member(mean, scale, weights, np.zeros((len(weights), 1, sample.n_classes)))


def kernel(sample: Sample) -> Member:
    """The same with a Gaussian kernel, which falls to 1 / e at the curves' usual distance."""
    mean, scale = _halfway(sample)
    usual = 2 * np.square((sample.features - mean) / scale).sum(axis=1).mean()
    scale = scale * np.sqrt(usual or 1.0)
    v, by_class = (sample.features - mean) / scale, np.argsort(sample.labels, stable=True)
    chosen = by_class[np.linspace(0, len(v) - 1, min(len(v), _LANDMARKS)).round().astype(int)]
    near = np.exp(-_distances(v, v[chosen]))
    root = linalg.cholesky(near[chosen] + 1e-8 * np.eye(len(chosen)))
    centre = near.mean(axis=0)
    whitened = linalg.solve_triangular(root, (near - centre).T, trans="T").T
    weights = np.array([linalg.solve_triangular(root, w) for w in _ridge_path(whitened, sample)])
    return Member(mean, scale, weights, -centre[None] @ weights, landmarks=v[chosen])


def shifts(sample: Sample) -> Member:
    """Ridge regression on features that are standardised in full, as they have no common unit."""
    return ridge(sample._replace(sizes=1 / _spread(sample.features - sample.features.mean(axis=0))))


TRAINERS: dict[str, Callable[[Sample], Member]] = {
    trainer.__name__: trainer
    for trainer in (variances, factored, covariance, ridge, kernel, shifts)
}


def _shrunk_means(
    centred: np.ndarray, sample: Sample, variance_by: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The classes' means under the spike and slab, and the residual variances."""
    n, count = len(sample.labels), sample.n_classes
    rows = np.eye(count) - np.bincount(sample.labels, minlength=count) / n
    rows[:, 0] = 1
    none = np.empty((n, 0), int)
    cases = Cases(centred, np.broadcast_to(rows, (n, count, count)), none, none)
    fit = approximate(Plain("spike_slab", variance_by), cases, sample.labels, sample.levels)
    return rows @ fit.b, fit.s


def _halfway(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Divide by the root of each feature's sd. Large ones still count for more, but not for all."""
    mean = sample.features.mean(axis=0)
    return mean, np.sqrt(_spread(sample.features - mean) / sample.sizes)


def _spread(deviations: np.ndarray, dof: int | None = None) -> np.ndarray:
    """Of features in standard units. The floor keeps one that hardly varies from blowing up."""
    return np.sqrt(np.square(deviations).sum(axis=0) / (dof or len(deviations)) + 0.05**2)


def _ridge_path(centred: np.ndarray, sample: Sample) -> np.ndarray:
    values, axes = _spectrum(centred)
    pull = axes.T @ (centred.T @ np.eye(sample.n_classes)[sample.labels])
    return axes @ (pull / (values + PENALTIES[:, None] * values.sum())[..., None])


def _spectrum(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive eigenvalues of rows'rows and their vectors, from the smaller Gram matrix."""
    wide = len(rows) < rows.shape[1]
    values, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = values > max(1e-11 * values[-1], 1e-200)
    values, vectors = values[kept], vectors[:, kept]
    return values, rows.T @ (vectors / np.sqrt(values)) if wide else vectors


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1)
    return np.maximum(squares - 2 * first @ second.T, 0)
