"""Split a wide table, from a file or a DataFrame, into values, a grid and covariates."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.data import layout
from fmodels.data.cells import as_text, to_column, to_numbers
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.grids import as_axis
from fmodels.data.headers import NoGrid, find_grid
from fmodels.data.names import is_unnamed, names_a_period, names_an_axis, names_an_id
from fmodels.data.tables import as_numbers

_CODES = (-99.0, -999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)
_NAME = "The table"


class Parts(NamedTuple):
    """A row of `values` and of `covariates` for each curve. Without a grid, points are counted."""

    values: np.ndarray
    grid: np.ndarray | tuple[np.ndarray, ...] | None
    covariates: pd.DataFrame
    notes: list[str]


def split_cells(
    cells: np.ndarray,
    name: str,
    lines: Sequence[int],
    decimal: str = ".",
    *,
    curves_in: str | None = None,
    header: bool | None = None,
    prefix: str | None = None,
    dayfirst: bool | None = None,
) -> Parts:
    """The parts of a rectangle of text. `lines` numbers its rows, for messages."""
    if prefix is not None and header is None and curves_in is None:
        header, curves_in = True, "rows"
    header, grid_column = layout.decide(cells, name, decimal, curves_in, header)
    where = np.broadcast_to(np.array(lines)[:, None], cells.shape)
    notes = [] if header else [f"{name} has no header."]
    if grid_column is not None:
        notes.append(f"{name} has one curve a column, and the grid in column {grid_column + 1}.")
        cells, where = cells[:, grid_column:].T.copy(), where[:, grid_column:].T
        if header:
            cells[0, 0] = "id"
    if header or grid_column is not None:
        headers, cells, where = cells[0], cells[1:], where[1:]
        grid = find_grid(headers, name, decimal, prefix, dayfirst)
        if not len(cells):
            raise InputError(f"{name} has a header but no curves.")
        places = grid.places
    else:
        grid, headers = None, np.full(cells.shape[1], "", dtype=object)
        labels = layout.leading_labels(*to_numbers(cells[: layout.SAMPLE], decimal))
        places = np.arange(labels, len(headers))
        notes.append("Each row is a curve, and its points are counted from 0.")
        if labels:
            warn(f"{name} has no header, and its first {labels} columns were read as covariates.")
    others = np.setdiff1d(np.arange(len(headers)), places)
    values = checked_numbers(cells[:, places], headers[places], where[:, places], name, decimal)
    covariates = to_table(cells, headers, others, name, decimal)
    if grid is not None:
        notes += layout.describe(headers, grid, _numeric(covariates, others), name)
    if (empty := np.isnan(values).all(axis=1)).any():
        which = "in columns" if grid_column is not None else "on lines"
        found = (
            np.flatnonzero(empty) + grid_column + 2 if grid_column is not None else where[empty, 0]
        )
        warn(f"{name}: the curves {which} {listing(found)} have no values.")
    return Parts(values, None if grid is None else grid.points, covariates, notes)


def split_frame(frame: pd.DataFrame, grid: np.ndarray | None, n_rows: int | None) -> Parts:
    """The parts of a DataFrame. A `grid`, or covariates of `n_rows`, may settle its layout."""
    columns = frame.columns.get_level_values(-1)
    headers, bare = as_text(columns), frame.iloc[:, :0]
    if grid is not None and len(grid) == len(headers):
        return Parts(as_numbers(frame, "values")[:, _order(headers, grid)], grid, bare, [])
    if not frame.size:
        return Parts(as_numbers(frame, "values"), grid, bare, [])
    if n_rows != len(frame) and (turned := _in_columns(frame, headers)) is not None:
        return turned if grid is None else turned._replace(grid=grid)
    if columns.dtype.kind in "iufmM" or isinstance(columns, pd.PeriodIndex):
        return Parts(
            as_numbers(frame, "values"), as_axis(columns) if grid is None else grid, bare, []
        )
    try:
        found = find_grid(headers, _NAME)
    except InputError as error:
        return _by_position(frame, headers, grid, error)
    others = np.setdiff1d(np.arange(len(headers)), found.places)
    covariates = frame.iloc[:, others].set_axis(_names(headers, others, _NAME), axis=1)
    numeric = _numeric(covariates, others)
    if len(found.places) < min(3, len(numeric) + 1) and len(numeric) == len(others):
        return _by_position(frame, headers, grid, NoGrid("few headers are numbered"))
    notes = layout.describe(headers, found, [], _NAME)
    if doubtful := [h for h in headers[numeric] if not names_an_id(h) and not is_unnamed(h)]:
        warn(
            f"The columns {listing(doubtful)} are not headed by grid points, so they were taken "
            "as covariates. If they belong to the curves, pass a grid= for all the columns."
        )
    values = as_numbers(frame.iloc[:, found.places], "values")
    return Parts(values, found.points if grid is None else grid, covariates, notes)


def to_table(
    body: np.ndarray,
    headers: np.ndarray,
    places: np.ndarray,
    name: str,
    decimal: str,
    keys: Collection[str] = (),
) -> pd.DataFrame:
    """Some columns of text as a typed table. `keys` are known to hold ids."""
    totals = ("total", "totals", "grand total", "sum", "mean", "average", "sd", "median")
    for text in body[max(1, len(body) - 3) :, places[:1]].ravel():
        if text.lower().rstrip(":") in totals:
            warn(f"{name} ends with a row named {text!r}. If that is a summary, remove it.")
    columns = {
        title: to_column(body[:, place], decimal, title, title in keys)
        for place, title in zip(places, _names(headers, places, name), strict=True)
    }
    return pd.DataFrame(columns, index=range(len(body)))


def checked_numbers(
    cells: np.ndarray, headers: np.ndarray, lines: np.ndarray, name: str, decimal: str
) -> np.ndarray:
    """Readings as floats, refused with the line and the header of the first that is no number."""
    values, unread = to_numbers(cells, decimal)
    if unread.any():
        row, place = np.argwhere(unread)[0]
        raise InputError(
            f"{name}, line {lines[row, place]}, under {headers[place]!r}: "
            f"{cells[row, place]!r} is not a number (with decimal={decimal!r}). "
            "Correct it, or leave the cell empty if the value is missing."
        )
    coded = np.isin(values, _CODES)
    for code in np.unique(values[coded]):
        if abs(code) > 2 * np.nanmax(values[~coded] * np.sign(code), initial=0):
            warn(f"{name} holds {code:g}, read as a number. If it marks a gap, empty those cells.")
    return values


def _names(headers: np.ndarray, places: np.ndarray, name: str) -> pd.Index:
    names = pd.Index([headers[place] or f"column_{place + 1}" for place in places], dtype=str)
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()])
        raise InputError(f"{name} repeats the columns {repeated}. Rename them.")
    return names


def _numeric(covariates: pd.DataFrame, places: np.ndarray) -> list[int]:
    kinds = zip(places, covariates.dtypes, strict=True)
    return [place for place, kind in kinds if pd.api.types.is_numeric_dtype(kind)]


def _text(frame: pd.DataFrame, headers: np.ndarray) -> np.ndarray:
    body = as_text(frame.astype(object).to_numpy().ravel()).reshape(frame.shape)
    return np.vstack([headers, body])


def _in_columns(frame: pd.DataFrame, headers: np.ndarray) -> Parts | None:
    """The parts of a table with one curve a column, if the evidence says that it is one."""
    title = frame.index.name or ("date" if frame.index.dtype.kind == "M" else "")
    if frame.index.nlevels == 1 and (names_an_axis(title) or names_a_period(title)):
        index = frame.index.to_timestamp() if hasattr(frame.index, "asfreq") else frame.index
        frame = pd.concat([index.to_series(index=frame.index), frame], axis=1)
        headers = np.array([title, *headers], dtype=object)
    sample = _text(frame.iloc[: layout.SAMPLE, : layout.SAMPLE], headers[: layout.SAMPLE])
    try:
        if layout.decide(sample, _NAME, ".", None, header=True).grid_column is None:
            return None
    except InputError:
        if not names_an_id(frame.columns.name):
            warn(
                f"{headers[0]!r} could be the grid, but the table was read with one curve a row. "
                "For one curve a column, make it the index and pass the table's transpose."
            )
            return None
    lines = range(-1, len(frame))
    return split_cells(_text(frame, headers), _NAME, lines, curves_in="columns", header=True)


def _by_position(
    frame: pd.DataFrame, headers: np.ndarray, grid: np.ndarray | None, reason: InputError
) -> Parts:
    """A table whose headers give no grid: every column is a point."""
    values = as_numbers(frame, "values")
    if ids := [h for h in headers if h.lower() == "id" or is_unnamed(h) or h.lower()[-3:] == "_id"]:
        warn(f"The columns {listing(ids)} were read as points of the curves. Drop them if not.")
    elif not isinstance(reason, NoGrid) or sum(any(map(str.isdigit, h)) for h in headers) > 1:
        warn("The table's headers do not settle a grid, so its points are counted. Pass grid=.")
    note = "The table's headers are no grid, so its columns are counted from 0, in their order."
    return Parts(values, grid, frame.iloc[:, :0], [note])


def _order(headers: np.ndarray, grid: np.ndarray) -> np.ndarray | slice:
    """The column of each point, where the headers are the given grid in another order."""
    numbers = to_numbers(headers, ".")[0]
    if grid.dtype.kind == "M" or np.array_equal(numbers, np.arange(len(numbers))):
        return slice(None)
    same = np.array_equal(np.sort(numbers), np.sort(grid))
    return np.argsort(numbers)[np.argsort(np.argsort(grid))] if same else slice(None)
