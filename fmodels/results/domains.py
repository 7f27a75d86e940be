"""Work with a domain: the labelled array of zeros that says where a function is defined.

A curve has the dimension `t`, an image `row` and `col`, and a volume `slice` as well. Areas have
`area`, and scattered places `location`, with their positions as further coordinates.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from fmodels.data.errors import InputError
from fmodels.data.grids import quadrature_weights
from fmodels.likelihood.arrays import blocks as blocks

# A region: everywhere, (low, high), such a pair for each axis, or a mask.
Over: TypeAlias = slice | Sequence[object] | np.ndarray | xr.DataArray | None

_ORDERED = ("t", "slice", "row", "col")


def on(domain: xr.DataArray, values: ArrayLike, name: str | None = None) -> xr.DataArray:
    """Label one value for each point."""
    return domain.copy(deep=False, data=np.reshape(values, domain.shape)).rename(name)


def stacked_on(
    domain: xr.DataArray, values: np.ndarray, **leading: Sequence[object] | pd.Index | np.ndarray
) -> xr.DataArray:
    """Label an array of functions. `leading` gives the labels of each axis before the domain's."""
    values = values.reshape(*map(len, leading.values()), *domain.shape)
    array = xr.DataArray(values, domain.coords, (*leading, *domain.dims), attrs=domain.attrs)
    return array.assign_coords({dim: np.asarray(labels) for dim, labels in leading.items()})


def on_square(
    domain: xr.DataArray,
    matrix: np.ndarray,
    points: np.ndarray | slice = slice(None),
    name: str = "covariance",
) -> xr.DataArray:
    """Label a matrix between some of the points. An image's are numbered row by row."""
    grid, label = np.arange(domain.size), "pixel"
    if domain.ndim == 1:
        axis = domain[domain.dims[0]]
        grid, label = axis.to_numpy(), axis.attrs.get("long_name", str(axis.name))
    coords = {dim: (dim, grid[points], {"long_name": label}) for dim in ("row", "col")}
    return xr.DataArray(matrix, coords, list(coords), attrs={"long_name": name})


def is_ordered(domain: xr.DataArray) -> bool:
    """Whether the domain is a line, an image or a volume, where successive points touch."""
    return domain.ndim > 0 and all(dim in _ORDERED for dim in domain.dims)


def check_same(first: xr.DataArray, second: xr.DataArray) -> None:
    if first.dims != second.dims or not first.coords.equals(second.coords):
        raise InputError("The two functions are on different grids, so they cannot be combined.")


def weights(domain: xr.DataArray) -> np.ndarray:
    """The length or area that each point stands for. A `weight` coordinate overrides the grid's."""
    if "weight" in domain.coords:
        return domain["weight"].broadcast_like(domain).to_numpy()
    cells = np.ones(())
    for dim in domain.dims:
        axis = domain[dim].to_numpy()
        lengths = quadrature_weights(axis) if dim in _ORDERED else np.ones(len(axis))
        cells = np.multiply.outer(cells, lengths)
    return cells


def region_mask(domain: xr.DataArray, over: Over) -> np.ndarray:
    """A region as a mask: from None (everywhere), (low, high), such a pair an axis, or a mask."""
    if over is None:
        return np.ones(domain.shape, dtype=bool)
    if isinstance(over, slice):
        over = (over.start, over.stop)
    try:
        mask = np.asarray(over)
        if mask.dtype != bool:
            mask = np.ones((), dtype=bool)
            ends = np.array([over] if domain.ndim == 1 else over, dtype=object)
            for dim, (low, high) in zip(domain.dims, ends, strict=True):
                inside = np.zeros(domain.sizes[dim], dtype=bool)
                inside[domain.indexes[dim].slice_indexer(low, high)] = True
                mask = np.logical_and.outer(mask, inside)
    except (KeyError, TypeError, ValueError):
        mask = np.ones(0, dtype=bool)
    if mask.shape != domain.shape:
        raise InputError(
            f"over= takes (low, high) for each axis, or a mask of shape {domain.shape}; got {over}."
        )
    if not mask.any():
        raise InputError(f"No grid point lies in the region {over}.")
    return mask


def region_table(
    flags: xr.DataArray, strength: xr.DataArray | None = None, /, **summaries: xr.DataArray
) -> pd.DataFrame:
    """A row for each connected run of equal, non-zero flags, with each summary's mean over it.

    With a `strength`, each run has its `peak`, where that is greatest, and the summaries there.
    """
    codes = flags.to_numpy().astype(int)
    labels = np.cumsum(codes != 0).reshape(codes.shape) * (codes != 0)
    if is_ordered(flags):
        (above, count), (below, _) = ndimage.label(codes > 0), ndimage.label(codes < 0)
        labels = above + (below + count) * (below > 0)
    arrays = xr.Dataset(summaries if strength is None else summaries | {"strength": strength})
    arrays = arrays.assign(region=on(flags, labels))
    points = (arrays if flags.ndim else arrays.expand_dims("point")).to_dataframe().reset_index()
    regions = points[points["region"] > 0].groupby("region", sort=False)
    table: dict[str, pd.Series] = {}
    for dim in flags.dims:
        if is_ordered(flags):
            prefix = "" if flags.ndim == 1 else f"{dim}_"
            table |= {f"{prefix}start": regions[dim].min(), f"{prefix}end": regions[dim].max()}
        else:
            table[str(dim)] = regions[dim].first()
    table["points"] = regions.size()
    if strength is None:
        table |= {name: regions[name].mean() for name in summaries}
    else:
        tops = (run[run == run.max()] for _, run in regions["strength"])
        middles = [top.index[len(top) // 2] for top in tops]  # of a run of equal strengths
        peaks = points.loc[middles].set_index("region")
        for dim in flags.dims if is_ordered(flags) else ():
            table["peak" if flags.ndim == 1 else f"{dim}_peak"] = peaks[dim]
        table |= {name: peaks[name] for name in summaries}
    return pd.DataFrame(table).reset_index(drop=True)


def spoken(point: object) -> str:
    """A grid point, as a sentence would give it."""
    if isinstance(point, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(point)).removesuffix(" 00:00:00")
    return f"{point:.6g}" if isinstance(point, float | np.floating) else str(point)
