"""Show which regions of a curve or image spoke for which class."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fmodels.results import plots


def plot_discriminant(discriminant: xr.DataArray, ax: Axes | None) -> Axes:
    """One curve's discriminant or explanation. Red speaks for its `target`, and blue against."""
    target, against = (discriminant[name].item() for name in ("target", "against"))
    total = f"{discriminant.attrs['long_name']} {float(discriminant.sum()):.1f}"
    title = f"{target} against {against}: {total}"
    if discriminant.ndim == 2:
        reach = float(np.abs(discriminant).max()) or 1.0
        field = discriminant.assign_attrs(long_name=f"evidence for {target}")
        return plots.plot_field(ax, field, title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax, grid, values = plots.axes_or_new(ax), discriminant["t"].to_numpy(), discriminant.to_numpy()
    for name, colour, side in ((target, plots.RED, np.maximum), (against, plots.BLUE, np.minimum)):
        label = plots.literal(f"for {name}")
        ax.fill_between(grid, side(values, 0), color=colour, linewidth=0.5, label=label)
    ax.axhline(0, color="0.4", linewidth=0.7)
    plots.label_axes(ax, discriminant, title)
    plots.legend(ax)
    return ax
