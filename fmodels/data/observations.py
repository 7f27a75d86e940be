"""Readings that form no curves."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from fmodels.data.alignment import in_order_of
from fmodels.data.errors import InputError, listing
from fmodels.data.registry import storable
from fmodels.data.tables import as_numbers, as_table, column
from fmodels.data.types import Rows, Table


@storable
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations:
    """One reading a row, each at its own place.

    Args:
        table: The readings. Columns other than `at` and `value` are covariates.
        at: The column, or columns, that say where a reading was taken: a number, coordinates or
            an area's id.
        value: The column of readings. NaN is missing.
        notes: Sentences on how the data were read. A fit repeats them.

    >>> Observations({"depth": [5, 20], "temp": [18.1, 16.4]}, at="depth", value="temp").values
    array([18.1, 16.4])
    """

    table: pd.DataFrame
    at: tuple[str, ...]
    value: str
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        table: Table,
        at: str | list[str] | tuple[str, ...],
        value: str,
        notes: Iterable[str] = (),
    ) -> None:
        frame = as_table(table, "table")
        names = tuple(at) if isinstance(at, list | tuple) else (at,)
        if frame.empty or not names:
            raise InputError("Observations need at least one row, and a column named in at=.")
        for name in names:
            column(frame, name)
        frame[value] = as_numbers(column(frame, value, allow_missing=True), f"Column {value!r}")
        vars(self).update(table=frame, at=names, value=value, notes=tuple(notes))

    @property
    def values(self) -> np.ndarray:
        return self.table[self.value].to_numpy()

    @property
    def locations(self) -> pd.DataFrame:
        return self.table[list(self.at)]

    @property
    def covariates(self) -> pd.DataFrame:
        return self.table.drop(columns=[*self.at, self.value])

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Rows) -> Self:
        """Select readings by mask, positions or slice."""
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            rows = in_order_of(self.table.index, rows)
        chosen = rows if isinstance(rows, slice) else np.atleast_1d(rows)
        return replace(self, table=self.table.iloc[chosen])

    def __repr__(self) -> str:
        return (
            f"Observations({len(self)} readings of {self.value!r} at {listing(self.at)}, "
            f"covariates: {listing(self.covariates.columns)})"
        )
