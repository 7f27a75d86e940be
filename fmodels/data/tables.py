"""Turn the containers that users hold into DataFrames and arrays, and pick checked columns."""

import math
from typing import Any

import numpy as np
import pandas as pd

from fmodels.data import limits
from fmodels.data.cells import as_text, decimal_mark, to_numbers
from fmodels.data.errors import InputError, listing

VARYING = "varying"  # in a table's attrs: why some columns of a long table are no covariates


def is_polars(value: object) -> bool:
    return type(value).__module__.startswith("polars")


def as_table(table: Any, name: str = "covariates") -> pd.DataFrame:
    """A pandas copy of a pandas or polars table, an xarray Dataset or a dict of columns."""
    attrs = table.attrs if isinstance(table, pd.DataFrame) else {}
    if is_polars(table) and hasattr(table, "lazy"):
        table = {
            part.name: part.to_numpy() if part.dtype.is_float() else part.to_list()
            for part in table.lazy().collect().get_columns()
        }
    elif hasattr(table, "to_dataframe"):
        table = table.to_dataframe().reset_index()
    elif isinstance(table, pd.Series):
        table = table.to_frame()
    elif hasattr(table, "set_geometry"):
        table = table.drop(columns=table.select_dtypes("geometry").columns)
    if isinstance(table, dict):
        table = {k: np.asarray(v) if hasattr(v, "__dlpack__") else v for k, v in table.items()}
        if all(np.ndim(values) == 0 for values in table.values()):
            table = {key: [value] for key, value in table.items()}
    elif not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a DataFrame or a dict, not {type(table).__name__}.")
    try:
        frame = pd.DataFrame(table).rename(columns=str).copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"The columns of {name} do not form a table: {error}") from None
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise InputError(f"{name} repeats the columns {listing(repeated)}. Rename them.")
    frame.attrs = {key: value for key, value in attrs.items() if key == VARYING}
    return frame


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A float64 copy of any array-like, with NaN for what is masked or missing."""
    if shape := getattr(values, "shape", None):
        limits.check_size(name, math.prod(shape), limits.CELLS)
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            if np.asarray(values).dtype.kind == "O":
                values = values.astype(object).to_numpy(na_value=np.nan)
        elif is_polars(values):
            values = values.to_numpy()
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"found {array.dtype}")
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        if array.dtype.kind in "OU" and any(isinstance(cell, str) for cell in array.flat):
            return _from_text(array, name)
        return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers, with NaN for gaps ({error})."
        ) from None


def _from_text(array: np.ndarray, name: str) -> np.ndarray:
    """Cells that hold text mean what they would mean in a file."""
    cells = as_text(array.flat).reshape(array.shape)
    numbers, unread = to_numbers(cells, decimal_mark(cells, name, None))
    if unread.any():
        raise ValueError(f"{cells[unread][0]!r} is not a number")
    return numbers


def column(table: pd.DataFrame, name: str, allow_missing: bool = False) -> pd.Series:
    """One column of a table, refused if it is absent, infinite or has gaps."""
    if not isinstance(name, str) or name not in table.columns:
        if reason := table.attrs.get(VARYING, {}).get(str(name)):
            raise InputError(f"{reason} Give it one value a curve.")
        raise InputError(f"There is no column {name!r}. The columns are {listing(table, 30)}.")
    values = table[name]
    if not allow_missing and values.isna().any():
        rows = listing(table.index[values.isna()])
        raise InputError(f"Column {name!r} is missing in rows {rows}. Fill or drop those rows.")
    if pd.api.types.is_float_dtype(values) and np.isinf(values).any():
        rows = listing(table.index[values.isin([np.inf, -np.inf])])
        raise InputError(f"Column {name!r} is infinite in rows {rows}. Correct or drop them.")
    return values


def factor(table: pd.DataFrame, *names: str) -> tuple[np.ndarray, list[str]]:
    """Number the groups that one or more columns form: a code per row, and the sorted labels.

    >>> factor(pd.DataFrame({"sex": ["m", "f", "m"]}), "sex")
    (array([1, 0, 1]), ['f', 'm'])
    """
    parts = [pd.factorize(column(table, name), sort=True) for name in names]
    cells, codes = np.unique([part[0] for part in parts], axis=1, return_inverse=True)
    labels = [
        ":".join(label(levels[code]) for code, (_, levels) in zip(cell, parts, strict=True))
        for cell in cells.T
    ]
    return codes.ravel(), labels


def label(value: object) -> str:
    """A level as text, the same for 3 and 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
