"""Plots of effects and events, and the style that every family's figures share."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from fmodels.data.errors import InputError
from fmodels.data.plots import BLUE, COLOURS, RED, axes_or_new, literal, panels
from fmodels.results.domains import is_ordered, spoken
from fmodels.results.maps import draw_map

__all__ = ["BLUE", "COLOURS", "RED", "axes_or_new", "literal", "panels"]  # the shared style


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


def colour_scale(values: ArrayLike) -> dict:
    """A diverging scale about 0 if the values take both signs, and a sequential one otherwise."""
    low, high = float(np.nanmin(np.asarray(values))), float(np.nanmax(np.asarray(values)))
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis"}


def plot_field(
    ax: Axes | None,
    values: xr.DataArray,
    title: str,
    flags: ArrayLike | None = None,
    **options: Any,
) -> Axes:
    """An image or a map of a function, with the flagged regions outlined."""
    style = colour_scale(values) | options
    if values.dims in (("area",), ("location",)):
        ax = axes_or_new(ax)
        colours = draw_map(ax, values, flags, **style)
        ax.figure.colorbar(colours, ax=ax, label=literal(value_label(values)), shrink=0.7)
        ax.set_title(textwrap.fill(literal(title), 48), fontsize="medium")
        return ax
    if is_ordered(values) and values.ndim == 3:
        return _plot_slices(axes_or_new(ax), values, title, flags, style)
    if values.dims == ("area", "t"):
        style = {key: value for key, value in style.items() if key not in ("shapes", "ids")}
        numbers = ("area", np.arange(len(values)), {"long_name": "areas, in the graph's order"})
        values, flags = values.assign_coords(area=numbers), None
    elif not is_ordered(values) or values.ndim != 2:
        raise InputError(
            "Only curves, images, volumes and maps can be plotted. See .mean and .band()."
        )
    ax = axes_or_new(ax)
    rows, cols = (values[dim].to_numpy() for dim in values.dims)
    mesh = ax.pcolormesh(cols, rows, values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=literal(value_label(values)))
    if flags is not None and 0 < np.sum(flags) < values.size and min(values.shape) > 1:
        ax.contour(cols, rows, np.asarray(flags, float), [0.5], colors="black", linewidths=0.8)
    ax.yaxis.set_inverted(True)
    label_axes(ax, values, title)
    return ax


def _plot_slices(
    ax: Axes, volume: xr.DataArray, title: str, flags: ArrayLike | None, style: dict
) -> Axes:
    """Up to 24 evenly spaced slices, as tiles."""
    count, rows, cols = volume.shape
    shown = np.unique(np.linspace(0, count - 1, 24).round().astype(int))
    across = min(int(np.ceil(np.sqrt(1.5 * len(shown) * rows / cols))), len(shown))
    margin = max(rows // 5, 1)
    corners = np.column_stack(np.divmod(range(len(shown)), across)) * [rows + margin, cols + 1]
    corners[:, 0] += margin
    sheets = np.full((2, *(corners.max(axis=0) + np.array([rows, cols]))), np.nan)
    marked = np.zeros(volume.shape) if flags is None else np.reshape(flags, volume.shape)
    for index, (top, left) in zip(shown, corners, strict=True):
        sheets[:, top : top + rows, left : left + cols] = volume[index], marked[index]
        label = f"slice {spoken(volume['slice'].to_numpy()[index])}"
        ax.text(left - 0.5, top - 0.5, label, fontsize="xx-small", va="bottom")
    ax.figure.colorbar(ax.imshow(sheets[0], **style), ax=ax, label=literal(value_label(volume)))
    if np.nansum(sheets[1]) and min(sheets[1].shape) > 1:
        ax.contour(np.nan_to_num(sheets[1]), [0.5], colors="black", linewidths=0.8)
    ax.set_axis_off()
    ax.set_title(textwrap.fill(literal(title), 48), fontsize="medium")
    return ax


def plot_effect(
    ax: Axes | None,
    mean: xr.DataArray,
    joint: xr.Dataset,
    pointwise: Callable[[], xr.Dataset],
    level: float,
    flag: bool | None = None,
    **options: Any,
) -> Axes:
    """`flag` marks where the band excludes 0. By default it does, unless 0 is far off the scale."""
    title = str(mean.name)
    low, high = float(joint["lower"].min()), float(joint["upper"].max())
    flags = ((joint["lower"] > 0) | (joint["upper"] < 0)).to_numpy()
    if flag is None:
        flag = max(low, -high) < high - low
    if mean.dims != ("t",):
        return plot_field(ax, mean, title, flags if flag else None, **options)
    ax, grid = axes_or_new(ax), mean["t"].to_numpy()
    colour = options.pop("color", BLUE)
    for band, kind, alpha in ((joint, "simultaneous", 0.15), (pointwise(), "pointwise", 0.3)):
        label = f"{100 * level:g}% {kind}"
        ax.fill_between(
            grid, band["lower"], band["upper"], color=colour, alpha=alpha, lw=0, label=label
        )
    width = 1.5 if len(grid) < 500 else 0.6
    style = {"color": colour, "linewidth": width, "label": "mean", **options}
    ax.plot(grid, mean, **style)
    if flag:
        ax.axhline(0, color="0.4", linewidth=0.7)
        _mark(ax, grid, flags, "band excludes 0")
    label_axes(ax, mean, title)
    legend(ax)
    return ax


def plot_event(
    ax: Axes | None, probability: xr.DataArray, flags: np.ndarray, fdr: float, **options: Any
) -> Axes:
    title = str(probability.name)
    if probability.dims != ("t",):
        return plot_field(ax, probability, title, flags, **{"vmin": 0, "vmax": 1} | options)
    ax, grid = axes_or_new(ax), probability["t"].to_numpy()
    ax.plot(grid, probability, **{"color": BLUE, "linewidth": 1, **options})
    ax.set_ylim(-0.06, 1.03)
    _mark(ax, grid, flags, f"flagged at {100 * fdr:g}% FDR")
    label_axes(ax, probability, title)
    if flags.any():
        legend(ax)
    return ax


def plot_excursion(
    ax: Axes | None, excursion: xr.Dataset, name: str, level: float, **options: Any
) -> Axes:
    function = excursion["function"].assign_attrs(long_name="joint probability")
    flags, title = excursion["set"].to_numpy(), f"{name} avoids 0"
    if function.dims != ("t",):
        return plot_field(ax, function, title, flags, **{"vmin": 0, "vmax": 1} | options)
    ax, grid = axes_or_new(ax), function["t"].to_numpy()
    ax.plot(grid, function, **{"color": BLUE, "label": "contour avoiding", **options})
    ax.plot(grid, excursion["marginal"], color="0.4", linestyle="--", linewidth=1, label="marginal")
    ax.set_ylim(-0.06, 1.03)
    for part, colour in (("positive", RED), ("negative", BLUE)):
        _mark(ax, grid, excursion[part].to_numpy(), f"{100 * level:g}% set, {part}", colour)
    label_axes(ax, function.assign_attrs(long_name="probability"), title)
    legend(ax)
    return ax


def legend(ax: Axes) -> None:
    # Finding the best place takes seconds on a long curve.
    crowded = any(np.size(line.get_xdata()) > 5000 for line in ax.lines)
    ax.legend(
        loc="upper right" if crowded else "best", fontsize="small", edgecolor="none", framealpha=0.5
    )


def _mark(ax: Axes, grid: np.ndarray, flags: np.ndarray, label: str, colour: str = RED) -> None:
    """A bar along the foot of the axes under the flagged points."""
    if not flags.any():
        return
    middles = grid[:-1] + np.diff(grid) / 2
    edges = np.concatenate([grid[:1], middles, grid[-1:]])
    corners, where = np.repeat(edges, 2)[1:-1], np.repeat(flags, 2)
    foot = ax.get_xaxis_transform()
    ax.fill_between(
        corners, 0, 0.025, where=where.tolist(), transform=foot, color=colour, label=label
    )
