"""Grids: the points at which curves are observed."""

import numpy as np
import pandas as pd

from fmodels.data import times
from fmodels.data.cells import as_text
from fmodels.data.errors import InputError, listing
from fmodels.data.tables import as_numbers


def as_axis(points: object, name: str = "grid") -> np.ndarray:
    """Finite numbers or dates, as a vector. Durations and times of day become hours."""
    if isinstance(getattr(points, "dtype", None), pd.PeriodDtype):
        points = pd.PeriodIndex(points)
    if isinstance(points, pd.PeriodIndex):
        points = points.to_timestamp()
    axis = np.array(points)
    if axis.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has shape {axis.shape}.")
    if axis.dtype.kind == "M" or pd.api.types.infer_dtype(axis) in ("date", "datetime"):
        axis = pd.to_datetime(axis, utc=True).tz_localize(None).to_numpy("datetime64[us]")
    elif axis.dtype.kind == "m" or pd.api.types.infer_dtype(axis) == "timedelta":
        axis = (pd.to_timedelta(axis) / pd.Timedelta(hours=1)).to_numpy()
    elif axis.dtype.kind in "iu":
        axis = axis.astype(np.int64)
    else:
        axis = _from_text(axis, name) if axis.dtype.kind in "OU" else as_numbers(axis, name)
    if not np.isfinite(axis).all():
        places = listing(np.flatnonzero(~np.isfinite(axis)))
        raise InputError(f"{name} is missing or infinite at positions {places}.")
    return axis


def _from_text(axis: np.ndarray, name: str) -> np.ndarray:
    texts = as_text(axis)
    distinct = pd.unique(texts)
    if len(texts) and all(map(times.is_clock, distinct)):
        return times.to_hours(texts)
    if len(texts) and all(map(times.is_date, distinct)):
        try:
            return times.to_dates(texts, name, None)
        except InputError as error:
            cause = str(error).partition(" Pass ")[0]
            raise InputError(f"{cause} Convert them with pandas.to_datetime.") from None
    return as_numbers(axis, name)


def sorting_order(axis: np.ndarray) -> np.ndarray:
    """The order that sorts a grid, refused if a point repeats."""
    points, order, counts = np.unique(axis, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"The grid repeats the points {listing(points[counts > 1])}. "
            "Average or drop the repeated readings."
        )
    return order


def positions(axis: np.ndarray) -> np.ndarray:
    """A grid as floats. Dates become days since 1970."""
    if axis.dtype.kind == "M":
        return (axis - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return axis.astype(float)


def is_even(axis: np.ndarray, tolerance: float = 0.15) -> bool:
    """Whether the steps are equal, give or take rounding and the lengths of months."""
    steps = np.diff(positions(axis))
    return steps.size < 2 or bool(np.ptp(steps) <= tolerance * steps.mean())


def quadrature_weights(axis: np.ndarray) -> np.ndarray:
    """The length of the cell around each point, so that an even grid has equal weights.

    >>> quadrature_weights(np.array([0, 1, 3]))
    array([1. , 1.5, 2. ])
    """
    return np.gradient(positions(axis)) if axis.size > 1 else np.ones(1)
