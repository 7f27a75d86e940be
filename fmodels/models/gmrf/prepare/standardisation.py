"""Expected counts, by indirect standardisation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, listing
from fmodels.data.tables import as_numbers, as_table, column
from fmodels.data.types import Table


def expected_counts(
    table: Table,
    cases: str,
    population: str,
    by: str | Sequence[str],
    strata: str | Sequence[str] = (),
    reference: Table | None = None,
) -> pd.DataFrame:
    """What each area would count if its strata had the reference rates: E = sum_k n_k r_k.

    Args:
        table: A row for each area, period and stratum.
        cases, population: Its columns of counts, and of people or person-years at risk. A count may
            be missing, and then so is its area's total.
        by: The columns that make a row of the result, such as the area and the year.
        strata: The columns that the rates vary by, such as age and sex. Add the year to remove the
            common trend.
        reference: A table of a standard population, with the same `strata`, `cases` and
            `population`. By default the rates are those of `table` as a whole.

    Returns:
        The columns `by`, the totals of `cases` and `population`, `expected`, and `ratio`, which is
        the cases over that. Other columns are kept if they have one value a row.

    >>> table = {"id": list("aabb"), "age": [1, 2, 1, 2], "n": [90, 10, 10, 90], "y": [1, 2, 0, 8]}
    >>> expected_counts(table, "y", "n", by="id", strata="age")["expected"].round(1).tolist()
    [1.9, 9.1]
    """
    keys, layers = ([names] if isinstance(names, str) else list(names) for names in (by, strata))
    if not keys:
        raise InputError("by= must name a column, such as that of the areas.")
    own = _checked(table, cases, population, keys + layers)
    if taken := {"expected", "ratio"} & {cases, population, *keys}:
        raise InputError(f"The result has its own column {taken.pop()!r}. Rename the table's.")
    standard = own if reference is None else _checked(reference, cases, population, layers)
    standard = standard[standard[cases].notna()]
    codes = np.zeros(len(own) + len(standard), int)
    if layers:
        both = pd.concat([own[layers], standard[layers]])
        codes = both.groupby(layers, observed=True).ngroup().to_numpy()
    counts, people = (
        np.bincount(codes[len(own) :], standard[name], codes.max() + 1)[codes[: len(own)]]
        for name in (cases, population)
    )
    if (unknown := (people == 0) & (own[population] > 0)).any():
        raise InputError(
            f"The strata of rows {listing(own.index[unknown])} have no rate, since the reference "
            "has no one in them with a known count. Join them to other strata."
        )
    own["expected"] = own[population] * counts / np.where(people > 0, people, 1)
    groups, summed = own.groupby(keys, observed=True), [cases, population, "expected"]
    totals = groups[summed].sum()
    totals[cases] = totals[cases].where(groups[cases].count() == groups.size())
    others = [name for name in own if name not in (*keys, *summed, "ratio")]
    steady = [name for name in others if groups[name].nunique(dropna=False).max() == 1]
    totals["ratio"] = totals[cases] / totals["expected"]
    return totals.join(groups[steady].first()).reset_index()


def _checked(table: Table, cases: str, population: str, keys: list[str]) -> pd.DataFrame:
    frame = as_table(table, "table").copy()
    for name in keys:
        column(frame, name)
    for name in (cases, population):
        values = column(frame, name, allow_missing=name == cases)
        frame[name] = as_numbers(values, f"Column {name!r}")
        if (wrong := frame[name] < 0).any():
            raise InputError(f"Column {name!r} is negative in rows {listing(frame.index[wrong])}.")
    return frame
