"""Give each curve its row of covariates: by label where both have labels, or else by position."""

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, listing, warn
from fmodels.data.ids import as_ids, match
from fmodels.data.names import names_an_id


def attach(own: pd.DataFrame, given: pd.DataFrame, labelled: bool) -> pd.DataFrame:
    """Join `given` to the labels and columns that came with the curves.

    `labelled` says that the user's table had row labels of its own, even if they only count.
    """
    given = _matched(own, given, labelled)
    if len(given) != len(own):
        raise InputError(f"There are {len(own)} curves but {len(given)} rows of covariates.")
    if not _counts(own.index) and _counts(given.index):
        given = given.set_axis(own.index)
    return given.assign(**{name: own[name].array for name in own if name not in given})


def in_order_of(labels: pd.Index, mask: pd.Series) -> pd.Series:
    """Reorder a Series that has the same row labels in another order."""
    same = len(labels) == len(mask) and labels.is_unique and labels.isin(mask.index).all()
    return mask.loc[labels] if same else mask


def _counts(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _matched(own: pd.DataFrame, given: pd.DataFrame, labelled: bool) -> pd.DataFrame:
    pair = _keys(own, given)
    if pair is None:
        if _counts(own.index) or not labelled or len(own) != len(given):
            return given
        # Curves that were shuffled keep row numbers, which a table that only counts still has.
        shuffled = own.index.is_unique and own.index.isin(given.index).all()
        return given.loc[own.index] if shuffled else given
    wanted, known = pair
    if wanted.equals(known):
        return given
    if not known.is_unique:
        if wanted.isin(known).any():
            warn("The covariates' labels repeat, so they met the curves by position.")
        return given
    found = match(wanted, known)
    if (found >= 0).all():
        return given.iloc[found]
    if (found >= 0).any():
        raise InputError(
            f"The covariates have no row labelled {listing(wanted[found < 0])}. Their unmatched "
            f"labels are {listing(known[np.setdiff1d(np.arange(len(known)), found)])}. Mend the "
            "labels, or pass the values as an array to match by position."
        )
    warn("The curves and the covariates share no label, so they were matched by position.")
    return given


def _keys(own: pd.DataFrame, given: pd.DataFrame) -> tuple[pd.Index, pd.Index] | None:
    """The labels of each side, from the index or from a column of ids."""
    if _counts(own.index) and own.columns.empty:
        return None
    ours, theirs = _candidates(own), _candidates(given)
    for name in [name for name in ours if name in theirs]:
        is_key = name in (own.index.name, given.index.name) or names_an_id(name)
        if is_key and theirs[name].is_unique and (ours[name].is_unique or name == given.index.name):
            return ours[name], theirs[name]
    if not _counts(own.index) and not _counts(given.index):
        return own.index, given.index
    for ids in ours.values():  # unnamed on one side: the same text on both is evidence enough
        if ids.dtype.kind == "O" and ids.is_unique:
            for known in theirs.values():
                if known.is_unique and ids.isin(known).mean() > 0.5:
                    return ids, known
    return None


def _candidates(table: pd.DataFrame) -> dict[object, pd.Index]:
    labels = {} if _counts(table.index) else {table.index.name: table.index}
    columns = {name: as_ids(values) for name, values in table.items()}
    plain = ("string", "integer", "floating", "categorical")
    return labels | {k: v for k, v in columns.items() if v.inferred_type in plain}
