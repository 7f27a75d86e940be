"""Read curves, graphs and tables from CSV, TSV, gzip and xlsx files.

Every reader takes these options, and finds each for itself when it is not given:
`encoding`, `sep`, `decimal`, `sheet` (of a workbook), `skip` (lines above the header) and
`max_bytes` (the limit on the unpacked size).
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data import cells
from fmodels.data.curves import Curves
from fmodels.data.errors import InputError, check_choice, listing, warn
from fmodels.data.files import MAX_BYTES, FilePath, Sheet, decode, read_bytes, read_sheet
from fmodels.data.graph import Graph
from fmodels.data.ids import as_ids, match
from fmodels.data.observations import Observations
from fmodels.data.tables import column

_HEADING = re.compile(
    r"(?i)(from|to|source|target|focal|neighbou?r|origin|destination|id|area|node|[abijuv])"
    r"([\W_]\w*|\d*)$"
)
_SPOILT = re.compile(r"(?i)|n/?a|nan|-?inf\w*|#.*|.*[\s~<>][-.,\d]+|[-.,\d]+\s*\D+")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


def read_table(path: FilePath, *, decimal: str | None = None, **options: Any) -> pd.DataFrame:
    """A plain table. Ids with leading zeros stay text."""
    sheet = read_sheet(path, **options)
    return _table(sheet, np.arange(sheet.cells.shape[1]), cells.decimal_mark(sheet, decimal))


def read_curves(
    path: FilePath,
    *,
    curves_in: str = "rows",
    prefix: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    grid_label: str = "t",
    value_label: str = "value",
    **options: Any,
) -> Curves:
    """A wide table: columns headed by a number or a date are the grid, the others covariates.

    Args:
        curves_in: "columns" for a file whose first column is the grid. Its headers become `id`.
        prefix: What stands before the number in grid headers such as `t_12`, if it is ambiguous.
        dayfirst: Whether 01/02/2020 is in February, if no date in the file settles it.
        grid_label, value_label: Axis titles for plots.
    """
    check_choice("curves_in", curves_in, ("rows", "columns"))
    sheet = read_sheet(path, **options)
    decimal = cells.decimal_mark(sheet, decimal)
    lines = np.broadcast_to(np.array(sheet.lines)[:, None], sheet.cells.shape)
    if curves_in == "columns":
        sheet.cells[0, 0] = "id"
        sheet, lines = sheet._replace(cells=sheet.cells.T), lines.T
    headers = sheet.cells[0]
    places, grid = cells.grid_headers(headers, sheet.name, decimal, prefix, dayfirst)
    others = np.setdiff1d(np.arange(len(headers)), places)
    if len(sheet.cells) < 2:
        raise InputError(f"{sheet.name} has a header but no curves.")
    values = _numbers(sheet, places, decimal, lines)
    covariates = _table(sheet, others, decimal)
    for place, (_, found) in zip(others, covariates.items(), strict=True):
        beside = place in (places[0] - 1, places[-1] + 1) and place > 0
        stray = places[0] < place < places[-1] or (beside and _SPOILT.fullmatch(headers[place]))
        if stray and pd.api.types.is_numeric_dtype(found):
            warn(
                f"{sheet.name}: column {place + 1} ({headers[place]!r}) was read as a covariate. "
                "If it belongs to the curves, head it with its grid point."
            )
    empty = np.isnan(values).all(axis=1)
    if empty.any():
        warn(f"{sheet.name}: the curves on lines {listing(lines[1:, 0][empty])} have no values.")
    return Curves(values, grid, covariates, grid_label, value_label)


def read_long(
    path: FilePath, curve: str | list[str], at: str, value: str, **options: Any
) -> Curves:
    """A table of one reading a row, pivoted into curves. See `Curves.from_long`."""
    return Curves.from_long(_readings(path, [at], value, **options), curve, at, value)


def read_observations(
    path: FilePath, at: str | list[str], value: str, **options: Any
) -> Observations:
    """A table of one reading a row, kept as it is. See `Observations`."""
    names = [at] if isinstance(at, str) else at
    return Observations(_readings(path, names, value, **options), at, value)


def read_graph(
    path: FilePath,
    ids: Any = None,
    *,
    symmetrize: bool = False,
    header: bool | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Graph:
    """A `.gal` file, or an edge list: two columns of ids, and perhaps a third named `weight`.

    Ids are read as text. In an edge list, an id alone on its row is an island.

    Args:
        ids: All the areas, if the file leaves out islands.
        symmetrize: Accept a `.gal` file in which a neighbour is named in one direction only.
        header: Whether an edge list's first row names its columns, if that is ambiguous.
    """
    if ".gal" in [suffix.lower() for suffix in Path(path).suffixes[-2:]]:
        raw = read_bytes(path, options.get("max_bytes", MAX_BYTES))
        text = decode(raw, Path(path).name, options.get("encoding"))
        return _gal(text, Path(path).name, ids, symmetrize)
    sheet = read_sheet(path, allow_short_rows=True, **options)
    if sheet.cells[0, 0] == "":  # row numbers, as pandas and R write them
        sheet = sheet._replace(cells=sheet.cells[:, 1:])
    weighted = sheet.cells.shape[1] > 2 and sheet.cells[0, 2].lower() in ("weight", "weights", "w")
    further = sheet.cells[1:, 2 + weighted :]
    if sheet.cells.shape[1] < 2 or np.isfinite(cells.to_numbers(further, ".")[0]).any():
        raise InputError(
            f"{sheet.name}: an edge list has two columns of ids, and no other numbers but a third "
            f"column named 'weight'. Found {listing(sheet.cells[0])}."
        )
    if header is None:
        header = weighted or _has_header(sheet._replace(cells=sheet.cells[:, :2]), ids)
    rows = sheet.cells[int(header) :]
    ends = rows[:, :2]
    linked = (ends != "").all(axis=1)
    if not linked.any():
        raise InputError(f"{sheet.name} lists no edges.")
    weights = None
    if weighted:
        weights = _numbers(sheet, np.array([2]), cells.decimal_mark(sheet, decimal))[linked, 0]
    named = sorted(set(ends[ends != ""]), key=lambda text: (len(text), text))
    return Graph.from_edges(ends[linked], named if ids is None else ids, weights)


def _table(sheet: Sheet, places: np.ndarray, decimal: str) -> pd.DataFrame:
    names = pd.Index([sheet.cells[0, place] or f"column_{place + 1}" for place in places])
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()])
        raise InputError(f"{sheet.name} repeats the columns {repeated}. Rename them.")
    if (
        len(places)
        and len(sheet.cells) > 2
        and _TOTAL.fullmatch(last := sheet.cells[-1, places[0]])
    ):
        warn(f"{sheet.name} ends with a row named {last!r}. If that is a summary, remove it.")
    columns = [
        cells.to_column(sheet.cells[1:, place], decimal, name)
        for place, name in zip(places, names, strict=True)
    ]
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index=range(len(sheet.cells) - 1))


def _numbers(
    sheet: Sheet, places: np.ndarray, decimal: str, lines: np.ndarray | None = None
) -> np.ndarray:
    values, unread = cells.to_numbers(sheet.cells[1:, places], decimal)
    if unread.any():
        row, index = np.argwhere(unread)[0] + (1, 0)
        line = sheet.lines[row] if lines is None else lines[row, places[index]]
        raise InputError(
            f"{sheet.name}, line {line}, under {sheet.cells[0, places[index]]!r}: "
            f"{sheet.cells[row, places[index]]!r} is not a number (with decimal={decimal!r}). "
            "Correct it, or leave the cell empty if the value is missing."
        )
    return values


def _readings(
    path: FilePath,
    at: list[str],
    value: str,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    sheet = read_sheet(path, **options)
    decimal = cells.decimal_mark(sheet, decimal)
    table = _table(sheet, np.arange(sheet.cells.shape[1]), decimal)
    column(table, value, allow_missing=True)
    table[value] = _numbers(sheet, np.flatnonzero(table.columns == value), decimal)[:, 0]
    for name in at:
        texts = column(table, name).astype(str).to_numpy()
        if len(texts) and all(map(cells.is_date, texts)):
            table[name] = cells.to_dates(texts, sheet.name, dayfirst)
    return table


def _has_header(sheet: Sheet, ids: Any) -> bool:
    """A header's cells are no ids: they are not numbers, and do not recur."""
    first, rest = sheet.cells[0], sheet.cells[1:]
    if ids is not None:
        return bool((match(first, as_ids(ids).unique()) < 0).all())
    if np.isin(first, rest).any() or not cells.to_numbers(first, ".")[1].all():
        return False
    numbered = rest.size and not cells.to_numbers(rest, ".")[1].any()
    if numbered or all(_HEADING.match(text) for text in first):
        return True
    raise InputError(
        f"{sheet.name}: its first row, {listing(first)}, could be a header or an edge. "
        "Pass header=True or header=False."
    )


