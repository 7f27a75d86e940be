"""Edge lists: two ids a row, and perhaps a weight."""

import re
from collections.abc import Iterable

import numpy as np

from fmodels.data.cells import to_numbers
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.graph import Graph
from fmodels.data.ids import as_ids, match, one_spelling
from fmodels.data.names import is_unnamed
from fmodels.data.readers.sheet import Sheet
from fmodels.data.wide import checked_numbers

_HEADING = re.compile(
    r"(?i)(from|to|source|target|focal|neighbou?rs?|origin|destination|id|area|node|row|col|var"
    r"|[abijuvx])([\W_]\w*|\d*)$"
)
_WEIGHT = re.compile(r"(?i)weights?|w|wt|w_?ij")


def edge_list(
    sheet: Sheet,
    ids: Iterable[object] | None,
    header: bool | None,
    weights: bool | None,
    decimal: str | None,
    symmetrize: bool,
) -> Graph:
    """The graph of an edge list, in which an id alone on its row is an island."""
    cells, name = sheet.cells, sheet.name
    if is_unnamed(cells[0, 0]) and cells.shape[1] > 2:  # row numbers, as pandas and R write them
        cells, header = cells[:, 1:], True if header is None else header
    if cells.shape[1] < 2:
        raise InputError(f"{name}: an edge list has two columns of ids. Found {listing(cells[0])}.")
    if cells.shape[1] == 3 and cells[0, 0].lower() in ("weight", "weights"):
        cells = cells[:, [1, 2, 0]]
    named = cells.shape[1] > 2 and _WEIGHT.fullmatch(cells[0, 2]) is not None
    if header is None:
        header = named or _has_header(cells[:, :2], name, ids)
    rows, weighted = cells[int(header) :], named if weights is None else weights
    if weighted and cells.shape[1] < 3:
        raise InputError(f"{name} has no third column, for weights=True.")
    ends, further = rows[:, :2].copy(), rows[:, 2 + (named or weights is not None) :]
    numbers = any(np.isfinite(to_numbers(further, mark)[0]).any() for mark in ".,")
    areas = set(ends.flat) - {""}
    extra = set(further.flat) - {""}
    more_ids = areas & extra and (not header or 2 * len(areas & extra) >= len(extra))
    if weights is not False and (numbers or more_ids):
        raise InputError(
            f"{name}: an edge list has two columns of ids, and perhaps a third named 'weight'. "
            f"Found {listing(cells[0])}. Pass weights=True if the third holds weights, "
            "weights=False to ignore the rest, or format='neighbours' if they are neighbours."
        )
    _check_ids(ends, name)
    _blank_placeholders(ends)
    if ids is None:  # pandas adds .0 to the ids of a column with gaps
        whole = [re.sub(r"^(\d+)\.0$", r"\1", text) for text in ends.flat]
        ends = one_spelling(np.array(whole, dtype=object).reshape(ends.shape))
    linked = (ends != "").all(axis=1)
    if not linked.any():
        raise InputError(f"{name} lists no edges.")
    values = None
    if weighted:
        lines = np.array(sheet.lines)[int(header) :, None][linked]
        mark = sheet._replace(cells=np.vstack([cells[:1], rows])[:, 2:3]).decimal(decimal)
        values = checked_numbers(rows[linked, 2:3], cells[0, 2:3], lines, name, mark)[:, 0]
    listed = sorted(set(ends[ends != ""]), key=lambda text: (len(text), text))
    return Graph.from_edges(ends[linked], listed if ids is None else ids, values, symmetrize)


def _check_ids(ends: np.ndarray, name: str) -> None:
    """Look for cells that would become areas, but are lists of them or a spreadsheet's total."""
    starts = set(ends[:, 0])
    for text in set(ends[:, 1]) - starts:
        parts = re.split(r"\s*[;|]\s*|(?<=\d)[,\s]+(?=\d)", text)
        if len(parts) > 1 and starts & set(parts):
            raise InputError(
                f"{name}: {text!r} seems to list several areas. Pass format='neighbours'."
            )
    if len(ends) and ends[-1, 0].lower() in ("total", "sum") and not ends[-1, 1]:
        warn(f"{name} ends with a row named {ends[-1, 0]!r}. If that is a summary, remove it.")


def _blank_placeholders(ends: np.ndarray) -> None:
    """Empty what stands for an island's missing neighbour: NA, or the 0 of R's spdep."""
    starts = set(ends[:, 0])
    codes = all(re.fullmatch("[A-Z]{2}", text) for text in starts)
    for word in ("NA", "NaN", "nan", "NULL", "None", "null", "<NA>", "#N/A", "N/A", ".", "-", "0"):
        marked = ends[:, 1] == word
        if word in starts or not marked.any():
            continue
        alone = not set(ends[marked, 0]) & set(ends[~marked].flat)
        pairs = set(map(tuple, ends[~marked])) if word == "0" else {("", "")}
        mutual = bool(pairs) and all(pair[::-1] in pairs for pair in pairs)
        if (alone and mutual) or not (word == "0" or (word == "NA" and codes)):
            ends[marked, 1] = ""


def _has_header(cells: np.ndarray, name: str, ids: Iterable[object] | None) -> bool:
    """A header's cells are no ids: they are not numbers, and do not recur."""
    first, rest = cells[0], cells[1:]
    if ids is not None:
        return bool((match(first, as_ids(ids).unique()) < 0).all())
    recurs, numbered = set(first) & set(rest.flat), not to_numbers(rest, ".")[1].any()
    if list(first) == ["0", "1"] and "0" not in recurs and rest.size:  # pandas' default header
        if not numbered:
            return True
        if recurs:
            warn(f"{name}: its first row, 0 and 1, was read as an edge. If not, pass header=True.")
            return False
    elif recurs or not to_numbers(first, ".")[1].all():
        return False
    elif (rest.size and numbered) or all(_HEADING.match(text) for text in first):
        alike = {re.sub(r"\d+", "0", text) for text in cells.flat if text}
        if len(alike) > 1:
            return True
    raise InputError(
        f"{name}: its first row, {listing(first)}, could be a header or an edge. "
        "Pass header=True or header=False."
    )
