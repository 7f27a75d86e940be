"""Turn the containers that users hold into DataFrames and arrays, and pick checked columns."""

from typing import Any

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, listing


def is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def as_table(table: Any, name: str = "covariates") -> pd.DataFrame:
    """A pandas copy of a pandas or polars table, an xarray Dataset or a dict of columns."""
    if is_polars(table) and hasattr(table, "columns"):
        table = {column: table[column].to_list() for column in table.columns}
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
    return frame


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A float64 copy of any array-like, with NaN for what is masked or missing."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            values = values.to_numpy(na_value=np.nan) if values.isna().any(axis=None) else values
        elif is_polars(values):
            values = values.to_numpy()
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"found {np.asarray(values).dtype}")
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers, with NaN for gaps ({error})."
        ) from None


def column(table: pd.DataFrame, name: str, allow_missing: bool = False) -> pd.Series:
    """One column of a table, refused if it is absent, infinite or has gaps."""
    if not isinstance(name, str) or name not in table.columns:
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


def label(value: Any) -> str:
    """A level as text, the same for 3 and 3.0."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else str(value)
