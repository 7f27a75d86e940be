"""The figure of a mixed model's variance components."""

from matplotlib.axes import Axes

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
