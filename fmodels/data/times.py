"""Dates and times of day, however they are written."""

import re
import warnings

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError

MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_CLOCK = re.compile(
    r"(?:(\d{1,5}) days?,? )?(\d{1,4})(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?:\s?([ap])\.?m\.?)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"X?(?P<day>\d{4}[-/._]\d\d?[-/._]\d\d?|\d{4}[-/]\d\d|\d{4}m\d\d?|\d{4}[- .]?q[1-4]"
    r"|q[1-4][- ]\d{4}|\d{4}-?w\d\d|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?/\d{4}"
    rf"|(?:\d\d?[-. ]?)?(?:{MONTH})\.?[- ]?(?:\d\d?,? )?\d{{4}}"
    rf"|(?:\d\d?-)?(?:{MONTH})-\d\d|\d{{4}}[- ](?:{MONTH}))"
    r"(?:(?:T|,? +|\.)(?P<time>\d\d?[:.]\d\d\S*(?:\s[ap]m)?(?: (?:utc|gmt|[-+]\d{4}))?))?",
    re.IGNORECASE,
)
_TRIPLE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{2,4})")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_YEAR_MONTH = re.compile(r"(19|20)\d\d\.?(0[1-9]|1[0-2])")


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def spell_out(texts: np.ndarray) -> np.ndarray:
    """Put dashes in 20200131, or in 202001 and 2020.01, if all the texts are such dates."""
    if len(texts) > 2 and all(map(_YEAR_MONTH.fullmatch, texts)):
        months = [f"{text[:4]}-{text[-2:]}" for text in texts]
        # Only a December followed by its January shows that these are not plain numbers.
        if {f"{int(month[:4]) + 1}-01" for month in months if month[5:] == "12"} & set(months):
            return np.array(months, dtype=object)
    if not all(map(_COMPACT.fullmatch, texts)):
        return texts
    return np.array([f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts], dtype=object)


def to_hours(texts: np.ndarray) -> np.ndarray:
    """Times of day, or durations, in hours.

    >>> to_hours(np.array(["08:30", "12:15 AM", "1 pm"]))
    array([ 8.5 ,  0.25, 13.  ])
    """
    codes, unique = pd.factorize(texts)
    hours = []
    for found in filter(None, map(_CLOCK.fullmatch, unique)):
        day, hour, minute, second = (float(p.replace(",", ".")) for p in found.groups("0")[:4])
        if found[5]:
            hour = hour % 12 + 12 * (found[5].lower() == "p")
        hours.append(24 * day + hour + minute / 60 + second / 3600)
    return np.array(hours)[codes]


def past_midnight(hours: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Count on from 24, where curves listed in order run through a night."""
    by_curve = pd.Series(hours).groupby(curves)
    steps = by_curve.diff().to_numpy()
    wraps = steps < -12
    if not wraps.any() or (steps[~wraps] < 0).any():
        return hours
    nightly = np.unique(curves[wraps])
    start, end = by_curve.first()[nightly].min(), by_curve.last()[nightly].max()
    return hours + 24 * (hours < (start + end) / 2) if end < start else hours


def to_dates(texts: np.ndarray, name: str, dayfirst: bool | None) -> np.ndarray:
    """Dates, refused when they read both as day/month and as month/day."""
    codes, unique = pd.factorize(texts)
    parts = list(filter(None, map(_DATE.fullmatch, unique)))
    triples = list(filter(None, (_TRIPLE.fullmatch(part["day"]) for part in parts)))
    if triples and dayfirst is None:
        day_leads, month_leads = (any(int(t[side]) > 12 for t in triples) for side in (1, 2))
        if day_leads == month_leads:
            raise InputError(
                f"{name}: dates such as {triples[0][0]!r} could be day/month or month/day. "
                "Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = day_leads
    try:
        stamps = [_year_first(part["day"], bool(dayfirst)) + _time(part["time"]) for part in parts]
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(stamps, format="mixed", utc=True).tz_localize(None)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: cannot read a date: {error}") from None
    short = all(re.fullmatch(r"[a-zA-Z]+-\d\d", text) for text in unique)
    if short and (np.diff(np.sort(dates)) > np.timedelta64(92, "D")).any():
        raise InputError(
            f"{name}: the number in {unique[0]!r} could be a day or a year. Write dates in full."
        )
    return dates.to_numpy("datetime64[us]")[codes]


def _year_first(day: str, dayfirst: bool) -> str:
    """A day in a form that pandas reads in one way only."""
    day = day.lower()
    if found := _TRIPLE.fullmatch(day):
        date, month = (found[1], found[2]) if dayfirst else (found[2], found[1])
        if int(month) > 12:
            raise ValueError(f"{day!r} has no month {month}, with dayfirst={dayfirst}.")
        return f"{_year(found[3])}-{month:0>2}-{date:0>2}"
    if found := re.fullmatch(r"(\d{4})[-/._m](\d\d?)(?:[-/._](\d\d?))?", day):
        if int(found[2]) > 12:
            raise ValueError(f"{day!r} has no month {found[2]}.")
        return f"{found[1]}-{found[2]:0>2}-{found[3] or 1:0>2}"
    if found := re.search(r"q(\d)", day):
        return f"{day.replace(found[0], '').strip('-. ')}-{3 * int(found[1]) - 2:02}-01"
    if found := re.fullmatch(r"(\d{4})-?w(\d\d)", day):
        return str(pd.Timestamp.fromisocalendar(int(found[1]), int(found[2]), 1).date())
    if found := re.fullmatch(r"(?:(\d\d?)-)?([a-z]+)-(\d\d)", day):
        return f"{found[1] or 1} {found[2]} {_year(found[3])}"
    return day


def _year(digits: str) -> str:
    return digits if len(digits) > 2 else ("20" if int(digits) < 69 else "19") + digits


def _time(text: str | None) -> str:
    if text is None:
        return ""
    return " " + (text if ":" in text else text.replace(".", ":", 2))  # R writes 08.30.00
