"""Read a text or spreadsheet file into cells, however it was saved."""

import codecs
import csv
import gzip
import io
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from datetime import datetime, time
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmodels.data.errors import InputError, warn

FilePath = str | PathLike[str]
Row = tuple[int, list[str]]  # a line number and its cells

MAX_BYTES = 500_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Sheet(NamedTuple):
    """A rectangle of trimmed text, the header first."""

    name: str
    cells: np.ndarray
    lines: list[int]
    sep: str


def read_sheet(
    path: FilePath,
    *,
    encoding: str | None = None,
    sep: str | None = None,
    sheet: str | None = None,
    skip: int | None = None,
    max_bytes: int = MAX_BYTES,
    allow_short_rows: bool = False,
) -> Sheet:
    """Find the table in a file: below any title, without empty rows or columns."""
    name = Path(path).name
    raw = read_bytes(path, max_bytes)
    if raw.startswith(b"PK\x03\x04"):
        rows, sep = _workbook_rows(raw, name, sheet, max_bytes), ""
    else:
        rows, sep = _text_rows(decode(raw, name, encoding), name, sep)
    rows = [
        (line, cells)
        for line, cells in rows
        if any(cells) and line > (skip or 0) and not cells[0].startswith("```")
    ]
    if skip is None:
        rows = _below_title(rows)
    if not rows:
        raise InputError(f"{name} holds no table.")
    header = rows[0][1]
    width = max(_used_width(header), min(len(header), max(_used_width(c) for _, c in rows)))
    for line, cells in rows:
        if _used_width(cells) > width or (len(cells) < width and not allow_short_rows):
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells, but the header on line {rows[0][0]} has "
                f"{width}. Mend or remove that line, or set sep= or skip= if the header is wrong."
            )
    rows = rows[:1] + [(line, cells) for line, cells in rows[1:] if cells != header]
    table = np.array([(cells + [""] * width)[:width] for _, cells in rows], dtype=object)
    return Sheet(name, table[:, (table != "").any(axis=0)], [line for line, _ in rows], sep)


def read_bytes(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """A file's content, unzipped if it is gzip."""
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            raw = stream.read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    _check_size(len(raw), Path(path).name, max_bytes)
    return raw


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Text from bytes, by the byte-order mark where there is one."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:2]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        partly_utf8 = not raw.decode("utf-8", errors="ignore").isascii()
        if marked or encoding or partly_utf8 or b"\0" in raw:
            raise InputError(
                f"{name}, line {line}: not {error.encoding} text. Mend it, or pass encoding=."
            ) from None
    warn(
        f"{name} is not UTF-8 (line {line}), so it was read as Windows-1252. "
        "If accented letters look wrong, pass encoding=."
    )
    return raw.decode("cp1252", errors="replace")


def _check_size(size: int, name: str, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{name} unpacks to more than {max_bytes:,} bytes. Raise max_bytes=, or load the "
            "numbers yourself and pass them to Curves."
        )


def _text_rows(text: str, name: str, sep: str | None) -> tuple[list[Row], str]:
    first, _, rest = text.partition("\n")
    if first.startswith("sep=") and len(first.rstrip("\r")) == 5:  # Excel's hint
        text, sep = "\n" + rest, sep or first[4]
    text = text.rstrip("\x1a").replace("\0", "")
    try:
        sep = sep or _separator(text)
        return list(_split(text, sep)), sep
    except (csv.Error, TypeError) as error:
        raise InputError(f"{name} is not a delimited table: {error}") from None


def _split(text: str, sep: str) -> Any:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _separator(text: str) -> str:
    """The candidate that splits the most lines alike. Commas lose a tie: they may be decimal."""
    scores = {}
    for sep in "\t;|,":
        with suppress(csv.Error):
            widths = [len(cells) for _, cells in islice(_split(text, sep), 50) if any(cells)]
            scores[sep] = max(Counter(width for width in widths if width > 1).values(), default=0)
    best = max(scores, key=scores.__getitem__, default=",")
    return best if scores.get(best) else " "


def _workbook_rows(raw: bytes, name: str, sheet: str | None, max_bytes: int) -> list[Row]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        _check_size(unpacked, name, max_bytes)
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{name} is not a readable .xlsx workbook: {error}") from None
    filled = [page.title for page in book.worksheets if page.max_row > 1]
    if sheet is None and len(filled) <= 1:
        sheet = (filled or book.sheetnames)[0]
    if sheet not in book.sheetnames:
        raise InputError(f"{name} has the sheets {book.sheetnames}. Choose one with sheet=.")
    return [(n, list(map(_cell_text, row))) for n, row in enumerate(book[sheet].iter_rows(), 1)]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return (value.date() if value.time() == time() else value).isoformat()
    if isinstance(value, int) and set(cell.number_format) == {"0"}:  # zeros that Excel only shows
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value).strip()


def _used_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _below_title(rows: list[Row]) -> list[Row]:
    """Drop leading rows that are much emptier than the table."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:50]]
    if not filled:
        return rows
    usual = max(Counter(filled).items(), key=lambda pair: (pair[1], pair[0]))[0]
    least = min(max(filled), max(2, int(0.75 * usual)))
    return rows[next(index for index, count in enumerate(filled) if count >= least) :]
