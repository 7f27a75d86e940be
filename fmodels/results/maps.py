"""Plots of functions on areas, on scattered places and on the globe."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from fmodels.data.errors import InputError, listing
from fmodels.data.ids import match
from fmodels.data.tables import column

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_CROWD = 400  # places, past which they are drawn as a surface and not as dots
_OUTLINE = {"colors": "black", "linewidths": 0.8}


def draw_map(
    ax: Axes,
    values: xr.DataArray,
    flags: ArrayLike | None,
    shapes: "GeoDataFrame | None" = None,
    ids: str | None = None,
    **style: Any,
) -> ScalarMappable:
    """Draw a function of `area` or `location`, outline the flagged points, and return the colours.

    Args:
        shapes: A GeoDataFrame of the areas. Without it they are ranked along an axis.
        ids: Its column of area ids. By default, the row labels or the column that holds them.
    """
    flags = np.zeros(values.size, bool) if flags is None else np.ravel(flags)
    if "area" in values.dims and shapes is None:
        return _ranked(ax, values, flags, style)
    if "area" in values.dims:
        return _areas(ax, values, flags, shapes, ids, style)
    if "lon" in values.coords:
        return _globe(ax, values, flags, style)
    ax.set(xlabel=values["x"].attrs["long_name"], ylabel=values["y"].attrs["long_name"])
    ax.set_aspect("equal")
    return _places(ax, values["x"].to_numpy(), values["y"].to_numpy(), values, flags, style)


def hammer(lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Hammer's equal-area projection of longitudes from -180 to 180, onto an ellipse 4 by 2."""
    half, north = np.radians(lon) / 2, np.radians(lat)
    depth = np.sqrt(1 + np.cos(north) * np.cos(half))
    return 2 * np.cos(north) * np.sin(half) / depth, np.sin(north) / depth


def _globe(ax: Axes, values: xr.DataArray, flags: np.ndarray, style: dict) -> ScalarMappable:
    lon, lat = values["lon"].to_numpy(), values["lat"].to_numpy()
    lon = np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon)
    colours = _places(ax, *hammer(lon, lat), values, flags, style)
    along = np.linspace(-1, 1, 61)
    for meridian in range(-180, 181, 60):
        ax.plot(*hammer(meridian, 90 * along), color="0.35", linewidth=0.3)
    for parallel in range(-60, 61, 30):
        ax.plot(*hammer(180 * along, parallel), color="0.35", linewidth=0.3)
        side = "N" if parallel > 0 else "S" if parallel < 0 else ""
        x, y = hammer(-180, parallel)
        text = f"{abs(parallel)}\N{DEGREE SIGN}{side}"
        ax.text(1.03 * float(x), 1.06 * float(y), text, ha="right", va="center", size="x-small")
    ax.set_aspect("equal")
    ax.set_axis_off()
    return colours


def _places(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: xr.DataArray, flags: np.ndarray, style: dict
) -> ScalarMappable:
    if len(x) < _CROWD or np.linalg.matrix_rank(np.cov(x, y)) < 2:
        edges = np.where(flags, "black", "0.8")
        return ax.scatter(x, y, c=values, edgecolors=edges.tolist(), linewidths=0.8, **style)
    mesh = Triangulation(x, y)
    # Long triangles span gaps in the data, where nothing was estimated.
    corners = (x + 1j * y)[mesh.triangles]
    longest = np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=1)
    mesh.set_mask(longest > max(8 * np.median(longest), np.ptp(x) / 20))
    if 0 < flags.sum() < len(flags):
        ax.tricontour(mesh, 1.0 * flags, [0.5], **_OUTLINE)
    return ax.tripcolor(mesh, values, shading="gouraud", rasterized=True, **style)


def _areas(
    ax: Axes,
    values: xr.DataArray,
    flags: np.ndarray,
    shapes: "GeoDataFrame",
    ids: str | None,
    style: dict,
) -> ScalarMappable:
    if not hasattr(shapes, "geometry"):
        raise InputError(f"shapes must be a GeoDataFrame, not {type(shapes).__name__}.")
    areas = pd.Index(values["area"].to_numpy())
    if ids is None:
        others = shapes.select_dtypes(exclude="geometry")
        candidates = [shapes.index, *(labels for _, labels in others.items())]
    else:
        candidates = [column(shapes, ids)]
    found = max((match(labels, areas) for labels in candidates), key=_n_distinct)
    if (found < 0).all():
        raise InputError(
            f"No id in shapes is an area of the fit, such as {listing(areas[:3])}. "
            "Name the column of ids in ids=."
        )
    drawn, found = shapes.geometry[found >= 0], found[found >= 0]
    scale = ax.scatter([], [], c=[], **_with_limits(style, values))
    drawn.plot(ax=ax, color=scale.to_rgba(values.to_numpy()[found]), edgecolor="white", lw=0.2)
    if flags[found].any():
        drawn[flags[found]].boundary.plot(ax=ax, color="black", linewidth=0.7)
    ax.set_axis_off()
    return scale


def _ranked(ax: Axes, values: xr.DataArray, flags: np.ndarray, style: dict) -> ScalarMappable:
    order = np.argsort(values.to_numpy())
    ranked, edges = values.to_numpy()[order], np.where(flags[order], "black", "0.8").tolist()
    if len(order) <= 30:
        ax.set_xticks(range(len(order)), values["area"].to_numpy()[order], rotation=90)
    ax.set_xlabel("areas by rank (pass shapes= for a map)")
    return ax.scatter(range(len(order)), ranked, c=ranked, edgecolors=edges, lw=0.5, **style)


def _n_distinct(found: np.ndarray) -> int:
    return len(np.unique(found[found >= 0]))


def _with_limits(style: dict, values: xr.DataArray) -> dict:
    if "norm" in style:
        return style
    return {"vmin": float(values.min()), "vmax": float(values.max())} | style
