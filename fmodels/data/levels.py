"""The levels of a factor: their order, and spellings that may be slips."""

import unicodedata
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from fmodels.data.errors import InputError, listing


def sorted_levels(values: pd.Series) -> pd.Index:
    """The levels that occur: in a categorical's order, or else sorted, as text if need be."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.remove_unused_categories().cat.categories.tolist()
    else:
        try:
            levels = values.drop_duplicates().tolist()
            hash(tuple(levels))
        except TypeError:
            raise InputError(f"{values.name!r} holds lists, which cannot be levels.") from None
        try:
            levels = sorted(levels)
        except TypeError:
            levels = sorted(levels, key=str)
    return pd.Index(levels, dtype=object, tupleize_cols=False)


def check_distinct(name: str, labels: Iterable[str]) -> None:
    """Refuse levels that differ but are written alike, such as 1 and "1"."""
    if repeated := [text for text, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"Two levels of {name!r} have the same name, {listing(repeated)}. Rename one."
        )


def lookalikes(name: str, labels: Iterable[str]) -> list[str]:
    """A note on levels that differ only by case, spaces or the encoding of accents, if any do.

    >>> lookalikes("arm", ["Control", "control", "drug"])[0][:46]
    "The levels 'Control', 'control' of 'arm' diffe"
    """
    spellings: dict[str, list[str]] = {}
    for text in labels:
        plain = "".join(unicodedata.normalize("NFKC", text).casefold().split())
        spellings.setdefault(plain, []).append(text)
    alike = [text for texts in spellings.values() if len(texts) > 1 for text in texts]
    note = (
        f"The levels {listing(alike)} of {name!r} differ only by case or spacing, and count as "
        "separate groups. If that is a slip, spell them alike."
    )
    return [note] if alike else []
