"""The blocks that `graph=` adds: a map, and each area's own departure from the common trend."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from fmodels.data import Graph
from fmodels.models.gmrf.prepare import intrinsic
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag, on_graph
from fmodels.models.gmrf.prepare.blocks import Block, kind_and_space
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.priors import AR1, IID, Prior, RandomWalk
from fmodels.models.gmrf.prepare.space import Space

Values = TypeVar("Values", np.ndarray, Array)

_AFFORDABLE = 6e9  # flops for one factorisation, past which the interaction gets fewer knots
_FEWEST_KNOTS = 12


def graph_of(model: Options) -> Graph | None:
    return model.graph.graph if isinstance(model.graph, Besag | BYM2) else model.graph


def area_blocks(model: Options, places: np.ndarray) -> list[Block]:
    graph = graph_of(model)
    if graph is None or model.area is None:
        return []
    prior: Prior
    if graph.n_edges:
        prior = model.graph if isinstance(model.graph, Besag | BYM2) else BYM2(graph)
        space = on_graph(graph, isinstance(prior, BYM2), False)
    else:
        prior, space = IID(), IID().space(np.arange(len(graph))[:, None], level=False)
    blocks = [Block("map", "map", space.kind, space, ["map"], model.area, prior=prior)]
    if model.interaction is None:
        return blocks
    areas, labels = intrinsic.leroux_space(graph), list(map(str, graph.ids))
    prior = model.interaction
    if isinstance(prior, AR1 | RandomWalk) and prior.knots is None:
        most = _affordable_knots(areas)
        prior = replace(prior, knots=most) if most < len(places) else prior
    kind, time = kind_and_space(prior, places, random=True)
    own = Block("interaction", "interaction", kind, time, labels, model.area, prior=prior)
    return [*blocks, own._replace(areas=areas) if graph.n_edges else own]


def _affordable_knots(areas: Space) -> int:
    """Under the better of the solver's two orders: time by time, or area by area."""
    ranks, edges, size = np.argsort(areas.order), areas.structure.tocoo(), len(areas)
    width = np.abs(ranks[edges.row] - ranks[edges.col]).max(initial=0) + 2
    by_time = _AFFORDABLE / (4 * size * (2 * size + width) ** 2)
    by_area = (_AFFORDABLE / (4 * size * width**2)) ** (1 / 3)
    return int(max(by_time, by_area, _FEWEST_KNOTS))


def area_loadings(block: Block, graph: Graph, table: pd.DataFrame) -> sparse.csr_array:
    """A table that names no area gets the average of all."""
    size = len(graph)
    if block.source in table:
        found = graph.locate(table, str(block.source), unique=False)
        shares = sparse.eye_array(size, format="csr")[found]
    else:
        shares = sparse.csr_array(np.full((len(table), size), 1 / size))
    if block.role == "interaction":
        return shares
    return shares @ block.space.interpolate(np.arange(size)[:, None])


def centred(on_map: Values, own: Values, weights: np.ndarray) -> tuple[Values, Values, Values]:
    """Split the sum of a map (..., areas) and curves (..., areas, knots) as a two-way table.

    The parts are the mean curve, a map that averages 0, and an interaction that averages 0 over
    the areas and over time. `weights` are the knots' shares of the time.
    """
    whole = own + on_map[..., None]
    trend = whole.mean(axis=-2)
    whole = whole - trend[..., None, :]
    levels = whole @ weights
    return trend, levels, whole - levels[..., None]
