"""Give the text of cells its meaning: numbers, gaps and labels."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, check_choice, listing, warn
from fmodels.data.names import names_an_id

MISSING = frozenset(
    ["", ".", "-", "--", "?", "#n/a", "<na>", "n.a.", "n/a", "na", "nan", "-nan", "null", "\\n"]
)
FRACTION = {mark: re.compile(rf"[-+]?\d*\{mark}\d+(?:[eE][-+]?\d+)?") for mark in ".,"}
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = {mark: re.compile(rf"-?[0-9]+(?:\{mark}[0-9]+)?(?:e[-+][0-9]+)?") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I | re.A)
_ID = re.compile(r"0\d+|\d{16,}")


def as_text(values: Iterable[object]) -> np.ndarray:
    """Any cells as a file would hold them: trimmed text, and nothing for a gap."""
    texts = ["" if pd.isna(value) is True else str(value).strip() for value in values]
    return np.array(texts, dtype=object)


def decimal_mark(cells: np.ndarray, name: str, decimal: str | None, usual: str = ".") -> str:
    """Whether the numbers use a point or a comma, refused when 1,234 could be either."""
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
        return decimal
    other = "," if usual == "." else "."
    texts = pd.unique(cells.ravel())
    unusual = [text for text in texts if other in text and FRACTION[other].fullmatch(text)]
    if not unusual:
        return usual
    grouped = all(map(GROUPED[other].fullmatch, unusual))
    if n_usual := sum(1 for text in texts if FRACTION[usual].fullmatch(text)):
        return usual if grouped or n_usual >= len(unusual) else other
    if not grouped:
        return other
    raise InputError(
        f"{name}: in {unusual[0]!r}, {other!r} could mark decimals or thousands. "
        f"Pass decimal={other!r} for the first, or decimal={usual!r} for the second."
    )


def to_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells as floats, and a mask of those that are neither a number nor missing."""
    thousands = "," if decimal == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{thousands}'\s]\d{{3}})+(?:\{decimal}\d+)?")
    codes, texts = pd.factorize(cells.ravel())
    numbers, unread = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
    is_plain = _PLAIN[decimal].fullmatch
    for index, text in enumerate(texts):
        if is_plain(text):
            numbers[index] = float(text.replace(",", "."))
            continue
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        if grouped.fullmatch(text):
            text = re.sub(rf"[{thousands}'\s]", "", text)
        if thousands not in text and _NUMBER.fullmatch(plain := text.replace(",", ".")):
            numbers[index] = float(plain)
        else:
            unread[index] = text.lower() not in MISSING
    return numbers[codes].reshape(cells.shape), unread[codes].reshape(cells.shape)


def to_column(cells: np.ndarray, decimal: str, name: str, is_key: bool = False) -> pd.Series:
    """Numbers if every cell is one, and text otherwise. Ids that numbers would spoil stay text."""
    numbers, unread = to_numbers(cells, decimal)
    if unread.any():  # a column pasted from elsewhere may use the other mark
        other = to_numbers(cells, "," if decimal == "." else ".")
        numbers, unread = (numbers, unread) if other[1].any() else other
    texts, is_key = pd.unique(cells), is_key or names_an_id(name)
    is_id = any(map(_ID.fullmatch, texts))
    if not unread.any() and not is_id:
        merged = _merged(cells, numbers)
        is_id = is_key and (bool(merged) or any(re.fullmatch(r"\d+[eE]\d+", t) for t in texts))
        if merged and not is_id:
            warn(f"In column {name!r}, {listing(merged)} were read as the same number.")
    if unread.any() or is_id:
        if not is_id and not is_key and np.isfinite(numbers).sum() >= 2 * unread.sum():
            warn(f"Column {name!r} was read as text, because of {listing(cells[unread], 3)}.")
        codes = is_key and all(re.fullmatch("[A-Z]{2}", text) for text in texts)  # NA is Namibia
        return pd.Series([None if t.lower() in MISSING and not codes else t for t in cells])
    return pd.Series(whole_if_possible(numbers))


def whole_if_possible(points: np.ndarray) -> np.ndarray:
    whole = (np.abs(points) < 2**53).all() and (points % 1 == 0).all()
    return points.astype(np.int64) if whole else points


def _merged(cells: np.ndarray, numbers: np.ndarray) -> list[str]:
    """Two labels, such as 1.1 and 1.10, that are one number. 2 and 2.0 are one label."""
    seen: dict[float, str] = {}
    for text, number in dict(zip(cells, numbers.tolist(), strict=True)).items():
        if number % 1 > 0 and seen.setdefault(number, text) != text:
            return [seen[number], text]
    return []