def _gal(text: str, name: str, ids: Any, symmetrize: bool) -> Graph:
    first, _, body = text.strip().partition("\n")
    words = iter(body.split())
    neighbours: list[tuple[str, list[str]]] = []
    try:
        head = first.split()
        expected = int(head[1] if len(head) > 1 else head[0])
        for area in words:
            neighbours.append((area, [next(words) for _ in range(int(next(words)))]))
    except (StopIteration, ValueError, IndexError):
        raise InputError(
            f"{name} breaks the GAL format after {len(neighbours)} areas: each needs a line "
            "'id count', then that many neighbours."
        ) from None
    if len(neighbours) != expected:
        raise InputError(f"{name} announces {expected} areas but lists {len(neighbours)}.")
    areas = as_ids([area for area, _ in neighbours] if ids is None else ids)
    ends = as_ids([end for area, near in neighbours for other in near for end in (area, other)])
    found = match(ends, areas.unique())
    if (found < 0).any():
        raise InputError(f"{name} names unknown areas: {listing(ends[found < 0].unique())}.")
    links = sparse.coo_array(
        (np.ones(len(ends) // 2), (found[::2], found[1::2])), (len(areas),) * 2
    )
    return Graph.from_adjacency(links.tocsr() > 0, areas, symmetrize)
