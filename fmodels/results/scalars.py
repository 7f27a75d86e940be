"""Single values that JSON lacks, each as a kind and the plain parts that rebuild it exactly."""

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import tz

from fmodels.data.formula import EarlyFormula

Parts = tuple[str, dict[str, object]]


def take_apart(value: object) -> Parts | None:
    """None for a value of any other type. A subclass may behave otherwise, so it is another."""
    if value is pd.NA or value is pd.NaT:
        return "missing", {"time": value is pd.NaT}
    if isinstance(value, dt.tzinfo):
        return _zone_parts(value)
    if isinstance(value, np.generic):
        return "scalar", {"array": np.array([value])}
    split = _SPLITTERS.get(type(value))
    return split(value) if split else None


def _zone_parts(zone: dt.tzinfo) -> Parts | None:
    if isinstance(zone, tz.tzfile):
        return "zone", {
            "name": str(vars(zone)["_filename"]).split("zoneinfo/")[-1],
            "dateutil": True,
        }
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return "zone", {"name": name, "dateutil": False}
    offset = zone.utcoffset(None)
    return None if offset is None else ("offset", {"seconds": offset.total_seconds()})


def _zone(name: str, dateutil: bool) -> dt.tzinfo:
    if not re.fullmatch(r"\w[\w+/-]*", name):  # a name, never a path
        raise ValueError(f"{name!r} is no time zone")
    return (dateutil and tz.gettz(name)) or ZoneInfo(name)


def _timestamp(utc: np.datetime64, zone: dt.tzinfo | None) -> pd.Timestamp:
    return pd.Timestamp(utc) if zone is None else pd.Timestamp(utc, tz="UTC").tz_convert(zone)


def _clock(value: dt.datetime | dt.time) -> dict[str, object]:
    text = value.replace(tzinfo=None).isoformat()
    return {"text": text, "tzinfo": value.tzinfo, "fold": value.fold}


_SPLITTERS: dict[type, Callable[..., Parts]] = {
    EarlyFormula: lambda v: ("early formula", {"text": str(v)}),
    Decimal: lambda v: ("decimal", {"text": str(v)}),
    Fraction: lambda v: ("fraction", {"top": v.numerator, "bottom": v.denominator}),
    complex: lambda v: ("complex", {"real": v.real, "imag": v.imag}),
    bytes: lambda v: ("bytes", {"text": v.hex()}),
    UUID: lambda v: ("uuid", {"text": v.hex}),
    range: lambda v: ("range", {"ends": [v.start, v.stop, v.step]}),
    set: lambda v: ("set", {"items": sorted(v, key=repr)}),
    frozenset: lambda v: ("frozenset", {"items": sorted(v, key=repr)}),
    dt.date: lambda v: ("date", {"text": v.isoformat()}),
    dt.time: lambda v: ("clock", _clock(v)),
    dt.datetime: lambda v: ("datetime", _clock(v)),
    dt.timedelta: lambda v: ("duration", {"parts": [v.days, v.seconds, v.microseconds]}),
    pd.Timestamp: lambda v: ("timestamp", {"utc": v.asm8, "zone": v.tzinfo}),
    pd.Timedelta: lambda v: ("timedelta", {"span": v.asm8}),
    pd.Period: lambda v: ("period", {"ordinal": v.ordinal, "freq": v.freqstr}),
    pd.Interval: lambda v: ("interval", {"left": v.left, "right": v.right, "closed": v.closed}),
}
BUILDERS: dict[str, Callable[..., object]] = {
    "missing": lambda time: pd.NaT if time else pd.NA,
    "zone": _zone,
    "offset": lambda seconds: dt.timezone(dt.timedelta(seconds=seconds)),
    "scalar": lambda array: array[0],
    "early formula": lambda text: EarlyFormula(text),
    "decimal": lambda text: Decimal(text),
    "fraction": lambda top, bottom: Fraction(top, bottom),
    "complex": lambda real, imag: complex(real, imag),
    "bytes": lambda text: bytes.fromhex(text),
    "uuid": lambda text: UUID(text),
    "range": lambda ends: range(*ends),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "date": lambda text: dt.date.fromisoformat(text),
    "clock": lambda text, tzinfo, fold: dt.time.fromisoformat(text).replace(
        tzinfo=tzinfo, fold=fold
    ),
    "datetime": lambda text, tzinfo, fold: dt.datetime.fromisoformat(text).replace(
        tzinfo=tzinfo, fold=fold
    ),
    "duration": lambda parts: dt.timedelta(*parts),
    "time": lambda text: pd.Timestamp(text),  # any date or time, as 0.1.0 wrote it
    "timestamp": _timestamp,
    "timedelta": lambda span: pd.Timedelta(span),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
}
