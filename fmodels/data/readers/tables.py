"""Read wide tables, long tables and plain tables."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from fmodels.data import times
from fmodels.data.curves import Curves
from fmodels.data.observations import Observations
from fmodels.data.readers.sheet import FileOptions, Sheet, read_sheet
from fmodels.data.tables import column
from fmodels.data.types import FilePath
from fmodels.data.wide import checked_numbers, split_cells, to_table


def read_table(
    path: FilePath, *, decimal: str | None = None, **options: Unpack[FileOptions]
) -> pd.DataFrame:
    """A plain table. Ids with leading zeros stay text."""
    sheet = read_sheet(path, **options)
    return _table(sheet, sheet.decimal(decimal), [])


def read_curves(
    path: FilePath,
    *,
    curves_in: str | None = None,
    header: bool | None = None,
    prefix: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    grid_label: str = "t",
    value_label: str = "value",
    **options: Unpack[FileOptions],
) -> Curves:
    """A wide table: columns headed by a number or a date are the grid, the others covariates.

    What the file leaves open is refused, with the option that settles it. What was decided is
    in the result's `notes`.

    Args:
        curves_in: "rows", or "columns" if the first column is the grid. Its headers become `id`.
        header: Whether the first row is a header, or already data.
        prefix: What stands before the number in grid headers such as `t_12`.
        dayfirst: Whether 01/02/2020 is in February.
        grid_label, value_label: Axis titles for plots.
    """
    sheet = read_sheet(path, **options)
    values, grid, covariates, notes = split_cells(
        sheet.cells,
        sheet.name,
        sheet.lines,
        sheet.decimal(decimal),
        curves_in=curves_in,
        header=header,
        prefix=prefix,
        dayfirst=dayfirst,
    )
    return Curves(values, grid, covariates, grid_label, value_label, sheet.notes + notes)


def read_long(
    path: FilePath,
    curve: str | list[str],
    at: str,
    value: str,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    **options: Unpack[FileOptions],
) -> Curves:
    """A table of one reading a row, pivoted into curves. See `Curves.from_long`."""
    sheet, keys = read_sheet(path, **options), [curve] if isinstance(curve, str) else curve
    table, notes = _readings(sheet, keys, [at], value, dayfirst, decimal)
    curves = Curves.from_long(table, curve, at, value)
    return replace(curves, notes=(*notes, *curves.notes))


def read_observations(
    path: FilePath,
    at: str | list[str],
    value: str,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    **options: Unpack[FileOptions],
) -> Observations:
    """A table of one reading a row, kept as it is. See `Observations`."""
    sheet, names = read_sheet(path, **options), [at] if isinstance(at, str) else at
    table, notes = _readings(sheet, [], names, value, dayfirst, decimal)
    for name in names:
        texts = table[name].astype(str).to_numpy()
        if len(texts) and all(map(times.is_clock, pd.unique(texts))):
            table[name] = times.to_hours(texts)
            notes.append(f"The times in {name!r} are counted in hours.")
    return Observations(table, at, value, notes)


def _table(sheet: Sheet, decimal: str, keys: list[str]) -> pd.DataFrame:
    headers = sheet.cells[0]
    return to_table(sheet.cells[1:], headers, np.arange(len(headers)), sheet.name, decimal, keys)


def _readings(
    sheet: Sheet,
    keys: list[str],
    at: list[str],
    value: str,
    dayfirst: bool | None,
    decimal: str | None,
) -> tuple[pd.DataFrame, list[str]]:
    decimal = sheet.decimal(decimal)
    table = _table(sheet, decimal, keys)
    column(table, value, allow_missing=True)
    cells, lines = sheet.cells[:, table.columns == value], np.array(sheet.lines)[1:, None]
    table[value] = checked_numbers(cells[1:], cells[0], lines, sheet.name, decimal)[:, 0]
    for name in at:
        texts = column(table, name).astype(str).to_numpy()
        if len(texts) and all(map(times.is_date, pd.unique(texts))):
            table[name] = times.to_dates(texts, sheet.name, dayfirst)
    return table, list(sheet.notes)
