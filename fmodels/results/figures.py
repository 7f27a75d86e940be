"""Figures with a panel for each of several effects."""

from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmodels.results.effect import Effect
from fmodels.results.plots import panels


def plot_effects(effects: list[Effect], level: float = 0.95, **options: Any) -> Figure:
    """A panel for each effect, under one legend."""
    figure, axes = panels(len(effects))
    return fill_panels(figure, axes, effects, level, **options)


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
