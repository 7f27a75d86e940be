"""The figures that only a GMRF fit has."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import linalg, spatial, special
from scipy.sparse import csgraph

from fmodels.data import Graph
from fmodels.results import Effect, domains, plots
from fmodels.results.maps import draw_map

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_PIVOTS = 100
_GAP = 0.55  # between dots, where each has about a unit square


def hyperparameters(quantiles: dict[str, np.ndarray]) -> Figure:
    """A panel for each marginal posterior, from its quantiles at evenly spaced probabilities."""
    figure, axes = plots.panels(len(quantiles))
    for ax, (name, values) in zip(axes, quantiles.items(), strict=False):
        shares = special.ndtr(np.linspace(-2.6, 2.6, 16))
        edges = np.quantile(values, shares)
        ax.stairs(np.diff(shares) / np.diff(edges), edges, fill=True, color=plots.BLUE)
        ax.set(xlabel=name, ylabel="posterior density")
    return figure


def maps(
    values: xr.DataArray,
    graph: Graph,
    centre: float | None,
    chances: bool,
    shapes: "GeoDataFrame | None",
    ids: str | None,
) -> Figure:
    """A panel for each time, under one colour scale. Ratios diverge from `centre`."""
    style = {"cmap": "viridis", "vmin": float(values.min()), "vmax": float(values.max())}
    style |= {"vmin": 0, "vmax": 1} if chances else {}
    if centre is not None:
        reach = float(np.clip(np.exp(np.abs(np.log(values / centre)).max()), 1.05, 100))
        style = {"cmap": "RdBu_r", "norm": LogNorm(centre / reach, centre * reach)}
    parts = {"": values}
    if "t" in values.dims:
        times = enumerate(values["t"].to_numpy())
        parts = {domains.spoken(time): values.isel(t=index) for index, time in times}
    figure, axes = plots.panels(len(parts))
    places = _spread_out(graph) if shapes is None else None
    for ax, (title, part) in zip(axes, parts.items(), strict=False):
        if places is None:
            colours = draw_map(ax, part, None, shapes, ids, **style)
        else:
            colours = _dots(ax, part, graph, places, style)
        ax.set_title(title, fontsize="medium")
    bar = figure.colorbar(
        colours, ax=axes, label=plots.literal(plots.value_label(values)), shrink=0.7
    )
    if centre is not None:
        ticks = centre * reach ** np.linspace(-0.9, 0.9, 5)
        rounded = [float(f"{tick:.{2 if reach > 1.3 else 3}g}") for tick in ticks]
        bar.set_ticks(rounded, labels=[f"{tick:g}" for tick in rounded])
        bar.minorticks_off()
    return figure


def area_curves(curves: dict[object, tuple[Effect, pd.Series]], level: float) -> Figure:
    """A panel for each area, with its median, its pointwise band and its raw values."""
    figure, axes = plots.panels(len(curves))
    for ax, (name, (effect, raw)) in zip(axes, curves.items(), strict=False):
        band, times = effect.band(level, simultaneous=False), effect.domain["t"].to_numpy()
        label = f"{100 * level:g}% pointwise"
        ax.fill_between(
            times, band["lower"], band["upper"], color=plots.BLUE, alpha=0.3, lw=0, label=label
        )
        ax.plot(times, effect.draws.median("draw"), color=plots.BLUE, label="median")
        raw = raw[(raw.index >= times.min()) & (raw.index <= times.max())]
        ax.plot(
            raw.index, raw, ".", color="0.25", markersize=5 if len(raw) < 60 else 2, label="raw"
        )
        plots.label_axes(ax, effect.domain, str(name))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _dots(
    ax: Axes, values: xr.DataArray, graph: Graph, places: np.ndarray, style: dict
) -> ScalarMappable:
    edges = places[np.transpose(graph.adjacency.nonzero())]
    ax.add_collection(LineCollection(list(edges), colors="0.85", linewidths=0.4, zorder=0))
    ax.set_axis_off()
    size = np.clip(6000 / len(graph), 3, 150)
    return ax.scatter(
        places[:, 0], places[:, 1], c=values, s=size, edgecolors="0.5", linewidths=0.3, **style
    )


def _spread_out(graph: Graph) -> np.ndarray:
    """Places whose distances are about those along the graph. Components stand side by side."""
    places, sizes, left = np.zeros((len(graph), 2)), np.bincount(graph.components), 0.0
    for component in np.flatnonzero(sizes > 1):
        areas = np.flatnonzero(graph.components == component)
        pivots = np.unique(np.linspace(0, len(areas) - 1, _PIVOTS).astype(int))
        own = graph.adjacency[areas][:, areas]
        squares = csgraph.shortest_path(own, unweighted=True, indices=pivots).T ** 2
        squares -= squares.mean(axis=0)
        squares -= squares.mean(axis=1, keepdims=True)
        vectors, values, _ = linalg.svd(squares, full_matrices=False)
        flat = vectors[:, :2] * np.sqrt(values[:2] / values[0])
        flat = _parted(flat * np.sqrt(len(areas)) / np.ptp(flat[:, 0]))
        places[areas] = flat + np.array([left - flat[:, 0].min(), 0])
        left = places[areas, 0].max() + 1
    alone, height = np.flatnonzero(graph.degree == 0), int(np.sqrt(len(graph)))
    column, row = np.divmod(np.arange(len(alone)), height)
    places[alone] = np.c_[left + column, row - min(len(alone), height) / 2] * [1, 0.7]
    return places


def _parted(places: np.ndarray) -> np.ndarray:
    """Push apart the dots that would hide each other, such as those with the same neighbours."""
    places = places + np.random.default_rng(0).normal(0, 0.01, places.shape)
    for _ in range(40):
        pairs = spatial.KDTree(places).query_pairs(_GAP, output_type="ndarray")
        gaps = places[pairs[:, 0]] - places[pairs[:, 1]]
        pushes = 0.3 * gaps * (_GAP / np.linalg.norm(gaps, axis=1, keepdims=True) - 1)
        np.add.at(places, pairs.T, [pushes, -pushes])
    return places
