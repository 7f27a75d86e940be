"""Match ids across files, where `01001`, `1001` and `1001.0` may name one area."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fmodels.data import limits
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.tables import label

_WHOLE_NUMBER = re.compile(r"(\d+)(?:\.0+)?")


def as_ids(ids: Iterable[object]) -> pd.Index:
    """Any sequence of labels as a flat index."""
    if isinstance(ids, range):
        limits.check_size("The range of ids", (ids.stop - ids.start) // ids.step, limits.AREAS)
    if isinstance(ids, np.ndarray | pd.Series | range):
        return pd.Index(ids, name=None)
    return pd.Index(list(ids), tupleize_cols=False)


def match(ids: Iterable[object], known: pd.Index) -> np.ndarray:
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
            spellings.setdefault(digits(name), []).append(position)
        for index in np.flatnonzero(found < 0):
            candidates = spellings.get(digits(wanted[index]), [-1])
            if len(candidates) > 1:
                raise InputError(
                    f"The id {listing([wanted[index]])} could be any of "
                    f"{listing(known[candidates])}. Spell the ids alike, as text, in both places."
                )
            found[index] = candidates[0]
    return found[codes]


def one_spelling(pairs: np.ndarray) -> np.ndarray:
    """Pairs of ids in which an area written as 2 and 2.0, or as 01001 and 1001, has one name.

    Leading zeros tell areas apart only if one column holds both spellings.
    """
    spellings: dict[str, list[object]] = {}
    codes, names = pd.factorize(pairs.ravel(), use_na_sentinel=False)
    for name in names:
        spellings.setdefault(digits(name).casefold(), []).append(name)
    columns = [set(column) for column in pairs.T]
    renamed: dict[object, object] = {}
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        bare = {name: re.sub(r"(?<=\d)\.0+$", "", label(name).strip()) for name in alike}
        apart = any(len({bare[name] for name in alike if name in seen}) > 1 for seen in columns)
        if apart or len(set(map(digits, alike))) > 1:
            warn(f"The ids {listing(alike)} were kept as different areas.")
            renamed |= {name: bare[name] for name in alike if isinstance(name, str)}
        else:
            best = max(alike, key=lambda name: (len(bare[name]), -len(str(name))))
            renamed |= dict.fromkeys(alike, best)
    if not renamed:
        return pairs
    return np.array([renamed.get(name, name) for name in names], object)[codes].reshape(pairs.shape)


def digits(name: object) -> str:
    """An id without its leading zeros and its .0, if it is a whole number."""
    text = label(name).strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return (number[1].lstrip("0") or "0") if number else text
