"""Figures with a panel for each of several effects."""

from typing import Any, cast

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmodels.results.effect import Effect
from fmodels.results.plots import COLOURS, axes_or_new, label_axes, literal, panels


def plot_effects(effects: list[Effect], level: float = 0.95, **options: Any) -> Figure:
    """A panel for each effect, under one legend."""
    figure, axes = panels(len(effects))
    return fill_panels(figure, axes, effects, level, **options)


def overlay(effects: list[Effect], level: float, **options: Any) -> Figure:
    """Curves in one panel, each with its simultaneous band. An `ax` may be among the options."""
    ax, lines, grid = axes_or_new(options.pop("ax", None)), [], effects[0].domain["t"].to_numpy()
    for index, effect in enumerate(effects):
        band, colour = effect.band(level), COLOURS[index % len(COLOURS)]
        ax.fill_between(grid, band["lower"], band["upper"], color=colour, alpha=0.18, lw=0)
        dashes = ("-", "--", ":")[index // len(COLOURS) % 3]
        lines += ax.plot(grid, effect.mean, **{"color": colour, "linestyle": dashes, **options})
    label_axes(ax, effects[0].domain, f"Means, with joint {100 * level:g}% bands")
    names = [literal(effect.name) for effect in effects]
    ax.legend(lines, names, fontsize="small", edgecolor="none", framealpha=0.5)
    return cast(Figure, ax.figure)


def fill_panels(
    figure: Figure, axes: list[Axes], effects: list[Effect], level: float, **options: Any
) -> Figure:
    entries: dict[str, Artist] = {}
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
