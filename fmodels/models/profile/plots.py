"""The figures of a ProfileFCAR fit."""

from typing import Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fmodels.models.profile.prepare.options import Options
from fmodels.results import Effect, figures, plots


class Estimates(Protocol):
    """What the figures show of a fit."""

    @property
    def model(self) -> Options: ...
    @property
    def terms(self) -> list[str]: ...
    @property
    def rho(self) -> float: ...
    @property
    def on_boundary(self) -> bool: ...
    @property
    def covariance(self) -> xr.DataArray: ...
    @property
    def naive_covariance(self) -> xr.DataArray: ...
    def effect(self, name: str) -> Effect: ...
    def interval(self, level: float) -> tuple[float, float]: ...
    def log_likelihood(self, rho: np.ndarray) -> np.ndarray: ...


def overview(fit: Estimates, level: float, **options: object) -> Figure:
    figure, axes = plots.panels(4 + len(fit.terms))
    modelled, naive = fit.covariance, fit.naive_covariance
    shared = plots.colour_scale([modelled, naive])
    shared = {
        "vmin": min(modelled.min(), naive.min()),
        "vmax": max(modelled.max(), naive.max()),
    } | shared
    plots.plot_field(axes[0], modelled, "Covariance, given the neighbours", **shared)
    plots.plot_field(axes[1], naive, "Naive covariance", **shared)
    plots.plot_field(axes[2], naive.copy(data=naive - modelled), "Naive less modelled")
    profile(fit, axes[3], level)
    effects = [fit.effect(name) for name in fit.terms]
    return figures.fill_panels(figure, axes[4:], effects, level, **options)


def profile(fit: Estimates, ax: Axes | None, level: float) -> Axes:
    ax = plots.axes_or_new(ax)
    grid = np.linspace(*fit.interval(1 - 1e-5), 200)
    ax.plot(grid, fit.log_likelihood(grid), color=plots.BLUE)
    ax.axvspan(
        *fit.interval(level), color=plots.BLUE, alpha=0.15, lw=0, label=f"{100 * level:g}% interval"
    )
    label = f"estimate {fit.rho:.4g}" + ", on the boundary" * fit.on_boundary
    ax.axvline(fit.rho, color=plots.RED, linewidth=1, label=label)
    ax.set(xlabel="rho" if fit.model.weights == "row" else "eta", ylabel="log likelihood")
    ax.set_title("Profile likelihood", fontsize="medium")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.ticklabel_format(axis="x", useOffset=False)
    plots.legend(ax)
    return ax
