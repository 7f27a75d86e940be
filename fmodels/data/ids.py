"""Match ids across files, where `01001`, `1001` and `1001.0` may name one area."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, listing
from fmodels.data.tables import label

_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?")


def as_ids(ids: Any) -> pd.Index:
    """Any sequence of labels as a flat index."""
    if isinstance(ids, np.ndarray | pd.Series | range):
        return pd.Index(ids, name=None)
    return pd.Index(list(ids), tupleize_cols=False)


def match(ids: Any, known: pd.Index) -> np.ndarray:
    """The position in `known` of each id, or -1.

    An id meets its exact spelling first, and failing that the one id with the same digits.

    >>> match([1001, "02", "x"], pd.Index(["01001", "2"]))
    array([ 0,  1, -1])
    """
    codes, wanted = pd.factorize(as_ids(ids), use_na_sentinel=False)
    found = known.get_indexer(wanted)
    if (found < 0).any():
        spellings: dict[str, list[int]] = {}
        for position, name in enumerate(known):
            spellings.setdefault(_digits(name), []).append(position)
        for index in np.flatnonzero(found < 0):
            candidates = spellings.get(_digits(wanted[index]), [-1])
            if len(candidates) > 1:
                raise InputError(
                    f"The id {listing([wanted[index]])} could be any of "
                    f"{listing(known[candidates])}. Spell the ids alike, as text, in both places."
                )
            found[index] = candidates[0]
    return found[codes]


def _digits(name: Any) -> str:
    text = label(name).strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text
