"""Each level's mean curve, averaged over the other covariates, and their differences."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np
import pandas as pd
from scipy import linalg

from fmodels.data import InputError
from fmodels.data.errors import check_choice, listing
from fmodels.data.formula import parse
from fmodels.data.formula.tree import columns_in
from fmodels.data.tables import factor, label
from fmodels.inference.study import Study
from fmodels.results import Effect, Effects
from fmodels.results.fit import Scale
from fmodels.results.rows import distinct

_MOST_VALUES = 20  # of a numeric column that is read as a factor
_MOST_CURVES = 2000  # means or contrasts at once
_STANDING_IN = 24  # rows that stand for the data, where a link makes the average nonlinear


def means(study: Study, name: str, by: str | None, scale: Scale) -> Effects:
    cells = _cells(study, name, by, scale)
    return Effects({_title(level, within): mean for (within, level), mean in cells.items()}, True)


def contrasts(study: Study, name: str, against: object, by: str | None, scale: Scale) -> Effects:
    cells, found = _cells(study, name, by, scale), dict[str, Effect]()
    against = None if against is None else label(against)
    if against is not None:
        check_choice(f"level of {name!r}:", against, dict.fromkeys(level for _, level in cells))
    for group in dict.fromkeys(within for within, _ in cells):
        own = {level: mean for (within, level), mean in cells.items() if within == group}
        if len(own) > 1 and against in (None, *own):
            found |= {_title(pair, group): gap for pair, gap in differences(own, against).items()}
    if not found:
        raise InputError(f"There are no two levels of {name!r} to compare.")
    return Effects(found)


def differences(levels: Mapping[str, Effect], against: object) -> Effects:
    """Between all pairs, the later less the earlier, or of each level from the one `against`."""
    pairs = [(str(against), level) for level in levels if level != against]
    if against is None:
        pairs = list(combinations(levels, 2))
    if len(pairs) > _MOST_CURVES:
        raise InputError(f"{len(pairs):,} pairs are too many. Name one level in against=.")
    return Effects(
        {f"{second} - {first}": levels[second] - levels[first] for first, second in pairs}
    )


def factors_of(study: Study) -> list[str]:
    """The columns of the fixed terms that have a few levels."""
    names = dict.fromkeys(name for used in study.design.variables.values() for name in sorted(used))
    return [name for name in names if _is_factor(study, name, most=2)]


def combination(study: Study, table: pd.DataFrame, weights: np.ndarray, scale: Scale) -> Effect:
    """The weighted sum of the rows' population curves, from as few rows as give the same sum."""
    fixed = sorted(set[str]().union(*study.design.variables.values()))
    grouping = {name for term in study.design.random for name in term.columns}
    grouping |= {study.area} if study.area else set()
    table = table.drop(columns=sorted(grouping - set(fixed)))
    firsts, kinds = distinct(table, fixed)
    table, weights = table.iloc[firsts], np.bincount(kinds, weights)
    table = table.assign(
        **{name: _typical(study.table[name]) for name in table if name not in fixed}
    )
    chosen = weights if study.cells else _fewest(study, table, weights, scale)
    rows = np.flatnonzero(np.abs(chosen) > 1e-10 * np.abs(chosen).max())
    curves = (study.fit.curve(table.iloc[[row]], scale=scale) for row in rows)
    return reduce(add, (curve * weight for curve, weight in zip(curves, chosen[rows], strict=True)))


def _fewest(study: Study, table: pd.DataFrame, weights: np.ndarray, scale: Scale) -> np.ndarray:
    """Other weights, mostly 0, that give the same sum of the design's rows."""
    x = study.design.at(table)[0]
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    curved = scale == "response" and study.link != "identity"
    chosen = _evenly(x, weights) if curved else np.zeros(len(table))
    spanning = linalg.qr(x.T, mode="r", pivoting=True)[1][: x.shape[1]]
    rows = np.union1d(np.flatnonzero(chosen), spanning)
    chosen[rows] += np.linalg.lstsq(x[rows].T, (weights - chosen) @ x, rcond=1e-10)[0]
    return chosen


def _evenly(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, moved to a few rows spread along the design's main axis."""
    if len(x) <= _STANDING_IN:
        return weights.copy()
    centred = x - weights @ x
    order = np.argsort(centred @ np.linalg.svd(centred, full_matrices=False)[2][0])
    shares = (np.arange(_STANDING_IN) + 0.5) / _STANDING_IN
    picked = order[np.searchsorted(np.cumsum(weights[order]), shares)]
    return np.bincount(picked, minlength=len(x)) / _STANDING_IN


def _typical(column: pd.Series) -> object:
    """One value of a column that is in no term, but that a smooth may use."""
    return column.median() if pd.api.types.is_float_dtype(column) else column.iloc[0]


def _cells(study: Study, name: str, by: str | None, scale: Scale) -> dict[tuple[str, str], Effect]:
    own, outer = _columns(study, name), [] if by is None else _columns(study, by)
    if set(own) & set(outer):
        raise InputError(f"by= must name another column than {name!r}.")
    table, cells = study.table, {}
    levels, labels = factor(table, *own)
    groups, names = factor(table, *outer) if outer else (0 * levels, [""])
    firsts = np.unique(groups * len(labels) + levels, return_index=True)[1]
    if len(firsts) > _MOST_CURVES:
        raise InputError(
            f"{len(firsts):,} mean curves are too many. The limit is {_MOST_CURVES:,}."
        )
    for first in firsts:
        rows = table.copy()
        for column in own + outer:
            rows[column] = table[column].iloc[[first] * len(table)].array
        if study.cells:  # an empty one has no curve
            keys = [pd.MultiIndex.from_frame(t[list(study.cells)]) for t in (rows, table)]
            rows = rows[keys[0].isin(keys[1])]
        mean = combination(study, rows, np.full(len(rows), 1 / len(rows)), scale)
        cells[names[groups[first]], labels[levels[first]]] = mean
    return cells


def _columns(study: Study, name: str) -> list[str]:
    """Those that `name` stands for: a column, a term such as "C(dose)", or cells such as "a:b"."""
    known = set[str]().union(*study.design.variables.values())
    if isinstance(name, Sequence) and not isinstance(name, str):
        return [column for part in name for column in _columns(study, part)]
    columns = [name]
    if name not in known:
        try:
            columns = [
                c for part in parse(f"0 + {name}").terms[0].parts for c in sorted(columns_in(part))
            ]
        except (InputError, IndexError):
            columns = []
    if not columns or not set(columns) <= known:
        raise InputError(f"The model has no factor {name!r}. It has {listing(sorted(known))}.")
    for column in columns:
        if not _is_factor(study, column, _MOST_VALUES):
            raise InputError(
                f"{column!r} is a number with many values, not a factor. See its slope in "
                f"fit.effect, or chosen values in fit.curve({{{column!r}: ...}})."
            )
    return columns


def _is_factor(study: Study, name: str, most: int) -> bool:
    column = study.table[name]
    coded = any(f"({name}" in title and title[0] in "CST" for title in study.design.batches)
    return coded or not pd.api.types.is_numeric_dtype(column) or column.nunique() <= most


def _title(name: str, within: str) -> str:
    return f"{name} | {within}" if within else name
