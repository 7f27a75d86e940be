"""Find the table in a file: below any title or comments, without empty rows or columns."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple, TypedDict, Unpack

import numpy as np

from fmodels.data import limits
from fmodels.data.cells import FRACTION, decimal_mark, to_numbers
from fmodels.data.errors import InputError, check_count, listing
from fmodels.data.readers.delimited import Row, text_rows
from fmodels.data.readers.files import ZIP, check_extent, decode, read_bytes
from fmodels.data.readers.workbook import workbook_rows
from fmodels.data.types import FilePath


class FileOptions(TypedDict, total=False):
    """What every reader takes."""

    encoding: str | None
    sep: str | None
    sheet: str | None
    skip: int | None
    max_bytes: int | None


class Sheet(NamedTuple):
    """A rectangle of trimmed text, with the line of each row."""

    name: str
    cells: np.ndarray
    lines: list[int]
    sep: str
    notes: list[str]

    def decimal(self, given: str | None) -> str:
        """The decimal mark. The cells below the header settle it, if they can."""
        cells, usual = self.cells, "," if self.sep == ";" else "."
        fractions = (f.fullmatch(t) for t in cells[1:1000].flat for f in FRACTION.values())
        if given is None and (any(fractions) or self.sep == ";"):
            cells = cells[1:]
        return decimal_mark(cells, self.name, given, usual)


def read_rows(path: FilePath, **options: Unpack[FileOptions]) -> tuple[list[Row], str]:
    """A file's rows that hold anything, and its separator, which is "" in a workbook."""
    if unknown := set(options) - set(FileOptions.__annotations__):
        raise TypeError(f"The reader has no option {listing(sorted(unknown))}.")
    skip, max_bytes = options.get("skip") or 0, options.get("max_bytes")
    check_count("skip", skip, least=0)
    raw, name = read_bytes(path, max_bytes), Path(path).name
    if raw.startswith(ZIP):
        rows = workbook_rows(raw, name, options.get("sheet"), max_bytes)
        rows, sep = [row for row in rows if row[0] > skip], ""
    else:
        text = decode(raw, name, options.get("encoding"))
        rows, sep = text_rows(text, name, options.get("sep"), skip, max_bytes)
    if not rows:
        raise InputError(f"{name} holds no table.")
    return rows, sep


def read_sheet(path: FilePath, **options: Unpack[FileOptions]) -> Sheet:
    """The table in a file, refused if a row is longer or shorter than the first."""
    rows, sep = read_rows(path, **options)
    name, top, notes = Path(path).name, rows[0][0], []
    rows = without_comments(rows, sep)
    if options.get("skip") is None:
        rows = _below_title(rows)
    if rows[0][0] > top:
        notes.append(f"{name}: the table begins on line {rows[0][0]}, below a title or comments.")
    if _lacks_a_corner(rows):
        rows[0] = (rows[0][0], ["", *rows[0][1]])
        notes.append(f"{name}: the header is one cell short, so the first column names the rows.")
    header = rows[0][1]
    width = max(used_width(header), min(len(header), max(used_width(c) for _, c in rows)))
    for line, cells in rows:
        if used_width(cells) > width or len(cells) < width:
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells, but the header on line {rows[0][0]} has "
                f"{width}. Mend or remove that line, or set sep= or skip= if the header is wrong."
            )
    if _has_words(header):  # files that were joined end to end
        rows = rows[:1] + [(line, cells) for line, cells in rows[1:] if cells != header]
    table = rectangle(rows, width, name, options.get("max_bytes"))
    return Sheet(name, table[:, (table != "").any(axis=0)], [line for line, _ in rows], sep, notes)


def rectangle(rows: list[Row], width: int, name: str, max_bytes: int | None) -> np.ndarray:
    check_extent(name, len(rows) * width, limits.FILE_CELLS, max_bytes)
    padded = [(cells + [""] * (width - len(cells)))[:width] for _, cells in rows]
    return np.array(padded, dtype=object).reshape(len(rows), width)


def used_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def without_comments(rows: list[Row], sep: str) -> list[Row]:
    """Drop lines that begin with # or %, but keep the header that NumPy's savetxt puts there."""
    marked = [cells[0].startswith(("#", "%", "//")) for _, cells in rows]
    if all(marked) or not any(marked):
        return rows
    start = marked.index(False)
    width = len(rows[start][1])
    body = [
        (line, cells)
        for (line, cells), mark in zip(rows[start:], marked[start:], strict=True)
        if not mark or (used_width(cells) > 1 and len(cells) == width and cells[0][:2] != "# ")
    ]
    if not start:
        return body
    line, (first, *rest) = rows[start - 1]
    bare = first.lstrip("#%/ ")
    if sep == " " and not bare and len(rest) == width:
        header = rest
    else:
        header = [bare if re.match(r"[#%] |[#%][-\d]", first) else first, *rest]
    below = [cell for cell in body[0][1] if _has_words([cell])]
    named = len(body) > 1 and len(below) > sum(_has_words([cell]) for cell in body[1][1])
    fits = len(header) == width and (used_width(header) > 1 or width == 1)
    return [(line, header), *body] if fits and not named else body


def _has_words(cells: list[str]) -> bool:
    texts = np.array(cells, dtype=object)
    return bool((to_numbers(texts, ".")[1] & to_numbers(texts, ",")[1]).any())


def _below_title(rows: list[Row]) -> list[Row]:
    """Drop leading rows that are much emptier than the table, unless they are rows of it."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:300]]
    usual = max(Counter(filled).items(), key=lambda pair: (pair[1], pair[0]))[0]
    least = min(max(filled), max(2, int(0.75 * usual)))
    start = next(index for index, count in enumerate(filled) if count >= least)
    while start and not _has_words(rows[start - 1][1]) and filled[start - 1] > 1:
        start -= 1
    # An instrument's settings, "Gain,3", may be as wide as its table. A line of words heads it.
    width = len(rows[len(filled) - 1][1])
    if width > 3:
        return rows[start:]
    worded = [index for index in range(start, len(filled)) if _has_words(rows[index][1])]
    if len(worded) > 1 and worded == list(range(start, start + len(worded))):
        last = rows[worded[-1]][1]
        heads = len(last) == width and all(_has_words([cell]) for cell in last)
        settings = any(not _has_words(cells[1:]) for _, cells in rows[start : worded[-1]])
        if heads and settings and len(filled) > 2 * len(worded):
            start = worded[-1]
    return rows[start:]


def _lacks_a_corner(rows: list[Row]) -> bool:
    """Whether every row has a name in front, with no header over it, as R's write.table has."""
    header, body = rows[0][1], [cells for _, cells in rows[1:]]
    if not body or any(len(cells) != len(header) + 1 for cells in body):
        return False
    if not any(cells[-1] for cells in body) or len({cells[0] for cells in body}) < len(body):
        return False
    # Under "id,1,2", the row "a,1,2,3" is more likely to have lost its last header.
    lost = header[0].lower() == "id" and not body[0][0].isdigit() and not _has_words(body[0][1:])
    return not lost
