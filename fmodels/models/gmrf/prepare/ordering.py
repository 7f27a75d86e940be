"""Order the latent vector so that its precision is a narrow band with a small border."""

import numpy as np
from scipy import sparse

from fmodels.models.gmrf.kernels.solvers import Banded, Dense, Solver
from fmodels.models.gmrf.prepare.layers import Nodes
from fmodels.models.gmrf.prepare.layout import Layout


def choose_solver(
    pattern: sparse.coo_array, layout: Layout, places: np.ndarray, name: str
) -> Solver:
    """The cheapest way: place by place, area by area, or one random term's curves one by one."""
    if name == "dense":
        return Dense(pattern.shape[0])
    blocks = layout.blocks
    nodes = [
        start + np.arange(block.size).reshape(len(block.labels), -1)[:, block.space.order]
        for block, start in zip(blocks, layout.starts, strict=False)
    ]
    by_area, last = [], blocks[-1]
    if last.role == "interaction":
        on_map = blocks[-2].space
        ranks = on_map.interpolate(np.arange(len(last.labels))[:, None]) @ _ranks(on_map)
        nodes[-1] = nodes[-1][np.argsort(ranks)]
        keys = [np.arange(len(on_map)), np.sort(ranks)[:, None]]
        by_area = [_merged(nodes[-2:], keys), nodes[-1].T.ravel()]
    guide = last.space if by_area else layout.space
    along = [index for index, block in enumerate(blocks) if block.on_domain]
    keys = [_beside(blocks[index].space, guide, places) for index in along]
    bands = [_merged([nodes[index] for index in along], keys), *by_area]
    bands += [own.ravel() for block, own in zip(blocks, nodes, strict=True) if block.is_random]
    options: list[Solver] = [Banded.around(pattern, band) for band in bands]
    if name == "auto":
        options.append(Dense(pattern.shape[0]))
    return min(options, key=lambda solver: solver.flops)


def _merged(nodes: list[np.ndarray], keys: list[np.ndarray]) -> np.ndarray:
    flat = [np.broadcast_to(key, own.shape).ravel() for own, key in zip(nodes, keys, strict=True)]
    every = np.concatenate([own.ravel() for own in nodes])
    return every[np.argsort(np.concatenate(flat), kind="stable")]


def _ranks(space: Nodes) -> np.ndarray:
    ranks = np.zeros(len(space))
    ranks[space.order] = np.arange(len(space.order))
    return ranks


def _beside(space: Nodes, guide: Nodes, places: np.ndarray) -> np.ndarray:
    """Where each node of `space`, in its order, lies along the order of `guide`."""
    index = np.arange(len(space.order))
    if space is guide:
        return index
    reader = space.interpolate(places)[:, space.order]
    weights = reader.sum(axis=0)
    totals, read = (guide.interpolate(places) @ _ranks(guide)) @ reader, weights > 1e-9
    return np.interp(index, index[read], totals[read] / weights[read])
