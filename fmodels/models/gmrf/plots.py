"""The figures that only a GMRF fit has."""

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from fmodels.results import plots


def hyperparameters(quantiles: dict[str, np.ndarray]) -> Figure:
    """A panel for each marginal posterior, from its quantiles at evenly spaced probabilities."""
    figure, axes = plots.panels(len(quantiles))
    for ax, (name, values) in zip(axes, quantiles.items(), strict=False):
        shares = special.ndtr(np.linspace(-2.6, 2.6, 16))
        edges = np.quantile(values, shares)
        ax.stairs(np.diff(shares) / np.diff(edges), edges, fill=True, color=plots.BLUE)
        ax.set(xlabel=name, ylabel="posterior density")
    return figure
