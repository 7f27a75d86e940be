"""Exact draws from the frequentist FCAR model, as in the study of Kim (2026)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data import Curves, Graph, InputError
from fmodels.data.errors import check_choice, check_count, check_type
from fmodels.models.profile.prepare.maps import neighbours


class ArealSample(NamedTuple):
    """Curves whose row labels are the graph's ids, and their true conditional covariance Gamma."""

    curves: Curves
    covariance: np.ndarray


def fcar_curves(
    graph: Graph,
    rho: float,
    *,
    points: int = 50,
    components: int = 15,
    decay: float = 2.0,
    mean: Any = 0.0,
    weights: str = "row",
    seed: int = 0,
) -> ArealSample:
    """One curve on [0, 1] for each area, drawn by a sparse factorisation and not a Markov chain.

    Gamma's eigenfunctions are a constant and then sines and cosines, with the eigenvalues
    j^(-decay / 2). `mean` is a number, a curve, or a curve for each area.

    >>> fcar_curves(Graph.lattice(4, 5, torus=True), rho=0.6).curves.values.shape
    (20, 50)
    """
    import qdldl

    check_type("graph", graph, Graph)
    check_choice("weights", weights, ("row", "binary"))
    for name, count in (("points", points), ("components", components), ("seed", seed)):
        check_count(name, count, least=name != "seed")
    adjacency, degree = neighbours(graph, weights)
    try:
        solver = qdldl.Solver(sparse.csc_matrix(sparse.diags_array(degree) - rho * adjacency))
        lower, pivots, order = solver.factors()
    except RuntimeError:  # an exactly singular precision
        pivots = np.zeros(1)
    if not (pivots > 1e-10 * pivots.max()).all():
        raise InputError(f"rho = {rho} is outside this graph's admissible range.")
    # With Q = L D L', the vector Q^-1 L D^1/2 z has the covariance Q^-1.
    noise = (
        np.random.default_rng(seed).normal(size=(len(graph), components)) * np.sqrt(pivots)[:, None]
    )
    noise[order] = noise + lower @ noise
    scores = np.column_stack([solver.solve(np.ascontiguousarray(column)) for column in noise.T])
    grid, index = np.linspace(0, 1, points), np.arange(components)[:, None]
    angles = 2 * np.pi * ((index + 1) // 2) * grid
    waves = np.where(
        index == 0, 1, np.sqrt(2) * np.where(index % 2, np.sin(angles), np.cos(angles))
    )
    root = waves * (index + 1) ** (-decay / 4)
    curves = Curves(mean + scores @ root, grid, pd.DataFrame(index=graph.ids))
    return ArealSample(curves, root.T @ root)
