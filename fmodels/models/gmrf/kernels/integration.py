"""Integrate over the hyperparameters.

A map is fitted that carries a standard normal z to nearly the posterior of theta, skewness and long
tails included. Any rule for the standard normal then serves: a grid, a central composite design or
a Sobol sample. Its weights are multiplied by the ratio of the posterior to the map's density.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special

from fmodels.data.registry import storable
from fmodels.models.gmrf.kernels.engine import Problem, Request, Steps
from fmodels.models.gmrf.kernels.hyper import Hyper
from fmodels.models.gmrf.kernels.laplace import GRADIENT, REFINED, VALUE, Evaluation
from fmodels.models.gmrf.kernels.search import Peak, find_peak, visit

RULES = ("auto", "grid", "ccd", "sample", "mode")
MAX_GRID = 5  # hyperparameters
_CHEAP = 1.5e8  # flops for one point, below which hundreds of points are affordable
_NEARLY_LINEAR = 0.1  # a variance on the link scale, below which Laplace's sds are within about 2%
_REFINABLE = 1e10  # flops for all the points, past which only one of them is refined
_SHARP = 0.35  # a posterior sd of theta, below which 3 nodes an axis move no mean by 0.01 sd
_NORMAL = 0.25  # and below which a grid's weights correct a normal map well enough
_PROBES = np.array([-3.5, -1.5, 1.5, 3.5])  # in posterior sds along each axis
_ROOTS = np.linspace(-7, 7, 281)


@storable
@dataclass(frozen=True, eq=False)
class Integral:
    """The posterior as a mixture over K values of theta, with the moments of x given each.

    Attributes:
        thetas, weights: Shapes (K, d) and (K,).
        means, sds: Shape (K, n).
        curvatures, third: What each cell adds to the precision, shape (K, cells), and its third
            derivative in the heaviest component. Gaussian readings have none.
        quantiles: Of each hyperparameter's marginal, at evenly spaced probabilities.
        distance: How far the search stopped from the mode, in posterior sds.
        lost: The share of the rule's weight at which the latent mode could not be found.
    """

    rule: str
    thetas: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    curvatures: np.ndarray
    third: np.ndarray
    quantiles: np.ndarray
    log_evidence: float
    distance: float
    lost: float


class Axis(NamedTuple):
    """A table from a normal score to a position along one axis, and the log density there."""

    score: np.ndarray
    position: np.ndarray
    log_density: np.ndarray


class Transport(NamedTuple):
    """theta = centre + axes @ (position_j(z_j))_j."""

    centre: np.ndarray
    axes: np.ndarray
    tables: list[Axis]

    def carry(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """theta for each row of z, and its log density when z is standard normal."""
        pairs = list(zip(z.T, self.tables, strict=True))
        positions = np.column_stack([np.interp(s, axis.score, axis.position) for s, axis in pairs])
        density = sum(np.interp(s, axis.score, axis.log_density) for s, axis in pairs)
        return self.centre + positions @ self.axes.T, density - np.linalg.slogdet(self.axes)[1]


def integrate(
    problem: Problem, hypers: list[Hyper], constant: float, rule: str, seed: int
) -> Steps[Integral]:
    """`constant` is what the problem's values lack of log p(y, theta)."""
    d, cheap = len(hypers), problem.flops < _CHEAP
    if rule == "auto":
        rule = "grid" if d <= 2 + cheap else "sample" if cheap or d > 8 else "ccd"
    point = yield from visit(np.array([h.start for h in hypers]), np.zeros(problem.n_latent))
    for _ in range(3):
        peak = yield from find_peak(point)
        sd = np.sqrt(peak.covariance.diagonal().max())
        probe = cheap or rule != "grid" or sd > _NORMAL
        transport, higher = yield from _fit_transport(peak, probe)
        if higher is None:
            break
        point = yield from visit(higher, peak.point.mode)

    nodes, base = standard_rule(rule, d, seed, cheap, sd < _SHARP)
    weak = peak.point.widest > _NEARLY_LINEAR
    depth = REFINED if weak and len(nodes) * problem.flops < _REFINABLE else GRADIENT
    mean, root = np.zeros(d), np.eye(d)
    for last in (False, True):
        z = mean + nodes @ root.T
        thetas, log_density = transport.carry(z)
        log_density += (z**2 - nodes**2).sum(axis=1) / 2 - np.log(np.diag(root)).sum()
        result = yield Request(thetas, peak.point.guess(thetas, peak.slopes), depth)
        good = result.converged & np.isfinite(result.value) & (result.variance > 0).all(axis=1)
        if not good.any():
            raise FloatingPointError(
                "The posterior could not be evaluated at any hyperparameters. Use fewer knots or "
                "nodes, or a prior of lower order."
            )
        log_weights = np.where(good, np.log(base) + result.value - log_density, -np.inf)
        weights = special.softmax(log_weights)
        # Where the map fits badly, the weights are uneven: move the rule to them, and try again.
        if last or rule in ("ccd", "mode") or (weights**2 / base).sum() < (1.5 if cheap else 4):
            break
        mean, trust = weights @ z, 1 / (1 + d * (weights**2).sum())
        spread = (z - mean).T * weights @ (z - mean)
        root = np.linalg.cholesky(trust * spread + (1.1 - trust) * np.eye(d))

    kept = weights > 1e-6
    result = problem.on_nodes(type(result)(*(leaf[kept] for leaf in result)))
    thetas, weights = thetas[kept], weights[kept] / weights[kept].sum()
    if weak and depth != REFINED:
        result = yield from _refined_as_one(result, thetas, int(weights.argmax()))
    return Integral(
        rule,
        thetas,
        weights,
        np.asarray(result.mean),
        np.sqrt(result.variance).astype(np.float32),
        np.asarray(result.curvature, np.float32),
        np.asarray(result.third[weights.argmax()], np.float32),
        _marginals(transport, thetas, weights if rule in ("grid", "sample") else None),
        float(special.logsumexp(log_weights) + constant),
        peak.distance,
        float(base[~good].sum()),
    )


