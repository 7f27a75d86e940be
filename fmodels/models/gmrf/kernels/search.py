"""Find the mode of the hyperparameters' posterior, and its curvature there."""

from typing import NamedTuple

import numpy as np

from fmodels.models.gmrf.kernels.engine import Request, Steps

_ROUNDS = 12
_NUDGE = 0.02  # in theta, for differences of the gradient
_LONGEST_STEP = 1.5  # in any one log sd or log range
_STRAIGHT = 0.7  # in theta: how far the latent mode is trusted to move in a line
_NEARBY = 0.5  # posterior sds, within which the curvature is not worth finding again
_FLATTEST = 0.2  # curvature: the priors alone give about this much


class Point(NamedTuple):
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    mode: np.ndarray
    widest: float = 0.0

    def guess(self, thetas: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The latent modes at other `thetas`, to first order."""
        moves = thetas - self.theta
        reach = np.maximum(np.abs(moves).max(axis=-1, keepdims=True) / _STRAIGHT, 1)
        return self.mode + moves / reach @ slopes


class Peak(NamedTuple):
    """The best point found. `distance` is how many posterior sds may still lie to the mode.

    `slopes` are those of the latent mode, with a row for each hyperparameter.
    """

    point: Point
    covariance: np.ndarray
    distance: float
    slopes: np.ndarray


def visit(theta: np.ndarray, start: np.ndarray) -> Steps[Point]:
    """Evaluate one point. Where the arithmetic breaks down, the value is minus infinity."""
    result = yield Request(theta[None], start)
    if not (result.converged[0] and np.isfinite(result.value[0] + result.gradient.sum())):
        return Point(theta, -np.inf, 0 * theta, start)
    gradient, mode = np.asarray(result.gradient[0]), np.asarray(result.mode[0])
    return Point(theta, float(result.value[0]), gradient, mode, float(result.widest[0]))


def find_peak(point: Point) -> Steps[Peak]:
    """BFGS, restarted now and then in coordinates that the current curvature makes round.

    The curvature differs by factors of a million between, say, the noise and a weak effect's sd.
    """
    stuck, (root, slopes) = False, (yield from _root_covariance(point))
    for rounds_left in reversed(range(_ROUNDS)):
        distance = float(np.linalg.norm(point.gradient @ root))
        if distance < 0.15 or stuck or not rounds_left:
            break
        before = point
        point = yield from _climb(point, root, slopes)
        stuck = point.value < before.value + 1e-3
        if np.linalg.norm(np.linalg.solve(root, point.theta - before.theta)) > _NEARBY:
            root, slopes = yield from _root_covariance(point)
    return Peak(point, root @ root.T, distance, slopes)


def _root_covariance(point: Point) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Also the slopes of the latent mode."""
    nudged = yield Request(point.theta + _NUDGE * np.eye(len(point.theta)), point.mode)
    hessian = np.nan_to_num((point.gradient - nudged.gradient) / _NUDGE, posinf=0, neginf=0)
    # Of the two estimates of a cross term, the one from the flatter gradient has less error.
    own = np.abs(np.diag(hessian)) + 1e-9
    share = own[:, None] / (own[:, None] + own)
    values, vectors = np.linalg.eigh(share * hessian + (share * hessian).T)
    found = nudged.converged[:, None] & np.isfinite(nudged.mode + point.value)
    slopes = np.where(found, nudged.mode - point.mode, 0) / _NUDGE
    return vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST)), slopes


def _climb(point: Point, root: np.ndarray, slopes: np.ndarray) -> Steps[Point]:
    inverse = eye = np.eye(len(root))
    for _ in range(8 + len(root)):
        slope = point.gradient @ root
        step = inverse @ slope
        if not slope @ step > 2e-3:
            break
        step *= min(1, _LONGEST_STEP / np.abs(root @ step).max())
        for _ in range(6):
            theta = point.theta + root @ step
            trial = yield from visit(theta, point.guess(theta, slopes))
            if trial.value > point.value + 1e-4 * slope @ step:
                break
            step /= 3
        else:
            break
        point, change = trial, slope - trial.gradient @ root
        if (bend := step @ change) > 0:  # or the update would not stay positive definite
            turn = eye - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
    return point
