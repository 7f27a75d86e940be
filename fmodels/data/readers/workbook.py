"""The filled cells of an xlsx workbook, as text."""

import io
import re
import warnings
import zipfile
from datetime import datetime, time, timedelta
from typing import TYPE_CHECKING

import numpy as np

from fmodels.data import limits
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.readers.files import BROKEN, check_extent, check_unpacked

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Cells = dict[tuple[int, int], str]  # by row and column, from 1

_LAST_ROW = 1_048_576
_FAR, _FEW = 100, 10  # so few cells, so far beyond the rest, are no part of the table
_UNCOMPUTED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def workbook_rows(
    raw: bytes, name: str, sheet: str | None, max_bytes: int | None
) -> list[tuple[int, list[str]]]:
    """Each row that holds anything, with its number."""
    pages, uncomputed = _pages(raw, name, sheet, max_bytes)
    filled = [title for title, cells in pages.items() if len({row for row, _ in cells}) > 1]
    if sheet is None and len(filled) <= 1:
        sheet = next(iter(filled or pages), None)
    if sheet not in pages:
        raise InputError(f"{name} has the sheets {listing(pages)}. Choose one with sheet=.")
    if uncomputed:
        warn(f"{name} has formulas without results, which count as empty. Save it from Excel.")
    cells = _without_strays(pages[sheet], name)
    rows, columns = (sorted({place[side] for place in cells}) for side in (0, 1))
    check_extent(name, len(rows) * len(columns), limits.FILE_CELLS, max_bytes)
    return [(row, [cells.get((row, column), "") for column in columns]) for row in rows]


def _pages(
    raw: bytes, name: str, sheet: str | None, max_bytes: int | None
) -> tuple[dict[str, Cells], bool]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        parts = archive.infolist()
        check_unpacked(sum(part.file_size for part in parts), len(raw), name, max_bytes)
        if any(part.compress_type > zipfile.ZIP_DEFLATED for part in parts):
            raise ValueError("it is not packed as Excel packs")
        with warnings.catch_warnings(action="ignore"):
            # Reading as a stream makes no cell for the gaps in a sheet, nor for merged ranges.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = {
                page.title: _filled(page, name, max_bytes) if sheet in (None, page.title) else {}
                for page in book.worksheets
            }
        sheets = [part for part in parts if "worksheets/" in part.filename]
        return pages, any(_UNCOMPUTED.search(archive.read(part)) for part in sheets)
    except InputError:
        raise
    except (*BROKEN, LookupError, SyntaxError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"{name} is not a readable .xlsx workbook: {error}") from None


def _filled(page: "ReadOnlyWorksheet", name: str, max_bytes: int | None) -> Cells:
    page.reset_dimensions()
    cells, extent = {}, 0
    for number, row in enumerate(page.iter_rows(), 1):
        if number > _LAST_ROW:
            raise ValueError("it has more rows than Excel allows")
        if row:
            extent += len(row)
            check_extent(name, extent, limits.FILE_CELLS, max_bytes)
            for cell in row:
                if cell.value is not None and (text := _text(cell)):
                    cells[number, cell.column] = text
    return cells


def _text(cell: "ReadOnlyCell") -> str:
    value = cell.value
    if isinstance(value, datetime):
        return (value.date() if value.time() == time() else value).isoformat()
    if isinstance(value, timedelta):
        return str(value)
    if isinstance(value, int) and set(cell.number_format) == {"0"}:  # zeros that Excel only shows
        return str(value).zfill(len(cell.number_format))
    return str(value).strip()


def _without_strays(cells: Cells, name: str) -> Cells:
    from openpyxl.utils import get_column_letter

    strays: set[tuple[int, int]] = set()
    for side in (0, 1):
        places = np.sort([place[side] for place in cells])
        gaps = np.flatnonzero(np.diff(places) > _FAR)
        gaps = gaps[len(places) - 1 - gaps <= min(_FEW, len(places) // 4)]
        if len(gaps):
            strays |= {place for place in cells if place[side] > places[gaps[0]]}
    if strays:
        names = listing(f"{get_column_letter(column)}{row}" for row, column in sorted(strays))
        warn(f"{name}: the cells {names} lie far from the table, and were left out.")
    return {place: text for place, text in cells.items() if place not in strays}
