"""The spaces whose values vary about one level: independent, autoregressive, or on a graph."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import optimize, sparse, special

from fmodels.data import Graph
from fmodels.data.errors import InputError
from fmodels.models.gmrf.kernels.layers import Complexity
from fmodels.models.gmrf.prepare import intrinsic
from fmodels.models.gmrf.prepare.space import Space, log_determinant

_CHUNK = 12  # areas that one running total adds up
_SLACK = 0.003  # the sd of a component's mean about the level, over that of an area


@dataclass(frozen=True, eq=False)
class Layers:
    """The precision is sum_k c_k M_k, with the coefficients of `Layered`.

    If there is a level, it is node 0 and has the first matrix. It touches all other nodes, so it is
    left out of `order`. Hidden nodes may follow those that `interpolate` reads.
    """

    kind: str
    matrices: list[sparse.csr_array]
    ranks: np.ndarray
    order: np.ndarray
    interpolate: Callable[[np.ndarray], sparse.csr_array]
    has_level: bool = False
    longer: "Callable[[float], Layers] | None" = None

    def __len__(self) -> int:
        return self.matrices[0].shape[0]

    @cached_property
    def largest(self) -> float:
        return float(sum(map(abs, self.matrices[1:]), abs(self.matrices[0])).diagonal().max())

    @cached_property
    def log_volume(self) -> float:
        """The part of log det Q that is free of the coefficients."""
        return 0.0 if self.kind == "ar1" else log_determinant(sum(self.matrices))

    def about_a_level(self, shift: np.ndarray | None = None) -> "Layers":
        """Add a level. Each node moves by `shift` times that, or else with it."""
        size = len(self)
        shift = np.ones(size) if shift is None else shift
        less = sparse.hstack([-shift[:, None], sparse.eye_array(size)], format="csr")
        level = sparse.csr_array(([1.0], ([0], [0])), (size + 1, size + 1))
        matrices = [level, *(sparse.csr_array(less.T @ part @ less) for part in self.matrices)]

        def interpolate(places: np.ndarray) -> sparse.csr_array:
            own = self.interpolate(places)
            return sparse.csr_array(
                (own.data, own.indices + 1, own.indptr), (len(places), size + 1)
            )

        longer = self.longer
        extended = longer and (lambda last: longer(last).about_a_level())
        return Layers(self.kind, matrices, self.ranks, self.order + 1, interpolate, True, extended)


Nodes = Space | Layers


def independent(places: np.ndarray) -> Layers:
    """A value for each distinct place."""
    known = np.unique(places, axis=0)
    size, eye = len(known), sparse.eye_array(len(known), format="csr")

    def interpolate(wanted: np.ndarray) -> sparse.csr_array:
        both, index = np.unique(np.vstack([known, wanted]), axis=0, return_inverse=True)
        if len(both) > size:
            raise InputError(
                "Under IID(), a function is known at the data's places alone. To reach others, "
                "refit with NaN readings there."
            )
        return eye[index.ravel()[size:]]

    def longer(last: float) -> Layers:
        knots = intrinsic.continued(known[:, 0], last)
        return replace(independent(knots[:, None]), interpolate=partial(_nearest, knots))

    ranks = np.array([1.0 * size])
    return Layers("scaled", [eye], ranks, np.arange(size), interpolate, longer=longer)


def _nearest(knots: np.ndarray, places: np.ndarray) -> sparse.csr_array:
    left, share = intrinsic.bracket(knots, places[:, 0])
    return sparse.eye_array(len(knots), format="csr")[left + (share > 0.5)]


def autoregression(knots: np.ndarray) -> Layers:
    """Q times the innovations' variance is (1 - rho)^2 I + rho D'D + rho (1 - rho) at the ends."""
    size = len(knots)
    ends = sparse.csr_array((np.ones(2), ([0, size - 1],) * 2), (size, size))
    steps = intrinsic.roughness(np.arange(size, dtype=float), 1)
    return Layers(
        "ar1",
        [sparse.eye_array(size, format="csr"), steps, ends],
        np.array([1.0, size - 1]),
        np.arange(size),
        partial(intrinsic.on_line, knots),
        longer=lambda last: autoregression(intrinsic.continued(knots, last)),
    )


def on_graph(graph: Graph, mixed: bool, level: bool) -> Layers:
    """Besag's prior in which each component averages 0 and each island is standard normal.

    If `mixed`, those values are hidden, and each area adds an independent normal to its own.
    """
    besag, size = intrinsic.leroux_space(graph), len(graph)
    links, follows = _running_totals(graph, besag.order)
    hidden, ranks = size + len(follows), np.argsort(besag.order)
    structure = sparse.block_diag([besag.structure, sparse.csr_array((len(follows),) * 2)])
    matrices = [sparse.csr_array(structure + links.T @ links)]
    keys, shift = np.r_[ranks, follows + 0.5], np.arange(hidden) < size
    if mixed:
        noise = sparse.hstack([sparse.eye_array(size), -sparse.eye_array(size, hidden)], "csr")
        behind = sparse.block_diag([sparse.csr_array((size, size)), matrices[0]], "csr")
        matrices = [behind, sparse.csr_array(noise.T @ noise)]
        keys, shift = np.r_[ranks, keys], np.r_[np.ones(size), shift]
    reader = sparse.eye_array(size, len(keys), format="csr")
    layers = Layers(
        "bym2" if mixed else "scaled",
        matrices,
        np.array([hidden, size][: len(matrices)], float),
        np.argsort(keys, kind="stable"),
        lambda places: reader[places[:, 0].astype(int)],
    )
    return layers.about_a_level(1.0 * shift) if level else layers


def _running_totals(graph: Graph, order: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Rows whose squares hold each component's mean near 0, and the rank that each total follows.

    A penalty on the mean itself would tie all pairs of areas. A chain of hidden totals, each the
    last plus a few more areas, gives the same once they are integrated out, and stays in the band.
    """
    size, ranks = len(graph), np.argsort(order)
    entries: list[tuple[int, int, float]] = []
    follows: list[int] = []
    row = 0
    for component in np.flatnonzero(np.bincount(graph.components) > 1):
        areas = order[graph.components[order] == component]
        chunks = np.array_split(areas, -(-len(areas) // _CHUNK))
        weight = np.sqrt(len(chunks)) / _SLACK
        for index, chunk in enumerate(chunks):
            entries += [(row, area, weight / len(areas)) for area in chunk]
            if index + 1 < len(chunks):
                total = size + len(follows)
                entries += [
                    (row, total, -weight / len(areas)),
                    (row + 1, total, weight / len(areas)),
                ]
                follows.append(ranks[chunk[-1]])
            row += 1
    rows, columns, values = zip(*entries, strict=True)
    return sparse.csr_array((values, (rows, columns)), (row, size + len(follows))), np.array(
        follows
    )


def complexity(graph: Graph, share: float, below: float) -> Complexity:
    """The prior under which BYM2's share is under `share` with the probability `below`."""
    values, counts = intrinsic.leroux_space(graph).spectrum
    excess, counts = 1 / values[values > 0] - 1, counts[values > 0]
    x = np.outer([share, 1], excess)
    near, far = np.sqrt((x - np.log1p(x)) @ counts)

    def mass(rate: float, distance: float) -> float:
        return distance * special.exprel(-rate * distance)

    try:
        rate = optimize.brentq(
            lambda rate: mass(rate, near) / mass(rate, far) - below, -500 / far, 50 / near
        )
    except ValueError:
        raise InputError(
            f"No prior puts the share under {share} with the chance {below}."
        ) from None
    return Complexity(excess, counts, rate, -np.log(mass(rate, far)))
