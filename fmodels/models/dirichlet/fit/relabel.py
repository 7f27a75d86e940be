"""Give atoms an identity across draws, whose labels are arbitrary."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_CANDIDATES, _JUDGES = 10, 50


def occupancy(labels: np.ndarray, slots: int) -> np.ndarray:
    """The number of members in each slot, (D, K), from labels (D, n)."""
    return np.stack([np.bincount(draw, minlength=slots) for draw in labels])


def match_atoms(labels: np.ndarray, slots: int, least: float) -> np.ndarray:
    """The slot of each lasting atom in each draw, (D, atoms), or -1 where it is absent.

    There are as many as the commonest number of atoms with `least` members or more. A typical draw
    with that number is the reference, and each draw's atoms are paired with its atoms so as to
    share the most members. The largest comes first.
    """
    sizes = occupancy(labels, slots)
    large = (sizes >= least).sum(axis=1)
    count = np.bincount(large).argmax()
    eligible = np.flatnonzero(large == count)
    candidates = eligible[:: max(len(eligible) // _CANDIDATES, 1)]
    judges = labels[:: max(len(labels) // _JUDGES, 1)]

    def pair(reference: np.ndarray, draw: np.ndarray, atoms: np.ndarray) -> tuple[np.ndarray, int]:
        shared = np.bincount(reference.astype(int) * slots + draw, minlength=slots**2)
        shared = shared.reshape(slots, slots)[atoms]
        rows, chosen = linear_sum_assignment(shared, maximize=True)
        return np.where(shared[rows, chosen] > 0, chosen, -1), shared[rows, chosen].sum()

    def largest(draw: int) -> np.ndarray:
        return np.argsort(-sizes[draw], kind="stable")[:count]

    best = max(candidates, key=lambda c: sum(pair(labels[c], d, largest(c))[1] for d in judges))
    return np.stack([pair(labels[best], draw, largest(best))[0] for draw in labels])
