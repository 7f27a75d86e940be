"""Tell from its content what kind of graph file this is, and read it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Unpack

from fmodels.data.errors import InputError, check_choice, listing, warn
from fmodels.data.graph import Graph
from fmodels.data.ids import as_ids
from fmodels.data.readers import neighbours
from fmodels.data.readers.delimited import Row
from fmodels.data.readers.edges import edge_list
from fmodels.data.readers.neighbours import Links
from fmodels.data.readers.sheet import (
    FileOptions,
    Sheet,
    read_rows,
    rectangle,
    used_width,
    without_comments,
)
from fmodels.data.types import FilePath

FORMATS = ("edges", "gal", "inla", "gwt", "neighbours", "matrix")


def read_graph(
    path: FilePath,
    ids: Iterable[object] | None = None,
    *,
    format: str | None = None,
    symmetrize: bool = False,
    header: bool | None = None,
    weights: bool | None = None,
    decimal: str | None = None,
    **options: Unpack[FileOptions],
) -> Graph:
    """An edge list, a GAL, GWT or R-INLA file, a row of neighbours for each area, or a matrix.

    Ids are read as text. In an edge list, an id alone on its row is an island.

    Args:
        ids: All the areas, if the file leaves out islands, or their names if it numbers them.
        format: "edges", "gal", "inla", "gwt", "neighbours" or "matrix", if that is ambiguous.
        symmetrize: Accept neighbours that are named, or weighted, in one direction only.
        header: Whether an edge list's first row names its columns, if that is ambiguous.
        weights: Whether the third column of an edge list or a GWT file holds weights.
    """
    check_choice("format", format, (*FORMATS, None))
    ids = None if ids is None else as_ids(ids)
    rows, sep = read_rows(path, **options)
    name, rows = Path(path).name, without_comments(rows, sep)
    for suffix in Path(name.lower()).suffixes[-2:]:
        format = format or {".gal": "gal", ".gwt": "gwt"}.get(suffix)
    links = None
    if format in (None, "gal", "inla", "gwt"):
        links = _announcing(rows, sep, name, format, weights, ids is not None)
    if links is None and format != "edges" and (format or weights is None):
        links = _listing(rows, sep, name, format, decimal)
    if links is not None:
        return links.graph(name, ids, symmetrize)
    if options.get("skip") is None:
        rows = _below_title(rows, name)
    rows = [(line, _without_attributes(cells)) for line, cells in rows]
    longer = [cells[0] for _, cells in rows[1:] if len(cells) == len(rows[0][1]) + 1]
    if longer and longer == [str(number) for number in range(1, len(rows))]:
        rows[0] = (rows[0][0], ["", *rows[0][1]])  # R's write.table leaves out the corner
    if any("{'weight':" in cell for _, cells in rows[:50] for cell in cells):
        raise InputError(f"{name} holds NetworkX attributes. Use Graph.from_networkx.")
    width = max(used_width(cells) for _, cells in rows)
    table = rectangle(rows, width, name, options.get("max_bytes"))
    sheet = Sheet(name, table[:, (table != "").any(axis=0)], [line for line, _ in rows], sep, [])
    return edge_list(sheet, ids, header, weights, decimal, symmetrize)


def _announcing(
    rows: list[Row], sep: str, name: str, format: str | None, weights: bool | None, has_ids: bool
) -> Links | None:
    """The links of a file whose first line gives the number of areas."""
    if format is None and (sep not in " \t" or neighbours.announced(rows[0][1]) is None):
        return None
    lines = [" ".join(cells).split() or [""] for _, cells in rows]
    if format == "gwt":
        return neighbours.gwt(lines, name, weights, has_ids)
    if format is not None:
        return neighbours.counted_lists(lines, name, format.upper())
    try:
        links = neighbours.counted_lists(lines, name, "GAL or R-INLA")
        if links.is_closed():
            return links
        problem = f"{name} names neighbours that are no areas, as GAL or R-INLA."
    except InputError as error:
        problem = str(error)
    with suppress(InputError):
        return neighbours.gwt(lines, name, weights, has_ids)
    raise InputError(
        f"{problem} Its first line, {listing(lines[0])}, seems to count the areas. If it is an "
        "edge list, pass format='edges', with skip=1 unless that line is an island."
    )


def _listing(
    rows: list[Row], sep: str, name: str, format: str | None, decimal: str | None
) -> Links | None:
    """The links of a file with a row for each area: its weights, or its neighbours."""
    cells = [row for _, row in rows]
    if format != "neighbours":
        links = neighbours.matrix(cells, decimal or ("," if sep == ";" else "."))
        if links is not None and (format or links.is_mutual() or len(links.areas) > 4):
            return links
        if format == "matrix":
            raise InputError(f"{name} is no square matrix of weights with a constant diagonal.")
    if format is None and all(len(row) <= 2 and row[-1].isalnum() for row in cells):
        return None  # no row has several neighbours
    readings = neighbours.ragged_lists(cells)
    closed = [links for links in readings if links.pairs and links.is_closed()]
    if format == "neighbours":
        if not readings:
            raise InputError(f"{name} has several rows for one area, so it lists no neighbours.")
        links = (closed or readings)[0]
        areas = dict.fromkeys([*links.areas, *(other for _, other in links.pairs)])
        return links._replace(areas=list(areas))
    for links in closed:
        several = len({area for area, _ in links.pairs}) < len(links.pairs)
        loops = any(area == other for area, other in links.pairs)
        packed = max(map(used_width, cells)) == 2
        if several and not loops and (links.is_mutual() or packed):
            return links
    return None


def _without_attributes(cells: list[str]) -> list[str]:
    return cells[:2] if cells[2:] == ["{}"] else cells  # NetworkX writes them after each edge


def _below_title(rows: list[Row], name: str) -> list[Row]:
    """Drop lone cells above the edges, but not islands: those are written as other ids are."""
    start = next((i for i, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), 0)

    def shape(text: str) -> str:
        return re.sub(r"[a-z]+", "a", re.sub(r"[A-Z]+", "A", re.sub(r"\d+", "0", text)))

    shapes = {shape(cell) for _, cells in rows[start + 1 : start + 200] for cell in cells[:2]}
    headed = not shapes & set(map(shape, rows[start][1][:2])) and len(rows) > start + 1
    headed = headed or rows[start][1][0].lower() in ("from", "source", "focal")
    while start and not headed and shape(rows[start - 1][1][0]) in shapes:
        start -= 1
        if not rows[start][1][0].isdigit():
            warn(f"{name}: {rows[start][1][0]!r} was read as an island. If a title, set skip=.")
    return rows[start:]
