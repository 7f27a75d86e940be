"""Functions observed on one shared grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fmodels.data.alignment import attach, in_order_of
from fmodels.data.errors import InputError, listing
from fmodels.data.grids import as_axis, sorting_order
from fmodels.data.long import pivot
from fmodels.data.names import names_a_period, names_an_axis, names_an_id
from fmodels.data.registry import storable
from fmodels.data.tables import as_numbers, as_table, factor, is_polars
from fmodels.data.types import Frame, Rows, Table
from fmodels.data.wide import Parts, split_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@storable
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """n curves, images or volumes on one grid, with a row of covariates each.

    Args:
        values: Shape (n, T), (n, rows, cols) or (n, slices, rows, cols). NaN is missing. A table
            is read as `read_curves` reads a file, and a DataArray's coordinates give its grid.
        grid: T numbers or dates, or else a vector for each axis. It is sorted if need be.
        covariates: A table or a dict of columns. Rows meet curves by label if both have labels.
        grid_label, value_label: Axis titles for plots.
        notes: Sentences on how the data were read. A fit repeats them.

    >>> curves = Curves([[1, 2, 3], [4, 5, 6]], grid=[0, 5, 10], covariates={"dose": [0, 1]})
    >>> curves[curves.covariates.dose > 0].values
    array([[4., 5., 6.]])
    """

    values: np.ndarray
    grid: Any  # a vector, or one for each axis
    covariates: pd.DataFrame
    grid_label: str
    value_label: str
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        values: ArrayLike | Frame,
        grid: ArrayLike | Sequence[ArrayLike] | None = None,
        covariates: Table | None = None,
        grid_label: str = "t",
        value_label: str = "value",
        notes: Iterable[str] = (),
    ) -> None:
        empty = covariates is None or (isinstance(covariates, dict) and not covariates)
        given = None if empty else as_table(covariates)
        array, own_grid, table, found = _split(values, grid, given)
        if array.ndim not in (2, 3, 4) or array.size == 0:
            raise InputError(
                "values must have shape (curves, points), (images, rows, cols) or (volumes, "
                f"slices, rows, cols), with at least one of each, but has shape {array.shape}."
            )
        axes = _axes(own_grid if grid is None else grid, array.shape[1:])
        for dim, axis in enumerate(axes):
            order = sorting_order(axis)
            if (np.diff(order) < 0).any():
                axes[dim], array = axis[order], array.take(order, axis=dim + 1)
        if given is not None:
            table = attach(table, given, isinstance(covariates, pd.DataFrame))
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
            notes=(*notes, *found),
        )

    @classmethod
    def from_long(cls, table: Table, curve: str | list[str], at: str, value: str) -> Self:
        """Pivot a table of one reading a row. Columns constant within curves become covariates.

        `curve` names the column, or columns, that tell curves apart.
        """
        keys = list(curve) if isinstance(curve, list | tuple) else [curve]
        values, grid, covariates, notes = pivot(as_table(table, "table"), keys, at, value)
        return cls(values, grid, covariates, at, value, notes)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The grid as one vector per dimension."""
        return self.grid if isinstance(self.grid, tuple) else (self.grid,)

    @property
    def domain(self) -> xr.DataArray:
        """Zeros labelled with the grid: the template of every function that a fit returns."""
        coords: dict[str, object]
        if len(self.axes) == 1:
            coords = {"t": ("t", self.grid, {"long_name": self.grid_label})}
        else:
            coords = dict(zip(("slice", "row", "col")[-len(self.axes) :], self.axes, strict=True))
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

    def check_flat(self, model: str) -> None:
        """Refuse volumes, on behalf of a model that takes curves and images only."""
        if len(self.axes) > 2:
            raise InputError(f"{model} takes curves and images, not volumes. Use FMM or FCAR.")

    def plot(self, by: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves with their mean, or that of each level of `by`, and return the axes."""
        from fmodels.data import plots

        groups = (
            (np.zeros(len(self), dtype=int), [""]) if by is None else factor(self.covariates, by)
        )
        if len(self.axes) > 1:
            return plots.plot_images(ax, self.values, groups)
        ax = plots.plot_curves(ax, self.grid, self.values, groups)
        ax.set(xlabel=plots.literal(self.grid_label), ylabel=plots.literal(self.value_label))
        return ax

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Rows) -> Self:
        """Select curves by mask, positions or slice. Row labels are kept."""
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            rows = in_order_of(self.covariates.index, rows)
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


def _split(values: object, grid: object, given: pd.DataFrame | None) -> Parts:
    """The numbers in a container, and whatever grid and covariates it carries."""
    if isinstance(values, pd.DataFrame) or (is_polars(values) and hasattr(values, "lazy")):
        frame = values if isinstance(values, pd.DataFrame) else as_table(values, "values")
        axis = None if grid is None else as_axis(grid)
        return split_frame(frame, axis, None if given is None else len(given))
    if not isinstance(values, xr.DataArray) or values.ndim < 2:
        array = as_numbers(values, "values")
        return Parts(array, None, pd.DataFrame(index=range(len(array) if array.ndim else 0)), [])
    first, last, notes = values.dims[0], values.dims[-1], []
    along = names_an_axis(first) or names_a_period(first)
    if along and names_an_id(last) and grid is None:
        values, first = values.transpose(last, ...), last
        notes.append(f"The dimension {last!r} tells the curves apart.")
    axes = tuple(values[dim].to_numpy() for dim in values.dims[1:])
    columns = {str(k): v.to_numpy() for k, v in values.coords.items() if v.dims == (first,)}
    labels = values.indexes.get(first, pd.RangeIndex(len(values)))
    table = pd.DataFrame(columns if given is None else {}, index=labels)
    return Parts(as_numbers(values, "values"), axes[0] if len(axes) == 1 else axes, table, notes)


def _axes(grid: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    if grid is None:
        return [np.arange(size) for size in shape]
    if len(shape) == 2 and (not hasattr(grid, "__len__") or len(grid) != 2):
        raise InputError("The grid of images must be a pair: (row positions, column positions).")
    if len(shape) == 3 and (not hasattr(grid, "__len__") or len(grid) != 3):
        raise InputError("The grid of volumes must be three vectors: slices, rows and columns.")
    axes = [as_axis(axis) for axis in ([grid] if len(shape) == 1 else grid)]
    found = tuple(map(len, axes))
    if found != shape:
        raise InputError(
            f"The grid has shape {found}, but each curve has shape {shape}. "
            "values must hold one curve a row."
        )
    return axes
