"""Find the missing values, guess them, and sort them into batches that can be drawn together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.bases import Transform
from fmodels.data import InputError
from fmodels.likelihood.logdet import neighbour_counts
from fmodels.models.mixed.kernels.problem import Gaps, RowSparse

MAX_GAP_NUMBERS = 100_000_000  # missing values times grid points


class Arrangement(NamedTuple):
    """The batches, and the order of their unknowns: (curve, point) pairs, and unobserved nodes."""

    batches: tuple[Gaps, ...]
    places: np.ndarray
    unobserved: np.ndarray
    scale: float


def check_gaps(values: np.ndarray) -> np.ndarray:
    """The mask of missing values, refused if there are too many to sample."""
    missing = np.isnan(values)
    if missing.sum() * values.shape[1] > MAX_GAP_NUMBERS:
        raise InputError(
            f"{missing.sum():,} missing values on {values.shape[1]:,} points are too many to "
            f"sample: their product may be at most {MAX_GAP_NUMBERS:,}. Drop the emptiest curves "
            "(curves[curves.complete] keeps the whole ones), or fit the grid in sections."
        )
    return missing


def arrange(
    guess: np.ndarray,
    missing: np.ndarray,
    nodes: np.ndarray,
    unobserved: np.ndarray,
    transform: Transform,
    scale: np.ndarray,
    adjacency: sparse.csr_array | None,
) -> Arrangement:
    """Batch the curves so that none are neighbours, and their numbers of gaps are alike."""
    unit = float(np.sqrt(np.mean(scale**2)))
    counts = missing.sum(axis=1)
    broken = np.flatnonzero(counts)
    colours = _colour(np.r_[nodes[broken], unobserved], adjacency)
    batches, places = [], [np.zeros((0, 2), dtype=int)]

    def on_graph(rows: np.ndarray) -> tuple[RowSparse | None, np.ndarray]:
        if adjacency is None:
            return None, np.ones(len(rows))
        return RowSparse.of(adjacency[rows]), neighbour_counts(adjacency)[rows]

    if broken.size:
        size = guess.shape[1]
        # What a compressed basis leaves out counts as white noise about its mean.
        leftover = (guess - transform.inverse(transform.forward(guess))) / unit
        leftover -= leftover.mean(axis=0)
        noise = max(np.sum(leftover**2) / len(guess) / max(size - len(scale), 1), 1e-6)
        weight = 1 / noise if len(scale) < size else 0.0
    members = defaultdict(list)
    for curve in broken:
        members[colours[nodes[curve]], int(np.log(max(counts[curve], 4)) / np.log(4.1))].append(
            curve
        )
    for curves in map(np.array, members.values()):
        used = np.arange(counts[curves].max()) < counts[curves, None]
        within, points = np.nonzero(missing[curves])
        distinct, which = np.unique(points, return_inverse=True)
        basis, shift = np.zeros((*used.shape, len(scale))), np.zeros(used.shape)
        basis[used] = transform.forward(1.0 * (distinct[:, None] == np.arange(size)))[which]
        shift[used] = -weight * leftover[curves[within], points]
        outside = np.eye(used.shape[1]) * used[:, None] - basis @ basis.swapaxes(1, 2)
        precision = weight * outside + np.eye(used.shape[1]) * ~used[:, None]
        rows = nodes[curves]
        batches.append(Gaps(rows, basis * unit / scale, precision, shift, *on_graph(rows)))
        padded = np.full((*used.shape, 2), -1)
        padded[used] = np.column_stack([curves[within], points])
        places.append(padded.reshape(-1, 2))
    unobserved = (
        unobserved[np.argsort(colours[unobserved], kind="stable")]
        if unobserved.size
        else unobserved
    )
    for colour in np.unique(colours[unobserved]):
        rows = unobserved[colours[unobserved] == colour]
        batches.append(Gaps(rows, None, None, None, *on_graph(rows)))
    return Arrangement(tuple(batches), np.concatenate(places), unobserved, unit)


def _colour(nodes: np.ndarray, adjacency: sparse.csr_array | None) -> np.ndarray:
    """Greedily number `nodes`, so that no two neighbours have the same number."""
    if adjacency is None:
        return np.zeros(nodes.max(initial=0) + 1, dtype=int)
    colours = np.full(adjacency.shape[0], -1)
    for node in np.sort(nodes):
        taken = set(colours[adjacency.indices[adjacency.indptr[node] : adjacency.indptr[node + 1]]])
        colours[node] = min(set(range(len(taken) + 1)) - taken)
    return colours
