"""Plots of effects and events, and the style that every family's figures share."""

import textwrap
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fmodels.data.errors import InputError
from fmodels.results.domains import is_ordered
from fmodels.results.maps import draw_map

if TYPE_CHECKING:
    from fmodels.results.effect import Effect
    from fmodels.results.event import Event

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLUE, RED = COLOURS[:2]


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in tidy rows."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    size = (4.4 * columns, 3.2 * rows) if count > 1 else (6.4, 3.8)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def axes_or_new(ax: Axes | None) -> Axes:
    return panels(1)[1][0] if ax is None else ax


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_axes(ax: Axes, domain: xr.DataArray, title: str, ylabel: str | None = None) -> None:
    """Title a plot of a function, and name its axes after the domain's."""
    names = [literal(domain[dim].attrs.get("long_name", dim)) for dim in domain.dims]
    ax.set_title(textwrap.fill(literal(title), 48), fontsize="medium")
    ax.set_xlabel(names[-1])
    if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):  # not dates
        ax.locator_params(axis="x", nbins=5)
    ax.set_ylabel(names[0] if domain.ndim == 2 else literal(ylabel or value_label(domain)))


def value_label(domain: xr.DataArray) -> str:
    return domain.attrs.get("long_name", "value")


def colour_scale(values: Any) -> dict[str, Any]:
    """A diverging scale about 0 if the values take both signs, and a sequential one otherwise."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis"}


def plot_field(
    ax: Axes | None, values: xr.DataArray, title: str, flags: Any = None, **options: Any
) -> Axes:
    """An image or a map of a function, with the flagged regions outlined."""
    if values.dims in (("area",), ("location",)):
        ax = axes_or_new(ax)
        colours = draw_map(ax, values, flags, **colour_scale(values) | options)
        ax.figure.colorbar(colours, ax=ax, label=literal(value_label(values)), shrink=0.7)
        ax.set_title(textwrap.fill(literal(title), 48), fontsize="medium")
        return ax
    if not is_ordered(values) or values.ndim != 2:
        raise InputError("Only curves, images and maps can be plotted. See .mean and .band().")
    ax = axes_or_new(ax)
    rows, cols = (values[dim].to_numpy() for dim in values.dims)
    style = colour_scale(values) | options
    mesh = ax.pcolormesh(cols, rows, values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=literal(value_label(values)))
    if flags is not None and 0 < np.sum(flags) < values.size and min(values.shape) > 1:
        ax.contour(cols, rows, np.asarray(flags, float), [0.5], colors="black", linewidths=0.8)
    ax.yaxis.set_inverted(True)
    label_axes(ax, values, title)
    return ax


def plot_effect(
    effect: "Effect", ax: Axes | None, level: float, flag: bool | None = None, **options: Any
) -> Axes:
    """`flag` marks where the band excludes 0. By default it does, unless 0 is far off the scale."""
    mean, joint = effect.mean, effect.band(level)
    low, high = float(joint["lower"].min()), float(joint["upper"].max())
    flags = ((joint["lower"] > 0) | (joint["upper"] < 0)).to_numpy()
    if flag is None:
        flag = effect.limits is None and max(low, -high) < high - low
    if mean.dims != ("t",):
        return plot_field(ax, mean, effect.name, flags if flag else None, **options)
    ax, grid = axes_or_new(ax), mean["t"].to_numpy()
    colour = options.pop("color", BLUE)
    pointwise = effect.band(level, simultaneous=False)
    for band, kind, alpha in ((joint, "simultaneous", 0.15), (pointwise, "pointwise", 0.3)):
        label = f"{100 * level:g}% {kind}"
        ax.fill_between(
            grid, band["lower"], band["upper"], color=colour, alpha=alpha, lw=0, label=label
        )
    width = 1.5 if len(grid) < 500 else 0.6
    style: dict[str, Any] = {"color": colour, "linewidth": width, "label": "mean", **options}
    ax.plot(grid, mean, **style)
    if flag:
        ax.axhline(0, color="0.4", linewidth=0.7)
        _mark(ax, grid, flags, "band excludes 0")
    label_axes(ax, mean, effect.name)
    legend(ax)
    return ax


def plot_event(event: "Event", ax: Axes | None, fdr: float, **options: Any) -> Axes:
    probability, flags = event.probability, event.flag(fdr).to_numpy()
    if probability.dims != ("t",):
        return plot_field(ax, probability, event.name, flags, **{"vmin": 0, "vmax": 1} | options)
    ax, grid = axes_or_new(ax), probability["t"].to_numpy()
    ax.plot(grid, probability, **{"color": BLUE, "linewidth": 1, **options})
    ax.set_ylim(-0.06, 1.03)
    _mark(ax, grid, flags, f"flagged at {100 * fdr:g}% FDR")
    label_axes(ax, probability, event.name)
    if flags.any():
        legend(ax)
    return ax


def plot_excursion(effect: "Effect", ax: Axes | None, level: float, **options: Any) -> Axes:
    excursion = effect.excursion(level)
    function = excursion["function"].assign_attrs(long_name="joint probability")
    flags, title = excursion["set"].to_numpy(), f"{effect.name} avoids 0"
    if function.dims != ("t",):
        return plot_field(ax, function, title, flags, **{"vmin": 0, "vmax": 1} | options)
    ax, grid = axes_or_new(ax), function["t"].to_numpy()
    ax.plot(grid, function, **dict[str, Any](color=BLUE, label="contour avoiding") | options)
    ax.set_ylim(-0.06, 1.03)
    _mark(ax, grid, flags, f"{100 * level:g}% set")
    label_axes(ax, function, title)
    legend(ax)
    return ax


def plot_effects(effects: "list[Effect]", level: float = 0.95, **options: Any) -> Figure:
    """A panel for each effect, under one legend."""
    figure, axes = panels(len(effects))
    return fill_panels(figure, axes, effects, level, **options)


def fill_panels(
    figure: Figure, axes: list[Axes], effects: "list[Effect]", level: float, **options: Any
) -> Figure:
    entries: dict[str, Any] = {}
    for effect, ax in zip(effects, axes, strict=True):
        of_areas = () if "area" in effect.domain.dims else ("shapes", "ids")
        ax = effect.plot(ax, level, **{k: v for k, v in options.items() if k not in of_areas})
        if (own := ax.get_legend()) is not None:
            own.remove()
            handles, labels = ax.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    return figure


def legend(ax: Axes) -> None:
    # Finding the best place takes seconds on a long curve.
    crowded = any(np.size(line.get_xdata()) > 5000 for line in ax.lines)
    ax.legend(
        loc="upper right" if crowded else "best", fontsize="small", edgecolor="none", framealpha=0.5
    )


def _mark(ax: Axes, grid: np.ndarray, flags: np.ndarray, label: str) -> None:
    """A bar along the foot of the axes under the flagged points."""
    if not flags.any():
        return
    middles = grid[:-1] + np.diff(grid) / 2
    edges = np.concatenate([grid[:1], middles, grid[-1:]])
    corners, where = np.repeat(edges, 2)[1:-1], np.repeat(flags, 2)
    foot = ax.get_xaxis_transform()
    ax.fill_between(corners, 0, 0.025, where=where.tolist(), transform=foot, color=RED, label=label)
