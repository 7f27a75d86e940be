"""Give the text of a sheet its meaning: numbers, dates, labels and grid headers."""

import re
import unicodedata
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, check_choice, listing, warn
from fmodels.data.files import Sheet

MISSING = frozenset(["", ".", "-", "--", "?", "#n/a", "<na>", "n.a.", "n/a", "na", "nan", "null"])
_FRACTION = {mark: re.compile(rf"[-+]?\d*\{mark}\d+(?:[eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
_ID = re.compile(r"0\d+|\d{16,}")
_DATE = re.compile(
    r"X?(\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|(?:\d\d?[- ])?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
    r"[- ](?:\d\d?, )?\d{4})"
    r"([T ]\d\d?:\d\d\S*)?",
    re.IGNORECASE,
)
_PREFIXED = re.compile(r"([^\W\d_][^\d]*?)(-?\d+(?:[.,]\d+)?)")


def decimal_mark(sheet: Sheet, decimal: str | None) -> str:
    """Whether the sheet's numbers use a point or a comma, refused when 1,234 could be either."""
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
        return decimal
    usual, other = (",", ".") if sheet.sep == ";" else (".", ",")
    texts = pd.unique(sheet.cells.ravel())
    unusual = [text for text in texts if other in text and _FRACTION[other].fullmatch(text)]
    if not unusual or any(map(_FRACTION[usual].fullmatch, texts)):
        return usual
    if not all(map(_GROUPED[other].fullmatch, unusual)):
        return other
    line = sheet.lines[np.argwhere(sheet.cells == unusual[0])[0, 0]]
    raise InputError(
        f"{sheet.name}, line {line}: in {unusual[0]!r}, {other!r} could mark decimals or "
        f"thousands. Pass decimal={other!r} for the first, or decimal={usual!r} for the second."
    )


def to_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells as floats, and a mask of those that are neither a number nor missing."""
    thousands = "," if decimal == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{thousands}'\s]\d{{3}})+(?:\{decimal}\d+)?")
    codes, texts = pd.factorize(cells.ravel())
    numbers, unread = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
    for index, text in enumerate(texts):
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        if grouped.fullmatch(text):
            text = re.sub(rf"[{thousands}'\s]", "", text)
        if thousands not in text and _NUMBER.fullmatch(plain := text.replace(",", ".")):
            numbers[index] = float(plain)
        else:
            unread[index] = text.lower() not in MISSING
    return numbers[codes].reshape(cells.shape), unread[codes].reshape(cells.shape)


def to_column(cells: np.ndarray, decimal: str, name: str) -> pd.Series:
    """Numbers if every cell is one, and text otherwise. Leading zeros mark an id, which is text."""
    numbers, unread = to_numbers(cells, decimal)
    if unread.any():  # a column pasted from elsewhere may use the other mark
        other = to_numbers(cells, "," if decimal == "." else ".")
        numbers, unread = (numbers, unread) if other[1].any() else other
    is_id = any(map(_ID.fullmatch, cells))
    if unread.any() or is_id:
        if not is_id and np.isfinite(numbers).sum() >= 2 * unread.sum():
            warn(f"Column {name!r} was read as text, because of {listing(cells[unread], 3)}.")
        return pd.Series([None if text.lower() in MISSING else text for text in cells])
    whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def to_dates(texts: np.ndarray, name: str, dayfirst: bool | None) -> np.ndarray:
    """Dates, refused when they read both as day/month and as month/day."""
    codes, unique = pd.factorize(np.array([text.removeprefix("X") for text in texts], dtype=object))
    parts = [re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", text) for text in unique]
    pairs = [(int(part[1]), int(part[2])) for part in parts if part]
    if pairs and dayfirst is None:
        day_leads, month_leads = (any(pair[side] > 12 for pair in pairs) for side in (0, 1))
        if day_leads == month_leads:
            raise InputError(
                f"{name}: dates such as {unique[0]!r} could be day/month or month/day. "
                "Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = day_leads
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            first = bool(pairs and dayfirst)
            dates = pd.to_datetime(unique, format="mixed", dayfirst=first, utc=True)
    except ValueError as error:
        raise InputError(f"{name}: cannot read a date: {error}") from None
    return dates.tz_localize(None).to_numpy("datetime64[us]")[codes]


def grid_headers(
    headers: np.ndarray, name: str, decimal: str, prefix: str | None, dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which headers are grid points, as positions, and the points themselves."""
    kinds: dict[str, list[int]] = defaultdict(list)
    numbers = to_numbers(headers, decimal)[0]
    digits = headers.copy()
    for index, text in enumerate(headers):
        if np.isfinite(numbers[index]):
            kinds[""].append(index)
        elif is_date(text):
            kinds["(date)"].append(index)
        elif found := _PREFIXED.fullmatch(text):
            kinds[found[1]].append(index)
            digits[index] = found[2].replace(",", ".")
    if prefix is None:
        candidates: list[str] = [kind for kind in ("", "(date)") if kind in kinds]
        longest = max(map(len, kinds.values()), default=0)
        if sum(len(kinds[kind]) for kind in candidates) < min(longest, 3):
            # A few numbered covariates (pc1, pc2) may stand beside a long run, but not X.1 by X1.
            stems = {kind.rstrip("._- ") for kind in kinds if 3 * len(kinds[kind]) > longest}
            candidates += [k for k in kinds if k.rstrip("._- ") in stems and k not in candidates]
        if len(candidates) > 1:
            examples = listing(headers[kinds[kind][0]] for kind in candidates)
            raise InputError(
                f"{name}: the grid could be the columns like any of {examples}. "
                "Name the grid's prefix with prefix=, or rename the other columns."
            )
        prefix = next(iter(candidates), "")
    if prefix not in kinds:
        raise InputError(
            f"{name}: no column is headed by a grid point (12, 2020-01-31, {prefix or 't_'}12). "
            f"The headers are {listing(headers)}. For curves in columns pass curves_in='columns'; "
            "for one reading a row use read_long."
        )
    places = np.array(kinds[prefix])
    if prefix == "(date)":
        return places, to_dates(headers[places], name, dayfirst)
    points = digits[places].astype(float) if prefix else numbers[places]
    return places, points.astype(np.int64) if (points % 1 == 0).all() else points
