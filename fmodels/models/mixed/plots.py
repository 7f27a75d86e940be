"""The figures of a mixed model's variance components, and of FCAR's surfaces."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmodels.data import InputError
from fmodels.results import Effect, plots


def plot_variances(variances: dict[str, Effect], ax: Axes | None, level: float) -> Axes:
    """Each component's standard deviation along the curve, with a pointwise band."""
    domain = next(iter(variances.values())).domain
    if domain.ndim != 1:
        raise InputError("Images take a panel each: use fit.variance(name).plot().")
    ax, grid = plots.axes_or_new(ax), domain["t"].to_numpy()
    lines = []
    for index, variance in enumerate(variances.values()):
        colour = plots.COLOURS[index % len(plots.COLOURS)]
        band = variance.band(level, simultaneous=False) ** 0.5
        ax.fill_between(grid, band["lower"], band["upper"], color=colour, alpha=0.2, lw=0)
        lines += ax.plot(grid, variance.mean**0.5, color=colour)
    ax.set_ylim(bottom=0)
    plots.label_axes(ax, domain, "Sources of variation", "standard deviation")
    ax.legend(lines, map(plots.literal, variances), fontsize="small", edgecolor="none")
    return ax


def plot_surfaces(surfaces: xr.Dataset) -> Figure:
    """The precisions are scaled by the diagonal, which would otherwise hide all else."""
    figure, (*others, last) = plots.panels(3)
    sizes = np.sqrt(np.diag(surfaces["precision"]))
    scale = np.maximum(np.outer(sizes, sizes), np.finfo(float).tiny)
    titles = {"precision": "Within an area", "coupling": "Between neighbours"}
    for ax, (name, title) in zip(others, titles.items(), strict=True):
        scaled = (surfaces[name] / scale).assign_attrs(long_name=f"scaled {name}")
        plots.plot_field(ax, scaled, title, cmap="RdBu_r", vmin=-1, vmax=1)
    plots.plot_field(last, surfaces["rho"], "rho(t, t')", cmap="viridis", vmin=0, vmax=1)
    return figure
