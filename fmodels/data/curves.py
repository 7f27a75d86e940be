"""Functions observed on one shared grid."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data.errors import InputError, listing
from fmodels.data.grids import as_axis, sorting_order
from fmodels.data.registry import storable
from fmodels.data.tables import as_numbers, as_table, column, is_polars


@storable
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """n curves or images on one grid, with a row of covariates each.

    Args:
        values: Shape (n, T), or (n, rows, cols) for images. NaN is missing. A table's numeric
            headers, or a DataArray's coordinates, give the grid when `grid` does not.
        grid: T numbers or dates, or a pair of vectors for images. It is sorted if need be.
        covariates: A table or a dict of columns, in the order of the curves.
        grid_label, value_label: Axis titles for plots.

    >>> curves = Curves([[1, 2, 3], [4, 5, 6]], grid=[0, 5, 10], covariates={"dose": [0, 1]})
    >>> curves[curves.covariates.dose > 0].values
    array([[4., 5., 6.]])
    """

    values: np.ndarray
    grid: Any
    covariates: pd.DataFrame
    grid_label: str
    value_label: str

    def __init__(
        self,
        values: Any,
        grid: Any = None,
        covariates: Any = None,
        grid_label: str = "t",
        value_label: str = "value",
    ) -> None:
        array = as_numbers(values, "values")
        if array.ndim not in (2, 3) or array.size == 0:
            raise InputError(
                "values must have shape (curves, points) or (images, rows, cols), with at least "
                f"one of each, but has shape {array.shape}."
            )
        axes = _axes(_own_grid(values) if grid is None else grid, array.shape[1:])
        for dim, axis in enumerate(axes):
            order = sorting_order(axis)
            if (np.diff(order) < 0).any():
                axes[dim], array = axis[order], array.take(order, axis=dim + 1)
        table = _covariates(values, covariates, len(array))
        infinite = np.isinf(array).reshape(len(array), -1).any(axis=1)
        if infinite.any():
            raise InputError(
                f"The curves in rows {listing(table.index[infinite])} hold infinite values. "
                "Correct them, or mark them as missing with NaN."
            )
        vars(self).update(
            values=array,
            grid=axes[0] if len(axes) == 1 else tuple(axes),
            covariates=table,
            grid_label=grid_label,
            value_label=value_label,
        )

    @classmethod
    def from_long(cls, table: Any, curve: str | list[str], at: str, value: str) -> Self:
        """Pivot a table of one reading a row. Columns constant within curves become covariates.

        `curve` names the column, or columns, that tell curves apart.
        """
        table = as_table(table, "table")
        keys = [curve] if isinstance(curve, str) else list(curve)
        rows = table.groupby([column(table, key) for key in keys], sort=False).ngroup().to_numpy()
        grid, points = np.unique(as_axis(column(table, at), at), return_inverse=True)
        repeated = pd.Index(rows * len(grid) + points).duplicated()
        if repeated.any():
            raise InputError(
                f"Rows {listing(table.index[repeated])} repeat a reading of the same curve at the "
                f"same {at!r}. Average them, or name more columns in curve=."
            )
        values = np.full((rows.max(initial=-1) + 1, len(grid)), np.nan)
        values[rows, points] = as_numbers(column(table, value, allow_missing=True), value)
        others = table.drop(columns=[at, value]).groupby(rows)
        covariates = others.first().loc[:, (others.nunique() <= 1).all()]
        return cls(values, grid, covariates, grid_label=at, value_label=value)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The grid as one vector per dimension."""
        return self.grid if isinstance(self.grid, tuple) else (self.grid,)

    @property
    def domain(self) -> xr.DataArray:
        """Zeros labelled with the grid: the template of every function that a fit returns."""
        coords: dict[str, Any]
        if len(self.axes) == 1:
            coords = {"t": ("t", self.grid, {"long_name": self.grid_label})}
        else:
            coords = dict(zip(("row", "col"), self.axes, strict=True))
        zeros = np.zeros(self.values.shape[1:])
        return xr.DataArray(zeros, coords, list(coords), attrs={"long_name": self.value_label})

    @property
    def complete(self) -> np.ndarray:
        """True for each curve without gaps."""
        return ~np.isnan(self.values).reshape(len(self), -1).any(axis=1)

    @property
    def observed(self) -> np.ndarray:
        """True for each curve that has any value."""
        return ~np.isnan(self.values).reshape(len(self), -1).all(axis=1)

    def check_points_observed(self) -> None:
        """Refuse grid points at which every curve is missing."""
        if len(places := np.argwhere(np.isnan(self.values).all(axis=0))):
            points = [
                " ".join(str(a[i]) for a, i in zip(self.axes, at, strict=True)) for at in places
            ]
            raise InputError(f"No curve has a value at the points {listing(points)}. Drop them.")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Self:
        """Select curves by mask, positions or slice. Row labels are kept."""
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            rows = _in_order_of(self.covariates.index, rows)
        try:
            chosen = np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)]
        except IndexError as error:
            kind = IndexError if isinstance(rows, int) else InputError
            raise kind(f"Cannot select from {len(self)} curves: {error}") from None
        chosen = np.atleast_1d(chosen)
        return replace(self, values=self.values[chosen], covariates=self.covariates.iloc[chosen])

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.values.shape[1:]))
        return (
            f"Curves({len(self)} of {shape} points, {np.isnan(self.values).sum()} missing values, "
            f"covariates: {listing(self.covariates.columns)})"
        )


