"""Pivot a table of one reading a row into curves."""

import numpy as np
import pandas as pd

from fmodels.data import limits, times
from fmodels.data.cells import as_text
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.grids import as_axis
from fmodels.data.headers import find_grid
from fmodels.data.tables import VARYING, as_numbers, column
from fmodels.data.wide import Parts


def pivot(table: pd.DataFrame, keys: list[str], at: str, value: str) -> Parts:
    """A curve for each value of `keys`. Columns constant within curves become covariates."""
    if not keys or table.empty or at == value or {at, value} & set(keys):
        raise InputError("A long table needs a row, and different columns in curve=, at=, value=.")
    groups = table.groupby([column(table, key) for key in keys], sort=False, observed=True)
    rows, places = groups.ngroup().to_numpy(), column(table, at)
    notes: list[str] = []
    axis = _points(places, at, notes)
    if places.dtype.kind == "m" or times.is_clock(as_text(places[:1])[0]):
        axis = times.past_midnight(axis, rows)
        notes.append(f"The times in {at!r} are counted in hours.")
    grid, points = np.unique(axis, return_inverse=True)
    _check_size(groups.ngroups, len(grid), len(table), at)
    repeated = pd.Index(rows * len(grid) + points).duplicated()
    if repeated.any():
        raise InputError(
            f"Rows {listing(table.index[repeated])} repeat a reading of the same curve at the "
            f"same {at!r}. Average them, or name more columns in curve=."
        )
    values = np.full((groups.ngroups, len(grid)), np.nan)
    values[rows, points] = as_numbers(column(table, value, allow_missing=True), value)
    others = table.drop(columns=[at, value]).groupby(rows)
    varies = others.nunique() > 1
    covariates = others.first().loc[:, ~varies.any()]
    for name in varies.columns[varies.any()]:
        curves = listing(covariates.loc[varies[name], keys[0]], 3)
        notes.append(f"{name!r} is no covariate, because it varies within the curves {curves}.")
        covariates.attrs.setdefault(VARYING, {})[name] = notes[-1]
        if varies[name].mean() <= 0.5:  # more likely a slip than a second reading
            warn(notes[-1])
    return Parts(values, grid, covariates, notes)


def _points(places: pd.Series, at: str, notes: list[str]) -> np.ndarray:
    """The place of each reading. It may be written as a header is, as in a melted table."""
    codes, distinct = pd.factorize(places)
    texts = as_text(distinct)
    if places.dtype.kind == "f" and (np.round(distinct, 2) == distinct).all():
        texts = np.array([f"{place:.2f}" for place in distinct])  # October is 2020.10
    texts = times.spell_out(texts)
    if all(map(times.is_date, texts)) and places.dtype.kind in "if":
        return as_axis(texts, at)[codes]
    if places.dtype.kind == "i" and "da" in at.lower() and places.between(30_000, 60_000).all():
        warn(f"{at!r} was read as numbers. If they are a spreadsheet's dates, format them so.")
    try:
        return as_axis(places, at)
    except InputError:
        if all(map(times.is_date, texts)):
            raise
    try:
        grid = find_grid(texts, f"Column {at!r}")
        unread = np.delete(texts, grid.places)
    except InputError:
        unread = texts
    if len(unread):
        raise InputError(f"Column {at!r} holds {listing(unread, 3)}: no numbers, dates or times.")
    notes += [f"In {at!r}, {texts[0]!r} is the point {grid.points[0]}.", *grid.notes]
    return grid.points[codes]


def _check_size(n_curves: int, n_points: int, n_readings: int, at: str) -> None:
    size = n_curves * n_points
    limits.check_size(
        f"A table of {n_curves:,} curves at {n_points:,} distinct values of {at!r}",
        size,
        limits.PIVOT if size > 100 * n_readings else limits.CELLS,
        f"Round {at!r} to a shared grid, or keep the readings as Observations.",
    )
