"""Find the grid among a table's headers: 400, X400, week-3, 850 nm, 08:30 or 2020-01-31."""

import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fmodels.data import times
from fmodels.data.cells import GROUPED, to_numbers, whole_if_possible
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.names import is_unnamed

_NUMBERED = re.compile(
    r"(?P<stem>.*?)(?P<joint>[-+._ ]{0,3})(?P<digits>\d+(?:[.,]\d+)?(?:e[-+]\d+)?)"
    r"(?P<unit>\D*?(?:cm[-.^_]{1,2}1\W?)?)",
    re.IGNORECASE,
)
_SECONDS = {
    unit: seconds
    for units, seconds in {
        "ms msec": 0.001,
        "s sec secs": 1,
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86_400,
        "w wk wks week weeks": 604_800,
        "mo month months": 2_629_800,
        "y yr yrs year years": 31_557_600,
    }.items()
    for unit in units.split()
}
_DATE, _CLOCK, _MONTH, _TIME = "(date)", "(clock)", "(month)", "(time)"
_LONGEST = 200  # characters of a header that may be a grid point


class NoGrid(InputError):
    """No header is a grid point, or two sets of headers could be the grid."""


class Header(NamedTuple):
    """A header in its parts: `Week_3h` has the stem `week`, the joint `_` and the unit `h`."""

    place: int
    stem: str
    joint: str = ""
    digits: str = ""
    unit: str = ""

    @property
    def kind(self) -> tuple[str, str]:
        return self.stem, _TIME if self.unit in _SECONDS else self.unit


class Grid(NamedTuple):
    """The columns that are grid points, the points, and how the headers were understood."""

    places: np.ndarray
    points: np.ndarray
    stem: str
    notes: list[str]


def is_monotone(points: np.ndarray) -> bool:
    return bool((points[1:] > points[:-1]).all() or (points[1:] < points[:-1]).all())


def find_grid(
    headers: np.ndarray,
    name: str,
    decimal: str = ".",
    prefix: str | None = None,
    dayfirst: bool | None = None,
) -> Grid:
    """The one set of like headers that is the grid. `NoGrid` says that there is none, or two."""
    texts = _restored(headers)
    kinds = _kinds(texts, decimal)
    parts = _chosen(kinds, headers, name, prefix)
    places, stem = np.array([part.place for part in parts]), parts[0].stem
    notes = []
    if stem == _DATE:
        return Grid(places, times.to_dates(texts[places], name, dayfirst), stem, [])
    if stem == _CLOCK:
        points = times.past_midnight(times.to_hours(texts[places]), np.zeros(len(places)))
        notes.append("Times of day are counted in hours.")
    elif stem == _MONTH:
        order = "janfebmaraprmayjunjulaugsepoctnovdec"
        points = np.array([order.index(text[:3].lower()) / 3 + 1 for text in texts[places]])
        if (np.diff(points) % 12 == 1).all():  # a year may begin in October
            points = points[0] + np.arange(len(points))
        notes.append("Months are numbered from 1 for January.")
    else:
        digits = np.array([part.digits for part in parts], dtype=object)
        if times.is_date((spelt := times.spell_out(digits))[0]):
            return Grid(places, times.to_dates(spelt, name, dayfirst), _DATE, [])
        points = _signed(parts, _magnitudes(digits, name, decimal), name)
        if len(seconds := {_SECONDS[p.unit]: p.unit for p in parts if p.unit in _SECONDS}) > 1:
            points = points * [_SECONDS.get(p.unit, min(seconds)) / min(seconds) for p in parts]
            notes.append(f"The headers' times are all counted in {seconds[min(seconds)]!r}.")
    return Grid(places, whole_if_possible(points), stem, notes)


def resembles_a_point(header: str, grid: Grid) -> bool:
    """Whether a header that is left out of the grid may have been meant as part of it."""
    spoilt = r"|n/?a|nan|-?inf\w*|#.*|.*[\s~<>][-.,\d]+|\W*\d.*|base(line)?|pre|post|birth|final"
    found = _NUMBERED.fullmatch(header := header[:_LONGEST].lower())
    if found and (found["stem"] in (grid.stem, *_SECONDS) or header.startswith(grid.stem or " ")):
        return True
    return re.fullmatch(rf"{spoilt}|({times.MONTH})\W?\d*", header) is not None


