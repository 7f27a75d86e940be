"""Figures of groups, distances, atoms and clusters."""

from itertools import cycle, islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fmodels.data import Curves, InputError, Observations
from fmodels.models.dirichlet.prepare.layout import Layout
from fmodels.results import Effect
from fmodels.results.domains import Over
from fmodels.results.plots import COLOURS, axes_or_new, label_axes, legend, literal, panels

_SHOWN = 40  # curves of each group


def plot_groups(
    effects: list[Effect],
    data: Curves | Observations,
    layout: Layout,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    ax = axes_or_new(ax)
    for u, colour in zip(range(len(effects)), cycle(COLOURS)):
        _data(ax, data, layout.groups.codes == u, colour, 0.25, _SHOWN)
    _overlay(ax, effects, level, "Group means")
    legend(ax)
    return ax


def plot_distance(
    posterior: Effect, prior: Effect, ax: Axes | None = None, level: float = 0.95
) -> Axes:
    ax = axes_or_new(ax)
    grid = _ribbon(ax, posterior, level)
    ax.plot(grid, posterior.mean, color=COLOURS[0], label="posterior mean")
    ax.plot(grid, prior.draws.median("draw"), "--", color="0.3", label="prior median")
    label_axes(ax, posterior.domain, posterior.name)
    ax.set_xlabel(f"{ax.get_xlabel()} (centre of the window)")
    legend(ax)
    return ax


def plot_atoms(atoms: dict[str, Effect], weights: pd.DataFrame, level: float) -> Figure:
    if next(iter(atoms.values())).domain.ndim > 1:
        raise InputError("These atoms are images. Plot each one of fit.atoms() on its own.")
    figure, (left, right) = panels(2)
    _overlay(left, list(atoms.values()), level, "Atoms")
    names, start = [literal(name) for name in weights.index], np.zeros(len(weights))
    for k, (_, share) in enumerate(weights.items()):
        hatch, colour = "//" * (k // len(COLOURS)), COLOURS[k % len(COLOURS)]
        right.barh(names, share, left=start, color=colour, hatch=hatch, edgecolor="white", lw=0)
        start = start + share.to_numpy()
    right.set(xlim=(0, 1), xlabel="posterior mean weight")
    right.set_title("Each group's weights", fontsize="medium")
    right.invert_yaxis()
    columns = -(-len(atoms) // 16)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small", ncols=columns)
    return figure


def plot_membership(
    shares: pd.DataFrame, rows: np.ndarray, data: Curves | Observations, layout: Layout
) -> Figure:
    """`rows` are those to show, sorted by group."""
    figure, (*left, right) = panels(1 + (layout.domain.ndim == 1))
    likeliest, edges = shares.to_numpy().argmax(axis=1), np.arange(len(rows) + 1) - 0.5
    colours = [*islice(cycle(COLOURS), shares.shape[1] - 1), "0.75"]
    below = np.zeros(len(rows))
    for k, (name, share) in enumerate(shares.items()):
        above, hatch = (
            below + share.to_numpy()[rows],
            "//" * (k // len(COLOURS) * (name != "other")),
        )
        style: dict[str, Any] = {"facecolor": colours[k], "edgecolor": "white", "linewidth": 0}
        right.stairs(above, edges, baseline=below, fill=True, hatch=hatch, label=name, **style)
        below = above
        for ax in left:
            _data(ax, data, likeliest == k, colours[k], 0.7, len(rows))
            label_axes(ax, layout.domain, "The likeliest atom")
    _mark_groups(right, layout.groups.codes[rows], layout.groups.names, "black", both=False)
    right.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="probability")
    right.set_title("Membership", fontsize="medium")
    columns = -(-shares.shape[1] // 16)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small", ncols=columns)
    return figure


def plot_coclustering(
    together: xr.DataArray, codes: np.ndarray, names: list[str], ax: Axes | None
) -> Axes:
    """`codes` gives the group of each row, in increasing order."""
    ax = axes_or_new(ax)
    image = ax.imshow(together, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability of the same atom")
    _mark_groups(ax, codes, names, COLOURS[1], both=True)
    ax.set_title("Co-clustering", fontsize="medium")
    return ax


def plot_curve_distances(
    distances: xr.DataArray, codes: np.ndarray, names: list[str], over: Over, ax: Axes | None
) -> Axes:
    ax = axes_or_new(ax)
    image = ax.imshow(distances, cmap="Purples", vmin=0, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=f"posterior mean of {distances.name}")
    _mark_groups(ax, codes, names, COLOURS[1], both=True)
    where = f", {over[0]} to {over[1]}" if isinstance(over, tuple) and len(over) == 2 else ""
    ax.set_title(f"Between the curves' atoms{where}", fontsize="medium")
    return ax


def plot_counts(counts: list[Effect], level: float) -> Figure:
    figure, axes = panels(len(counts))
    for effect, ax in zip(counts, axes, strict=True):
        grid = _ribbon(ax, effect, level)
        ax.plot(grid, effect.mean, ".-", color=COLOURS[0], label="posterior mean")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        label_axes(ax, effect.domain, effect.name)
    top = max(ax.get_ylim()[1] for ax in axes)
    for ax in axes:
        ax.set_ylim(0, top)
    legend(axes[0])
    return figure


def _data(
    ax: Axes, data: Curves | Observations, rows: np.ndarray, colour: str, alpha: float, most: int
) -> None:
    """Some rows of the layout: all their readings, or the first `most` of their curves."""
    faint: dict[str, Any] = {"color": colour, "alpha": alpha, "rasterized": True}
    if not isinstance(data, Curves):
        table = data.table[~np.isnan(data.values)][rows]
        ax.plot(table[data.at[0]], table[data.value], ".", markersize=2, **faint)
    elif rows.any():
        ax.plot(data.grid, data.values[rows][:most].T, linewidth=0.4, **faint)


def _mark_groups(ax: Axes, codes: np.ndarray, names: list[str], colour: str, both: bool) -> None:
    """Rule off and name the groups along x, or along `both` axes."""
    edges = np.searchsorted(codes, np.arange(len(names) + 1)) - 0.5
    middles, labels = (edges[1:] + edges[:-1]) / 2, [literal(name) for name in names]
    ax.set_xticks(middles, labels, rotation=30, ha="right")
    if both:
        ax.set_yticks(middles, labels)
    for edge in edges[1:-1]:
        for rule in (ax.axvline, ax.axhline)[: 1 + both]:
            rule(edge, color=colour, linewidth=0.8)


def _ribbon(ax: Axes, effect: Effect, level: float) -> np.ndarray:
    """Shade the pointwise band, which unlike the simultaneous one respects a bound at 0."""
    band, grid = effect.band(level, simultaneous=False), effect.domain["t"].to_numpy()
    style: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0}
    ax.fill_between(grid, band["lower"], band["upper"], label=f"{level:.0%} pointwise", **style)
    return grid


def _overlay(ax: Axes, effects: list[Effect], level: float, title: str) -> None:
    grid = effects[0].domain["t"].to_numpy()
    for k, effect in enumerate(effects):
        band, colour = effect.band(level), COLOURS[k % len(COLOURS)]
        dashes = ("-", "--", ":")[k // len(COLOURS) % 3]
        ax.fill_between(grid, band["lower"], band["upper"], color=colour, alpha=0.2, linewidth=0)
        # A legend skips a label that starts with an underscore.
        name = "\N{ZERO WIDTH SPACE}" * str(effect.name).startswith("_") + literal(effect.name)
        ax.plot(grid, effect.mean, color=colour, linestyle=dashes, label=name)
    label_axes(ax, effects[0].domain, f"{title}, {100 * level:g}% simultaneous bands")