def _own_grid(values: Any) -> Any:
    """The grid that a labelled container carries, if any."""
    if isinstance(values, xr.DataArray):
        axes = [values[dim].to_numpy() for dim in values.dims[1:]]
        return axes[0] if len(axes) == 1 else axes
    if isinstance(values, pd.DataFrame) or is_polars(values):
        try:
            return as_axis(values.columns)
        except InputError:
            return None
    return None


def _axes(grid: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    if grid is None:
        return [np.arange(size) for size in shape]
    if len(shape) == 2 and (not hasattr(grid, "__len__") or len(grid) != 2):
        raise InputError("The grid of images must be a pair: (row positions, column positions).")
    axes = [as_axis(axis) for axis in ([grid] if len(shape) == 1 else grid)]
    found = tuple(map(len, axes))
    if found != shape:
        raise InputError(
            f"The grid has shape {found}, but each curve has shape {shape}. "
            "values must hold one curve a row."
        )
    return axes


def _covariates(values: Any, covariates: Any, n: int) -> pd.DataFrame:
    labels = values.index if isinstance(values, pd.DataFrame) else None
    if isinstance(values, xr.DataArray):
        first = values.dims[0]
        labels = values.indexes.get(first)
        if covariates is None:
            covariates = {k: v.to_numpy() for k, v in values.coords.items() if v.dims == (first,)}
    if covariates is None or (isinstance(covariates, dict) and not covariates):
        return pd.DataFrame(index=pd.RangeIndex(n) if labels is None else labels)
    table = as_table(covariates)
    if len(table) != n:
        raise InputError(f"There are {n} curves but {len(table)} rows of covariates.")
    if labels is None or labels.equals(pd.RangeIndex(n)):
        return table
    if table.index.equals(pd.RangeIndex(n)) and not isinstance(covariates, pd.DataFrame):
        return table.set_axis(labels)
    if table.index.equals(pd.RangeIndex(n)) and not labels.isin(table.index).all():
        return table.set_axis(labels)
    return _in_order_of(labels, table)


def _in_order_of(labels: pd.Index, table: Any) -> Any:
    """Reorder a pandas object that has the same row labels in another order."""
    same = len(labels) == len(table) and labels.is_unique and labels.isin(table.index).all()
    return table.loc[labels] if same else table
