"""Decide from the evidence how a wide table is laid out. Files and DataFrames both come here."""

import re
from typing import NamedTuple

import numpy as np

from fmodels.data import times
from fmodels.data.cells import to_numbers
from fmodels.data.errors import InputError, check_choice, listing, warn
from fmodels.data.headers import Grid, NoGrid, find_grid, is_monotone, resembles_a_point
from fmodels.data.names import is_unnamed, names_a_period, names_an_axis, names_an_id

SAMPLE = 200  # rows that are looked at


class Layout(NamedTuple):
    """Whether the first row is a header, and the column that holds the grid, if one does."""

    header: bool
    grid_column: int | None


def decide(
    cells: np.ndarray, name: str, decimal: str, curves_in: str | None, header: bool | None
) -> Layout:
    """The layout of a rectangle of text, refused where two are plausible."""
    check_choice("curves_in", curves_in, ("rows", "columns", None))
    check_choice("header", header, (True, False, None))
    cells = cells[:SAMPLE, : 5 * SAMPLE]
    numbers, unread = to_numbers(cells, decimal)
    if header is None:
        header = _has_header(cells, numbers, unread, name, curves_in == "columns")
    if curves_in == "rows":
        return Layout(header, None)
    body, values = cells[int(header) :], numbers[int(header) :]
    first = int(header and _has_row_names(cells, values))
    if curves_in is None and not _runs_down(
        cells[0] if header else None, body, values, first, name
    ):
        return Layout(header, None)
    return Layout(header, first)


def describe(headers: np.ndarray, grid: Grid, numeric: list[int], name: str) -> list[str]:
    """Say which columns are the grid, and warn of `numeric` ones that may belong to it."""
    first, last = grid.places[[0, -1]]
    for place in numeric:
        beside = place in (first - 1, last + 1) and (place > 0 or not is_unnamed(headers[0]))
        if first < place < last or (beside and resembles_a_point(headers[place], grid)):
            warn(
                f"{name}: column {place + 1} ({headers[place]!r}) was read as a covariate. "
                "If it belongs to the curves, head it with its grid point."
            )
    points, texts = grid.points, headers[grid.places]
    jumbled = not (is_monotone(points) or is_monotone(texts))
    if jumbled and points.dtype.kind == "f" and not _is_steady(np.sort(points)):
        warn(
            f"{name}: the headers {listing(texts, 4)} are out of order, and were sorted. Check "
            "that they are no curve, and no repeated headers to which .1 was added."
        )
    ends = [str(point).removesuffix("T00:00:00.000000") for point in grid.points[[0, -1]]]
    others = np.delete(headers, grid.places)
    return [
        f"{name}: the {len(grid.places)} headers {headers[first]!r} to {headers[last]!r} are the "
        f"grid, {ends[0]} to {ends[1]}." + f" Covariates: {listing(others)}." * bool(len(others)),
        *grid.notes,
    ]


def leading_labels(numbers: np.ndarray, unread: np.ndarray) -> int:
    """How many columns of a table without a header label the curves: text, counts or classes."""
    texts = np.flatnonzero(unread.mean(axis=0) > 0.5)
    count = int(texts[-1]) + 1 if len(texts) and texts[-1] < (numbers.shape[1] - 1) / 2 else 0
    column, rest = numbers[:, count], numbers[:, count + 1 :]
    if not rest.size or len(column) < 3:
        return count
    classes = (column == np.floor(column)).all() and column.std() > 0 and _fractional(rest) > 0.5
    return count + int(classes or _stands_out(column, rest))


def _has_header(
    cells: np.ndarray, numbers: np.ndarray, unread: np.ndarray, name: str, in_columns: bool
) -> bool:
    """A header is a row unlike those below it."""
    top, below = numbers[0], numbers[1:]
    if not len(below) or is_unnamed(cells[0, 0]):
        return True
    labels = np.flatnonzero(unread[0])
    headings = (_is_heading(cells[0, at]) and not _is_alike(cells[:, at]) for at in labels)
    if not unread[1:, labels].any(axis=0).all() or any(headings):
        return True
    named = len(labels) > 0 and not any(_is_alike(cells[:, at]) for at in labels)
    places = np.isfinite(top) & np.isfinite(below).any(axis=0)
    if places.sum() < 2:
        return True
    points, below = top[places], below[:, places]
    resembles = _resembles(points, below)
    if _is_steady(numbers[:, 0]) and len(cells) > 3 and _stands_out(numbers[:, 0], numbers[:, 1:]):
        return False
    if in_columns and len(labels):
        return not resembles
    if len(np.unique(points)) == len(points):
        whole = not _fractional(points) and _fractional(below) > 0.5
        ordered = is_monotone(points) or is_monotone(cells[0, places])
        even = len(points) > 2 and _is_steady(np.sort(points))
        if named and (not resembles or whole or (ordered and not _fractional(points))):
            if resembles and not (whole or even):
                warn(f"{name}: its first row was read as the grid. If a curve, pass header=False.")
            return True
        if (even and ordered) or ((ordered or even) and (whole or not resembles)):
            return True
        if resembles and not (named or ordered or even or whole):
            return False
    elif not resembles and named:
        return True
    elif resembles and not named:
        return False
    raise InputError(
        f"{name}: its first row, {listing(cells[0], 4)}, could be the grid or a curve. "
        "Pass header=True for the first, or header=False for the second."
    )


