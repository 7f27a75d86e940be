"""Reduce real curves to the few scores in which clusters of them can be told apart."""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fmodels.data.registry import storable
from fmodels.models.dirichlet.kernels.score_sampler import ScoreData
from fmodels.models.dirichlet.kernels.weights import Concentration
from fmodels.models.dirichlet.prepare.layout import Layout
from fmodels.models.dirichlet.prepare.missing import interpolated
from fmodels.models.dirichlet.prepare.scale_prior import Belief
from fmodels.models.dirichlet.prepare.whitening import Whitening, learn_whitening, within

_MOST_SCORES = 3
_STRONG = 10.0  # a gain in BIC
_CLEAR = 3.0  # times the largest variance of the whitened residuals
_APART = 9.0  # the least prior variance of an atom's score, lest one atom pass as several
_DOUBT = 0.3  # the prior sd of the log scales
_BLUR = 0.4  # of the variance within the first partition's cells
_RANK = 100  # of the rest's covariance


@storable
class AtomPrior(NamedTuple):
    """Roots of an atom's prior covariance: in the scores at a scale of 1, and in the rest."""

    scores: np.ndarray
    rest: np.ndarray
    scale: tuple[float, float]

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        scores, rest = (rng.standard_normal((count, len(root))) @ root for root in self[:2])
        return rng.lognormal(*self.scale, (count, 1)) * scores + rest


class Scores(NamedTuple):
    """Whitened curves (n, T), and their scores, whose residuals have unit covariance."""

    curves: np.ndarray
    values: np.ndarray
    whitening: Whitening

    @classmethod
    def of(cls, layout: Layout) -> "Scores | None":
        """None if the curves' residuals are white, or too few to learn from."""
        emphasis, clusters = _first_partition(layout.values)
        cells = np.unique([layout.groups.codes, clusters], axis=1, return_inverse=True)[1].ravel()
        if 2 * (cells.max() + 1) > len(cells):  # some score would separate so many cells by chance
            cells = np.unique(clusters, return_inverse=True)[1]
        if (learned := learn_whitening(layout, cells, thorough=True)) is None:
            return None
        whitening, filled, white = learned
        candidates = np.hstack([_leading(emphasis * filled), _clear_differences(white, cells)])
        return cls(whitening.apply(filled), _discriminants(candidates, cells), whitening)

    def data(
        self, layout: Layout, gamma: Concentration, alpha: Concentration, start: np.ndarray
    ) -> tuple[ScoreData, AtomPrior]:
        mean, (n, size) = self.curves.mean(axis=0), self.values.shape
        loadings = np.linalg.lstsq(self.values, self.curves - mean)[0]
        rest = self.curves - mean - self.values @ loadings
        _, spread, axes = np.linalg.svd(rest, full_matrices=False)
        root = (spread[:, None] * axes)[:_RANK] / np.sqrt(max(n - 1 - size, 1))
        variance = np.maximum(self.values.var(axis=0), _APART)
        reach = self.whitening.undo(loadings) - self.whitening.undo(0 * loadings)
        squares, groups = np.mean(reach**2, axis=1), len(layout.groups.names)
        sizes = np.sqrt([variance @ squares, *[squares.sum()] * groups])
        prior = _prior(layout.belief, sizes)
        arrays = self.values, layout.groups.codes, variance, mean, loadings, rest, root
        atom = AtomPrior(np.sqrt(variance)[:, None] * loadings, root, tuple(prior[:, 0].tolist()))
        return ScoreData(*arrays, prior, sizes, gamma, alpha, start, np.array(_BLUR)), atom


def _prior(belief: Belief, sizes: np.ndarray) -> np.ndarray:
    prior = np.array([[0.0], [_DOUBT]]).repeat(len(sizes), axis=1)
    for given, where in ((belief.scale, np.s_[:1]), (belief.noise, np.s_[1:])):
        if given is not None:
            prior[0, where], prior[1, where] = np.log(given[0] / sizes[where]), given[1]
    return prior


def _first_partition(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A weight for each point, and the clear clusters in the leading scores of curves so weighted.

    If the curves as they stand show none but outliers, their quiet stretches get an equal say.
    """
    filled, seen = interpolated(values), np.mean(~np.isnan(values), axis=0)  # gaps are no evidence
    clusters, sd = _clusters(_leading(seen * filled)), filled.std(axis=0)
    if (largest := np.bincount(clusters).max()) > 0.9 * len(values) and sd.any():
        even = seen / np.maximum(sd, 0.05 * sd.mean())
        if np.bincount(others := _clusters(_leading(even * filled))).max() < largest:
            return even, others
    return seen, clusters


def _leading(values: np.ndarray) -> np.ndarray:
    """The first principal scores, in units of the very first's sd."""
    left, spread, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    count = int(np.clip(len(values) // 8, 1, 6))
    return (left * spread / (spread[0] or 1))[:, :count] * len(values) ** 0.5


def _clear_differences(white: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Scores in which the cells differ far beyond chance, however quiet the curves are there."""
    left, spread, _ = np.linalg.svd(white - white.mean(axis=0), full_matrices=False)
    chance = np.linalg.norm(within(white, cells)[0], 2)
    return left[:, spread**2 > _CLEAR * chance**2] * len(white) ** 0.5


def _discriminants(scores: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The combinations that vary most beside their variance within the cells, which is 1."""
    scores = linalg.orth(scores, rcond=1e-6)
    residuals, dof = within(scores, cells)
    shares, axes = np.linalg.eigh(residuals.T @ residuals)
    # The choice flatters the cells, by a degree of freedom for each candidate.
    variances = np.maximum(shares, 1e-8) / max(dof - len(shares) + 1, 1)
    return (scores @ axes / np.sqrt(variances))[:, :_MOST_SCORES]


def _clusters(scores: np.ndarray) -> np.ndarray:
    """A normal mixture of the scores, if BIC strongly favours one.

    Its search starts from k-means, both of the scores as they are and at equal variances.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    labels, best, sd = np.zeros(len(scores), int), np.inf, np.maximum(scores.std(axis=0), 0.03)
    for k, scale in product(range(1, min(len(scores) // 3, 8) + 1), (sd**0, sd)):
        mixture = GaussianMixture(k, covariance_type="tied", n_init=2, random_state=0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = mixture.fit_predict(scores / scale)
        bic = mixture.bic(scores / scale) + 2 * len(scores) * np.log(scale).sum()
        if (score := bic + _STRONG * (k - 1)) < best:
            labels, best = found, score
    return labels
