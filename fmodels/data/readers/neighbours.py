"""Graph files that list each area's neighbours: GAL, R-INLA, GWT, ragged rows and matrices."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data import limits
from fmodels.data.cells import to_numbers
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.graph import Graph
from fmodels.data.ids import as_ids, digits, match


class Links(NamedTuple):
    """A file's areas, and its links from one to another. `numbered` areas stand for positions."""

    areas: list[str]
    pairs: list[tuple[str, str]]
    weights: np.ndarray | None = None
    numbered: bool = False

    def is_mutual(self) -> bool:
        """Whether each link is returned, which no other kind of file does by chance."""
        pairs = {(digits(area), digits(other)) for area, other in self.pairs}
        return bool(pairs) and all(pair[::-1] in pairs for pair in pairs)

    def is_closed(self) -> bool:
        """Whether each area has one entry, and every neighbour is an area."""
        areas = set(map(digits, self.areas))
        return len(areas) == len(self.areas) and all(digits(b) in areas for _, b in self.pairs)

    def graph(self, name: str, ids: Iterable[object] | None, symmetrize: bool) -> Graph:
        areas = known = as_ids(self.areas if ids is None else ids)
        names = ids is not None and self.numbered and len(areas) == len(self.areas)
        if names and (match(self.areas, areas.unique()) < 0).all():
            known = as_ids(sorted(self.areas, key=lambda text: (len(text), text)))
        ends = as_ids([end for pair in self.pairs for end in pair])
        found = match(ends, known.unique())
        if (found < 0).any():
            raise InputError(f"{name} names unknown areas: {listing(ends[found < 0].unique())}.")
        weights = np.ones(len(self.pairs)) if self.weights is None else self.weights
        once = ~pd.Index(found[::2] * len(areas) + found[1::2]).duplicated()
        entries = (weights[once], (found[::2][once], found[1::2][once]))
        return Graph.from_adjacency(sparse.coo_array(entries, (len(areas),) * 2), areas, symmetrize)


def announced(first: list[str]) -> int | None:
    """The number of areas on a first line such as "48" or "0 48 states FIPS"."""
    if found := re.fullmatch(r"([0-9]{1,15})|0 ([0-9]{1,15})(?: .*[^\d\s.].*)", " ".join(first)):
        return int(found[1] or found[2])
    return None


def counted_lists(lines: list[list[str]], name: str, kind: str) -> Links:
    """GAL and R-INLA: the number of areas, then each one's id, its count and its neighbours."""
    words = (word for line in lines[1:] for word in line)
    areas: list[str] = []
    pairs: list[tuple[str, str]] = []
    try:
        expected = int(lines[0][len(lines[0]) > 1])
        for area in words:
            near = list(islice(words, count := int(next(words))))
            if len(near) < count:
                raise ValueError
            areas.append(area)
            pairs += [(area, other) for other in near]
    except (StopIteration, ValueError):
        raise InputError(
            f"{name} breaks the {kind} format after {len(areas)} areas: each needs its id, its "
            "count of neighbours, and then that many neighbours."
        ) from None
    if len(areas) != expected:
        raise InputError(f"{name} announces {expected} areas but lists {len(areas)}, as {kind}.")
    return Links(areas, pairs, numbered=_are_positions(areas))


def gwt(lines: list[list[str]], name: str, weights: bool | None, has_ids: bool) -> Links:
    """GeoDa's GWT: the number of areas, then two ids and a distance or weight on each line."""
    expected = announced(lines[0])
    body = lines[expected is not None :]
    if not body or any(len(line) != 3 for line in body):
        raise InputError(f"{name} breaks the GWT format: each line needs two ids and a number.")
    values = to_numbers(np.array([line[2] for line in body], dtype=object), ".")[0]
    areas = list(dict.fromkeys(end for side in (0, 1) for end in (line[side] for line in body)))
    if np.isnan(values).any() or len(areas) > (expected or len(areas)):
        raise InputError(f"{name} is no GWT file of {expected} areas with a number on each line.")
    if expected is not None and expected > len(areas) and not has_ids:
        limits.check_size(name, expected, limits.AREAS)
        start = int("0" not in areas)
        numbers = [str(number) for number in range(start, start + expected)]
        if set(areas) <= set(numbers):
            areas = numbers
        else:
            warn(f"{name} does not name its {expected - len(areas)} islands. Give them in ids=.")
    if weights is None and len(np.unique(values)) > 1:
        warn(
            f"{name}: GeoDa writes distances in a GWT file's third column, so all neighbours count "
            "alike. Pass weights=True to use it as weights, or weights=False to confirm."
        )
    pairs = [(line[0], line[1]) for line in body]
    return Links(areas, pairs, values if weights else None, _are_positions(areas))


def ragged_lists(rows: list[list[str]]) -> list[Links]:
    """The readings of rows that hold an area and then its neighbours, perhaps after their count."""
    readings = []
    for body in (rows, rows[1:]):
        areas = [row[0] for row in body]
        if len(set(areas)) < len(areas):
            continue
        cells = [[cell for cell in row[1:] if cell not in ("", "NA")] for row in body]
        choices = [cells]
        if all(near[:1] == [str(len(near) - 1)] for near in cells):
            choices.insert(0, [near[1:] for near in cells])
        if all(len(near) <= 1 for near in cells):  # one cell holds them all: "a;b" or "[1, 2]"
            marks = r"[,;|]" if any(" " in area for area in areas) else r"[,;|\s]"
            split = [re.split(marks, "".join(near).removeprefix("c(")) for near in cells]
            several = any(len(near) > 1 for near in split)
            choices.insert(
                0 if several else len(choices),
                [[w for word in near if (w := word.strip("[]() '\""))] for near in split],
            )
        for lists in choices:
            if "0" not in areas:  # R's spdep gives an island the neighbour 0
                lists = [[] if near == ["0"] else near for near in lists]
            pairs = [(a, b) for a, near in zip(areas, lists, strict=True) for b in near]
            readings.append(Links(areas, pairs))
    return readings


def matrix(rows: list[list[str]], decimal: str) -> Links | None:
    """A square of weights, with or without ids along its top and side."""
    width = len(rows[-1])
    if len(rows) > 1 and len(rows[0]) == width - 1:  # R leaves out the corner
        rows = [["", *rows[0]], *rows[1:]]
    if len(rows) - width not in (0, 1) or any(len(row) != width for row in rows) or width < 2:
        return None
    cells = np.array(rows, dtype=object)
    for top, side in [(1, 1), (0, 0)] if len(rows) == width else [(1, 0)]:
        values, unread = to_numbers(cells[top:, side:], decimal)
        values, areas = np.nan_to_num(values), [str(number) for number in range(len(values))]
        labels = list(cells[0, side:]) if top else areas
        if all(re.fullmatch(r"[VX]\d+", text) for text in labels):
            labels = [text[1:] for text in labels]
        areas = list(cells[1:, 0]) if side else labels
        if unread.any() or len(set(areas)) < len(areas) or len(set(labels)) < len(labels):
            continue
        order = match(areas, as_ids(labels))
        if (order >= 0).all():
            values = values[:, order]
        elif not _are_positions(labels):
            continue
        if np.ptp(values.diagonal()) == 0 and (len(values) > 2 or side):
            left, right = values.nonzero()
            pairs = [(areas[a], areas[b]) for a, b in zip(left, right, strict=True)]
            return Links(areas, pairs, values[left, right], _are_positions(areas))
    return None


def _are_positions(areas: list[str]) -> bool:
    counts = [{str(start + n) for n in range(len(areas))} for start in (0, 1)]
    return set(areas) in counts