def _is_alike(column: np.ndarray) -> bool:
    """Whether a column's first text is one of its values: it recurs, or is s1 above s2."""
    shapes = [re.sub(r"\d+", "0", text) for text in column]
    return shapes[0] in shapes[1:]


def _is_heading(text: str) -> bool:
    return names_an_id(text) or names_an_axis(text) or names_a_period(text)


def _resembles(row: np.ndarray, below: np.ndarray) -> bool:
    if not below.size:
        return False
    with np.errstate(all="ignore"):
        low, high = np.nanmin(below, axis=0), np.nanmax(below, axis=0)
        slack = np.maximum((high - low) * max(0.5, 6 / len(below)), (high.max() - low.min()) / 10)
        return bool(((row >= low - slack) & (row <= high + slack)).mean() >= 0.75)


def _fractional(numbers: np.ndarray) -> float:
    finite = numbers[np.isfinite(numbers)]
    return float((finite % 1 != 0).mean()) if finite.size else 0.0


def _is_steady(points: np.ndarray) -> bool:
    """Whether numbers rise or fall in equal steps, give or take rounding."""
    if len(points) < 2 or not (np.abs(points) < 1e150).all() or not is_monotone(points):
        return False
    steps = np.abs(np.diff(points))
    return bool(np.ptp(steps) <= 0.05 * steps.mean())


def _stands_out(column: np.ndarray, rest: np.ndarray) -> bool:
    """Whether a column is ordered as a grid is, while the next is not."""
    if len(column) < 3 or not rest.size or _is_steady(rest[:, 0]):
        return False
    if _is_steady(column):
        return len(column) > 4 or not _resembles(column, rest.T[np.isfinite(rest).all(axis=0)])
    return len(column) > 9 and is_monotone(column) and not is_monotone(rest[:, 0])


def _counts(column: np.ndarray) -> bool:
    return len(column) > 0 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _is_ordered(texts: np.ndarray, numbers: np.ndarray) -> bool:
    if len(texts) < 2:
        return False
    if all(map(times.is_date, texts)) or all(map(times.is_clock, texts)):
        return len(set(texts)) == len(texts)
    return is_monotone(numbers)


def _has_row_names(cells: np.ndarray, values: np.ndarray) -> bool:
    """Whether the first column only numbers the rows, and the grid may be in the second."""
    if cells.shape[1] < 3 or not re.fullmatch(r"X|index|row|#|", cells[0, 0], re.IGNORECASE):
        return cells.shape[1] > 2 and is_unnamed(cells[0, 0]) and _counts(values[:, 0])
    if names_an_axis(cells[0, 1]) or names_a_period(cells[0, 1]):
        return _counts(values[:, 0]) or _is_ordered(cells[1:, 1], values[:, 1])
    dated = len(cells) > 1 and all(map(times.is_date, cells[1:, 1]))
    return _counts(values[:, 0]) and (dated or _stands_out(values[:, 1], values[:, 2:]))


def _runs_down(
    headers: np.ndarray | None, body: np.ndarray, values: np.ndarray, first: int, name: str
) -> bool:
    """Whether the grid runs down column `first`, with a curve in each column after it."""
    if body.shape[1] < first + 2 or not _is_ordered(body[:, first], values[:, first]):
        return False
    column, rest = values[:, first], values[:, first + 1 :]
    if np.isnan(rest[:, 0]).all():  # text beside it: covariates of rows
        return False
    dated, title = bool(np.isnan(column).all()), "" if headers is None else headers[first]
    doubt = InputError(
        f"{name}: column {first + 1} ({listing(body[:, first], 3)}) could be the grid, with one "
        "curve a column. Pass curves_in='columns' if it is, or curves_in='rows' if it is not."
    )
    if headers is None:
        if dated or _stands_out(column, rest):
            raise doubt
        return False
    if names_an_id(title):
        return False
    axis = names_an_axis(title) and not re.fullmatch(r"X(\.\d+)?", title)  # R's row names
    period = names_a_period(title) or dated
    try:
        grid = find_grid(headers[first:], name, dayfirst=True)
    except NoGrid:
        return (axis or period) and not np.isnan(rest).all(axis=0).any()
    except InputError:
        return False
    if grid.places[0] == 0:  # the column is headed like the others: V1, V2, V3
        if grid.stem and len(column) > 4 and _stands_out(column, rest):
            raise doubt
        return False
    samples = names_an_id(grid.stem)
    if samples and (axis or period):
        return True
    vague = grid.stem in ("", "x", "v", "y", "col", "column", "var")
    along = grid.stem.startswith("(") or (not vague and _is_heading(grid.stem) and not samples)
    if along or (grid.places[0] > 1 and not axis):
        return False
    unlike_ids = not _counts(column) and _stands_out(column, rest)
    spaced = unlike_ids and (np.abs(np.diff(column)) != 1).all()
    if axis or (unlike_ids and samples) or (spaced and (grid.stem or is_unnamed(title))):
        raise doubt
    if samples or (period and len(body) > len(headers) and len(grid.stem) != 1):
        warn(f"{doubt} It was read with one curve a row.")
    return False
