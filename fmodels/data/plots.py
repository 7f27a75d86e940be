"""The style that every figure shares, and the figure of the data themselves."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmodels.data.errors import InputError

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


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def plot_curves(
    ax: Axes | None, grid: np.ndarray, values: np.ndarray, groups: tuple[np.ndarray, list[str]]
) -> Axes:
    """Up to 200 thin curves, and each group's mean in bold."""
    ax, (codes, levels), means = axes_or_new(ax), groups, []
    shown = np.unique(np.linspace(0, len(values) - 1, 200).astype(int))
    colours = (
        COLOURS
        if len(levels) <= len(COLOURS)
        else plt.get_cmap("turbo")(np.linspace(0, 1, len(levels)))
    )
    alpha = float(np.clip(15 / len(shown), 0.12, 0.6))
    for code, mean in pd.DataFrame(values).groupby(codes).mean().iterrows():
        own = values[shown[codes[shown] == code]]
        ax.plot(grid, own.T, color=colours[code], linewidth=0.6, alpha=alpha)
        means += ax.plot(grid, mean, color=colours[code], linewidth=1.8, zorder=3)
    if 1 < len(levels) <= 12:
        ax.legend(means, map(literal, levels), fontsize="small", edgecolor="none", framealpha=0.5)
    return ax


def plot_images(ax: Axes | None, images: np.ndarray, groups: tuple[np.ndarray, list[str]]) -> Axes:
    """Each group's mean image, side by side on one colour scale. Of volumes, the middle slice."""
    codes, levels = groups
    images = images[:, images.shape[1] // 2] if images.ndim == 4 else images
    if len(levels) > 24:
        raise InputError(f"{len(levels)} mean images are too many to show. Select some groups.")
    ax, (_, rows, cols) = axes_or_new(ax), images.shape
    means = pd.DataFrame(images.reshape(len(images), -1)).groupby(codes).mean().to_numpy()
    strip = np.pad(means.reshape(-1, rows, cols), [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    ax.figure.colorbar(ax.imshow(np.hstack(list(strip))[:, :-1]), ax=ax, label="mean", shrink=0.6)
    ax.set_xticks((cols + 1) * np.arange(len(levels)) + (cols - 1) / 2, map(literal, levels))
    ax.set_yticks([])
    return ax
