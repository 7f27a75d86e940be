"""Tables as CSV files that are safe to open in a spreadsheet."""

import csv
from pathlib import Path
from unicodedata import normalize

import pandas as pd

_ACTIVE = tuple("=+-@")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers do not."""
    safe = table.rename(columns=_inert)
    for index, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(index, table.iloc[:, index].astype(object).map(_inert))
    # Quoted text stays in one cell, even where the spreadsheet splits at semicolons.
    safe.to_csv(path, index=False, encoding="utf-8", quoting=csv.QUOTE_NONNUMERIC)


def _inert(cell: object) -> object:
    active = isinstance(cell, str) and (
        normalize("NFKC", cell).lstrip().startswith(_ACTIVE) or cell[:1] in tuple("\t\r\n")
    )
    return f"'{cell}" if active else cell