def _refined_as_one(result: Evaluation, thetas: np.ndarray, k: int) -> Steps[Evaluation]:
    """Refine point k by expectation propagation, and move all the others as that one moves."""
    best = yield Request(thetas[[k]], np.asarray(result.mode[k]), REFINED)
    if not (best.converged[0] and np.isfinite(best.value[0]) and (best.variance > 0).all()):
        return result
    curvature = np.maximum(result.curvature + best.curvature - result.curvature[k], 0)
    return result._replace(
        mean=result.mean + best.mean - result.mean[k],
        variance=result.variance * best.variance / result.variance[k],
        curvature=curvature,
        third=np.broadcast_to(best.third, curvature.shape),
    )


def standard_rule(
    rule: str, d: int, seed: int, cheap: bool, sharp: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for an average over a standard normal in d dimensions.

    Over a `sharp` posterior the effects' moments are nearly quadratic, so a grid can be coarser.
    """
    if rule == "mode":
        return np.zeros((1, d)), np.ones(1)
    if rule == "sample":
        nodes = _sobol(d, (256 if d <= 8 else 512) // (1 if cheap else 2), seed)
        return nodes, np.full(len(nodes), 1 / len(nodes))
    if rule == "grid":
        order = 9 if d == 1 else 3 if sharp else 7 if d == 2 and cheap else 5
        line, masses = special.roots_hermitenorm(order)
        index = np.array(list(product(range(len(line)), repeat=d)))
        weights = (masses / masses.sum())[index].prod(axis=1)
        kept = weights > 1e-5
        return line[index[kept]], weights[kept] / weights[kept].sum()
    # The centre, and on a sphere the axes' ends and the corners of a folded fractional factorial.
    half = linalg.hadamard(2 ** (d - 1).bit_length())[:, :d]
    shell = 1.1 * np.vstack([half, np.sqrt(d) * np.eye(d)])
    weights = np.full(2 * len(shell), 1 / 1.1**2 / (2 * len(shell)))
    return np.vstack([np.zeros(d), shell, -shell]), np.append(1 - weights.sum(), weights)


def _fit_transport(peak: Peak, probe: bool) -> Steps[tuple[Transport, np.ndarray | None]]:
    """Probe the posterior along each axis. Also return any probe that beats the peak."""
    sds = np.sqrt(np.diag(peak.covariance))
    values, vectors = np.linalg.eigh(peak.covariance / np.outer(sds, sds))
    # The symmetric root keeps each axis near one hyperparameter, whose skewness it then sees.
    axes = sds[:, None] * (vectors * np.sqrt(values)) @ vectors.T
    if not probe:
        return Transport(peak.point.theta, axes, [_tabulate(_PROBES**2 / 2)] * len(sds)), None
    thetas = (peak.point.theta + axes.T[:, None] * _PROBES[:, None]).reshape(-1, len(sds))
    result = yield Request(thetas, peak.point.guess(thetas, peak.slopes), VALUE)
    drops = np.where(
        result.converged & np.isfinite(result.value), peak.point.value - result.value, 99
    )
    tables = [_tabulate(row) for row in drops.reshape(len(sds), -1)]
    higher = thetas[drops.argmin()] if drops.min() < -0.1 else None
    return Transport(peak.point.theta, axes, tables), higher


def _tabulate(drops: np.ndarray) -> Axis:
    """Interpolate position against the signed root of twice the drop in log density.

    That is a straight line for a normal. Past the last probe, the log density falls linearly.
    """
    near = np.clip(drops[[1, 2]], 0.1, 50)
    far = np.clip(drops[[0, 3]], near + 0.5, 200)
    run = (_PROBES[3] - _PROBES[2]) / (far - near)
    roots = np.sqrt(2 * np.array([far[0], near[0], 0, near[1], far[1]])) * [-1, -1, 0, 1, 1]
    inner = interpolate.PchipInterpolator(roots, np.insert(_PROBES, 2, 0))(_ROOTS)
    side, drop = (_ROOTS > 0).astype(int), _ROOTS**2 / 2
    tail = _PROBES[3] + run[side] * (drop - far[side])
    position = np.where(drop > far[side], np.sign(_ROOTS) * tail, inner)
    masses = np.exp(-drop) * np.gradient(position)
    below = (np.cumsum(masses) - masses / 2) / masses.sum()
    return Axis(special.ndtri(below.clip(1e-15, 1 - 1e-15)), position, -drop - np.log(masses.sum()))


def _marginals(transport: Transport, thetas: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Quantiles with the map's shape and, if the rule is fine enough, the rule's mean and sd."""
    sample = np.sort(transport.carry(_sobol(thetas.shape[1], 512, 0))[0], axis=0)
    if weights is None:
        return sample
    mean = weights @ thetas
    sd = np.sqrt(weights @ (thetas - mean) ** 2)
    return mean + sd * (sample - sample.mean(axis=0)) / sample.std(axis=0)


@lru_cache(16)
def _sobol(d: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    return special.ndtri(qmc.Sobol(d, seed=seed).random(count).clip(1e-6, 1 - 1e-6))
