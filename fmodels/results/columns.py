"""Pandas' columns and indexes, each as a kind and the parts that rebuild it."""

import datetime as dt
from collections.abc import Callable, Collection, Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from fmodels.results.scalars import Parts

Column: TypeAlias = np.ndarray | ExtensionArray


def values_of(labelled: pd.Series | pd.Index) -> Column:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def as_objects(cells: Collection[object]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def take_apart(value: object) -> Parts | None:
    match value:
        case pd.MultiIndex():
            return "multiindex", {
                "levels": [value.get_level_values(k) for k in range(value.nlevels)]
            }
        case pd.Index():
            exact = {"dtype": "object"} if value.dtype == object else {}
            return "index", {"values": values_of(value), "name": value.name, **exact}
        case pd.Categorical():
            levels, ordered = value.categories, value.ordered
            return "factor", {"codes": value.codes, "levels": levels, "ordered": ordered}
        case pd.arrays.DatetimeArray() if value.tz is not None:
            return "zoned", {"utc": value.tz_convert(None).to_numpy(), "zone": value.tz}
        case pd.arrays.PeriodArray():
            return "periods", {"ordinals": value.asi8, "dtype": str(value.dtype)}
        case pd.arrays.IntervalArray():
            return "intervals", {"left": value.left, "right": value.right, "closed": value.closed}
        case pd.arrays.SparseArray():
            return "sparse column", {"values": np.asarray(value), "fill": value.fill_value}
        case ExtensionArray():
            gaps = value.isna()
            items = [None if gap else cell for cell, gap in zip(value.tolist(), gaps, strict=True)]
            return "column", {"dtype": str(value.dtype), "items": items}
    return None


def same_cells(first: Column | pd.Index, second: Column | pd.Index) -> bool:
    """Whether the two have the same gaps, and values that are written alike."""

    def written(column: Column | pd.Index) -> list[str | None]:
        cells = as_objects(list(column))
        return [None if gap else str(cell) for cell, gap in zip(cells, pd.isna(cells), strict=True)]

    return written(first) == written(second)


def _table(index: pd.Index, names: pd.Index, columns: list[Column]) -> pd.DataFrame:
    series = {i: pd.Series(values, dtype=values.dtype) for i, values in enumerate(columns)}
    return pd.DataFrame(series, index=range(len(index))).set_axis(index).set_axis(names, axis=1)


def _index(values: Column, name: Hashable, dtype: str | None = None) -> pd.Index:
    return pd.Index(values, dtype, name=name, tupleize_cols=False)


def _column(dtype: str, items: list[object]) -> Column:
    try:
        return pd.array(items, dtype=dtype)
    except (ImportError, NotImplementedError, TypeError, ValueError):
        return as_objects(items)  # the dtype has no name that pandas reads, or needs a library


def _zoned(utc: np.ndarray, zone: dt.tzinfo) -> Column:
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array


BUILDERS: dict[str, Callable[..., object]] = {
    "table": _table,
    "multiindex": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
    "factor": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": _zoned,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(
        left, right, closed
    ),
    "sparse column": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "column": _column,
}
