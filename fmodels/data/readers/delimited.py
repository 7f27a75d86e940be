"""Split text into rows of cells, by whatever separates them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from fmodels.data import limits
from fmodels.data.errors import InputError
from fmodels.data.readers.files import check_extent

Row = tuple[int, list[str]]  # a line number and its cells

_PADDING = " \t\r\n\xa0\u2009\u202f\u3000\u200b\ufeff"


def text_rows(
    text: str, name: str, sep: str | None, skip: int, max_bytes: int | None
) -> tuple[list[Row], str]:
    """The rows below line `skip` that hold anything, and the separator."""
    lines = max(text.count("\n"), text.count("\r"))
    check_extent(name, lines, limits.FILE_LINES, max_bytes)
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's
        text, sep = text[hint.end() :], sep or hint[1]
    text = text.rstrip("\x1a").replace("\0", "")
    if skip:  # as plain lines: a stray quote up there must not swallow the table
        text = "\n" * min(skip, lines) + "".join(islice(io.StringIO(text, newline=""), skip, None))
    sep = {"\\t": "\t", r"\s+": " "}.get(sep or "", sep) or _separator(text[:2_000_000])
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise InputError(f"sep= must be one character, not {sep!r}.")
    if sep == " ":
        text = text.replace("\t", " ")
    runs = text.count("  ") if sep == " " else 0
    check_extent(name, text.count(sep) - runs + lines, limits.FILE_CELLS, max_bytes)
    try:
        rows = list(_split(text, sep))
    except (csv.Error, ValueError) as error:
        raise InputError(f"{name} is not a delimited table: {error}") from None
    if text.count('"') % 2:
        for line, cells in rows:
            if any("\n" in cell and sep in cell for cell in cells):
                raise InputError(f"{name}: a quotation mark above line {line} is never closed.")
    return rows, sep


def _split(text: str, sep: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)
    for raw in filter(None, reader):
        cells = [cell.strip(_PADDING) for cell in raw]
        if sep == " " and not cells[-1]:
            cells.pop()
        if any(cells) and not cells[0].startswith("```"):
            yield reader.line_num, cells


def _separator(text: str) -> str:
    """The candidate that splits the most lines alike. Commas lose a tie: they may be decimal."""
    scores = dict.fromkeys("\t;|, ", 0)
    for sep in scores:
        with suppress(csv.Error):
            widths = [len(cells) for _, cells in islice(_split(text, sep), 300)]
            scores[sep] = max(Counter(width for width in widths if width > 1).values(), default=0)
    best = max("\t;|,", key=scores.__getitem__)
    return best if scores[best] and 2 * scores[best] >= scores[" "] else " "
