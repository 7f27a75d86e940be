"""Weigh several sets of scores by how well, added up, they predict held-out curves."""

import numpy as np
from scipy import optimize, special

_SLOPES = np.geomspace(0.01, 100, 41)  # for scores whose mean size is 1


def smoothed_targets(labels: np.ndarray, n_classes: int) -> np.ndarray:
    """As in Platt scaling, one curve's worth of doubt keeps slopes finite if classes separate."""
    return (len(labels) * np.eye(n_classes)[labels] + 1 / n_classes) / (len(labels) + 1)


def log_loss(scores: np.ndarray, labels: np.ndarray) -> float:
    return float(-special.log_softmax(scores, axis=1)[np.arange(len(labels)), labels].mean())


def best_on_path(path: np.ndarray, labels: np.ndarray, log_prior: np.ndarray) -> tuple[int, float]:
    """The place on a path of scores (path, n, C), and the slope, that have the least loss."""
    path = path - path.mean(axis=2, keepdims=True)
    unit = np.maximum(np.abs(path).mean(axis=(1, 2), keepdims=True), 1e-9)
    targets = smoothed_targets(labels, path.shape[2])
    fits = [
        (targets * special.log_softmax(slope * path / unit + log_prior, axis=2)).sum(axis=(1, 2))
        for slope in _SLOPES
    ]
    row, place = np.unravel_index(np.argmax(fits), (len(_SLOPES), len(path)))
    return int(place), float(_SLOPES[row] / unit[place, 0, 0])


def pool(
    scores: np.ndarray, labels: np.ndarray, log_prior: np.ndarray, usual: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights for calibrated scores (members, n, C), and an offset for each class.

    Each weight has a gamma prior of shape 2 whose mode is `usual`, and each offset a standard
    normal one. So few curves leave the weights nearly equal, and many can all but drop a member.
    """
    count, _, n_classes = scores.shape
    scores = scores - scores.mean(axis=2, keepdims=True)
    targets = smoothed_targets(labels, n_classes)

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        weights, offset = np.exp(theta[:count]), theta[count:]
        log_p = special.log_softmax(np.tensordot(weights, scores, 1) + offset + log_prior, axis=1)
        excess = np.exp(log_p) - targets
        penalty = (weights / usual - theta[:count]).sum() + offset @ offset / 2
        slopes = weights * (np.tensordot(scores, excess, 2) + 1 / usual) - 1
        return penalty - (targets * log_p).sum(), np.r_[slopes, excess.sum(axis=0) + offset]

    start = np.r_[np.full(count, np.log(usual)), np.zeros(n_classes)]
    bounds = [(-20, 5)] * count + [(None, None)] * n_classes
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-13).x
    return np.exp(found[:count]), found[count:]


def likeness(scores: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> float:
    """The correlation between the scores of two curves of one class and one group."""
    scores = scores - scores.mean(axis=1, keepdims=True)
    members = np.eye(scores.shape[1])[labels]
    errors = scores - members @ (members.T @ scores / members.sum(axis=0)[:, None])
    cells = np.unique(groups * scores.shape[1] + labels, return_inverse=True)[1]
    sums, sizes = np.zeros((cells.max() + 1, scores.shape[1])), np.bincount(cells)
    np.add.at(sums, cells, errors)
    pairs, squares = sizes @ (sizes - 1), np.square(errors).sum()
    if not pairs or not squares:
        return 0.0
    return float(np.clip((np.square(sums).sum() / squares - 1) * len(labels) / pairs, 0, 1))