def _restored(headers: np.ndarray) -> np.ndarray:
    """Undo what R, janitor and MATLAB do to make names: X08.30 was 08:30, and x400_5 was 400.5."""
    texts = np.array(
        [unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-") for text in headers],
        dtype=object,
    )
    made = [place for place, text in enumerate(texts) if re.fullmatch(r"X[\d.]+", text)]
    clocks = all(re.fullmatch(r"X[0-2]\d(\.[0-5]\d){1,2}", text) for text in texts[made])
    if clocks and any(text[1] == "0" or len(text) > 6 for text in texts[made]):
        texts[made] = [text[1:].replace(".", ":") for text in texts[made]]
    months = all(re.fullmatch(r"X(19|20)\d\d\.(0[1-9]|1[0-2])", text) for text in texts[made])
    if months and len(made) > 1:
        texts[made] = [text.replace(".", "-") for text in texts[made]]
    found = {p: f for p, t in enumerate(texts) if (f := re.fullmatch(r"\D*(\d+)(?:_(\d+))?", t))}
    split = [place for place, match in found.items() if match[2]]
    if len(split) > 1 or (split and re.match(r"[xX]?\d", texts[split[0]])):
        stem = re.split(r"[\d_]", texts[split[0]])[0]
        run = [place for place in found if re.split(r"[\d_]", texts[place])[0] == stem]
        wholes = {found[place][1] for place in run}
        if all(re.fullmatch(r"[xX]?(19|20)\d\d_(0[1-9]|1[0-2])", text) for text in texts[run]):
            texts[run] = [text.replace("_", "-") for text in texts[run]]
        elif len(wholes) > 1:
            points = np.array([float(f"{found[p][1]}.{found[p][2] or 0}") for p in run])
            steps = np.abs(np.diff(points))
            if np.ptp(steps) < 0.2 * steps.mean() or len(wholes) == len(run) > 2:
                texts[run] = [re.sub(r"(?<=\d)_(?=\d)", ".", text) for text in texts[run]]
    return texts


def _kinds(texts: np.ndarray, decimal: str) -> dict[tuple[str, str], list[Header]]:
    kinds: dict[tuple[str, str], list[Header]] = defaultdict(list)
    plain = np.isfinite(to_numbers(texts, ".")[0]) | np.isfinite(to_numbers(texts, ",")[0])
    for place, text in enumerate(texts):
        if plain[place]:
            part = Header(place, "", digits=text)
        elif is_unnamed(text) or len(text) > _LONGEST:
            continue
        elif times.is_date(text) or times.is_clock(text):
            part = Header(place, _DATE if times.is_date(text) else _CLOCK)
        elif re.fullmatch(times.MONTH, text, re.IGNORECASE | re.ASCII):
            part = Header(place, _MONTH)
        elif found := _NUMBERED.fullmatch(text):
            stem, joint, digits, unit = found.groups()
            if not stem:  # a sign, or the point of .5
                joint, digits = "", joint.strip("_ ") + digits
            part = Header(place, stem.lower(), joint, digits, unit.strip("._ ").lower())
        else:
            continue
        kinds[part.kind].append(part)
    # A unit may stand on some headers only: 0, 1h, 2h.
    for stem, unit in [kind for kind in kinds if kind[1] and (kind[0], "") in kinds]:
        both = sorted(kinds[stem, ""] + kinds[stem, unit])
        points = to_numbers(np.array([part.digits for part in both], dtype=object), decimal)[0]
        adjacent = both[-1].place - both[0].place == len(both) - 1
        if adjacent and (unit == _TIME or len(unit) <= 4):
            zero = unit == _TIME and [part.digits for part in kinds[stem, ""]] == ["0"]
            if zero or is_monotone(points):
                kinds[stem, ""] = both
                del kinds[stem, unit]
    return dict(kinds)


def _chosen(
    kinds: dict[tuple[str, str], list[Header]], headers: np.ndarray, name: str, prefix: str | None
) -> list[Header]:
    if prefix is None:
        longest = max(map(len, kinds.values()), default=0)
        found = [kind for kind in [("", ""), (_DATE, ""), (_CLOCK, "")] if kind in kinds]
        bare = sum(len(kinds[kind]) for kind in found)
        if bare < min(longest, 3) or 3 * bare < longest:
            # A few numbered covariates (pc1, pc2) may stand beside a long run.
            found += [k for k in kinds if 3 * len(kinds[k]) > longest and k not in found]
        if longest == 1 and (not bare or len(kinds) > 1):  # co2 alone is no grid
            found = []
    else:
        stem = prefix.rstrip("-+._ ").lower()
        found = [kind for kind in kinds if kind[0] == stem]
        longest = max((len(kinds[kind]) for kind in found), default=0)
        found = [kind for kind in found if 3 * len(kinds[kind]) > longest]
        if not found:  # what follows the number may tell the sets apart: 400_left, 400_right
            found = [kind for kind in kinds if kind[1] == stem.strip("._ ")]
    if len(found) > 1:
        examples = listing(headers[kinds[kind][0].place] for kind in found)
        raise NoGrid(
            f"{name}: the grid could be the columns like any of {examples}. "
            "Name the grid's prefix with prefix=, or rename the other columns."
        )
    if not found:
        raise NoGrid(
            f"{name}: no column is headed by a grid point (12, 2020-01-31, {prefix or 't_'}12). "
            f"The headers are {listing(headers)}. For curves in columns pass curves_in='columns'; "
            "for one reading a row use read_long."
        )
    return _one_run(kinds[found[0]], headers, prefix)


def _one_run(parts: list[Header], headers: np.ndarray, prefix: str | None) -> list[Header]:
    """Of headers with one stem, leave out R's row names (X.1), and any other set (a_1 by a1)."""
    if len({part.digits for part in parts if part.joint in ("", "_")}) < len(parts) and prefix:
        exact = [p for p in parts if re.match(re.escape(prefix) + r"-?\d", headers[p.place])]
        if exact and {p.digits for p in exact} == {p.digits for p in set(parts) - set(exact)}:
            return exact
    if "X" in headers and len(parts) > 1:
        last = int(np.flatnonzero(headers == "X")[0])
        return [p for p in parts if p.place > last or (p.stem, p.joint) != ("x", ".")] or parts
    return parts


def _magnitudes(digits: np.ndarray, name: str, decimal: str) -> np.ndarray:
    """The headers' numbers. Their decimal mark need not be the cells': R keeps its points."""
    other = "," if decimal == "." else "."
    own, foreign = to_numbers(digits, decimal)[0], to_numbers(digits, other)[0]
    marked = [text for text in digits if other in text]
    if not marked or np.isnan(foreign).any():
        return np.where(np.isnan(own), foreign, own)
    if not all(map(GROUPED[other].fullmatch, marked)):
        return foreign
    if is_monotone(own) != is_monotone(foreign):
        return own if is_monotone(own) else foreign
    if other == "." and not any(text.endswith("0") for text in marked):
        return foreign
    if other == ".":
        warn(f"{name}: the point in the header {marked[0]!r} was taken to mark thousands.")
    return own


def _signed(parts: list[Header], sizes: np.ndarray, name: str) -> np.ndarray:
    """Tell a minus (t-2, t-1, t0, or R's X.200) from a dash that only joins (week-1, week-2)."""
    joints = [part.joint for part in parts]
    shortest = min(joints, key=len)
    dashed = np.array([joint.endswith("-") for joint in joints])
    if dashed.any() and len(set(joints)) > 1:
        signed = np.where(dashed & [joint != shortest for joint in joints], -1, 1)
        signed = np.where(dashed, -1, 1) if (signed > 0).all() else signed
        return sizes if is_monotone(sizes) and not is_monotone(signed * sizes) else signed * sizes
    longer = np.array([len(joint) > len(shortest) for joint in joints])
    signed = np.where(longer, -sizes, sizes)
    if longer.any() and (is_monotone(signed) or len(np.unique(sizes)) < len(sizes)):
        if is_monotone(signed) and (longer[0] or not is_monotone(sizes)):
            return signed
        if all(joint.endswith(".") for joint, more in zip(joints, longer, strict=True) if more):
            return signed
    falling = len(sizes) > 1 and (np.diff(sizes) < 0).all() and sizes[-1] > 0
    if falling and (dashed.all() or {(p.stem, p.joint) for p in parts} == {("x", ".")}):
        warn(f"{name}: the headers count down, so {joints[0]!r} was taken as a minus sign.")
        return -sizes
    return sizes
