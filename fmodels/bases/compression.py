"""Joint compression: one small set of coefficients that serves every curve."""

from itertools import combinations

import numpy as np

_ENUMERATE_UP_TO = 12
_ROUNDS = 30


def shared_coefficients(coefficients: np.ndarray, energy: float) -> np.ndarray:
    """The positions of the fewest columns that keep the share `energy` of each row's squares.

    This is a covering problem, so only tiny cases are solved exactly. Otherwise columns are ranked
    by a weighted sum of their shares, with the weights moved towards the curves that are hardest
    to cover, and the best set is pruned until no column can be spared.

    >>> shared_coefficients(np.array([[3.0, 0.1, 0.0], [0.0, 0.1, 3.0]]), 0.99)
    array([0, 2])
    """
    squares = coefficients[np.any(coefficients, axis=1)] ** 2
    if not squares.size:
        return np.arange(1)
    shares = squares / squares.sum(axis=1, keepdims=True)
    needed = energy - 1e-12
    size = shares.shape[1]
    if size <= _ENUMERATE_UP_TO:
        subsets = (list(s) for count in range(size) for s in combinations(range(size), count + 1))
        return np.array(next(s for s in subsets if shares[:, s].sum(axis=1).min() >= needed))
    weights, best = np.ones(len(shares)), np.arange(size)
    for _ in range(_ROUNDS):
        order = np.argsort(-(weights @ shares), kind="stable")
        counts = 1 + (np.cumsum(shares[:, order], axis=1) < needed).sum(axis=1)
        if counts.max() <= len(best):
            best = order[: counts.max()]
        weights *= counts / counts.max()
        weights = np.maximum(weights / weights.max(), 1e-3)
    slack = shares[:, best].sum(axis=1) - needed
    kept = []
    for index in best[::-1]:
        if (shares[:, index] <= slack).all():
            slack -= shares[:, index]
        else:
            kept.append(index)
    return np.sort(kept)
