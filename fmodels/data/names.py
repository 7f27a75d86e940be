"""What a column's name suggests. A name is evidence for a layout, and never settles one alone."""

import re

_SAMPLE = (
    "id|s|sample|subj|subject|sub|patient|participant|person|animal|mouse|rat|rep|replicate|curve"
    "|spectrum|spec|scan|series|trial|run|unit|case|ch|chan|channel|well|cell|roi|station|site"
    "|boy|girl|child|area|county|country|fips|geoid|code|name"
)
_AXIS = (
    "t|time|times|timestamp|datetime|elapsed|wavelengths?|wavenumbers?|wave|wl|lambda|nm|mz|m z"
    "|mass|freq|frequency|hz|ppm|raman|shift|energy|depth|x|grid|argvals|position|pos|distance"
    "|angle|percent|cycle|frame|ms|sec|seconds?|min|minutes?|hours?|cm"
)
_CALENDAR = "dates?|days?|doy|weeks?|wk|months?|years?|yr|age|visit|period|quarter"


def _words(name: object) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def _begins(name: object, pattern: str) -> bool:
    return re.match(rf"(?:{pattern})(?: |$)", " ".join(_words(name))) is not None


def names_an_id(name: object) -> bool:
    """`id`, `PatientID`, `sample_no`, or the `S` of S1, S2, S3."""
    words = _words(name)
    if words[-1:] in (["id"], ["no"], ["number"]):
        return not _begins(name, "wave")
    return re.fullmatch(_SAMPLE, " ".join(words)) is not None


def names_an_axis(name: object) -> bool:
    """`Wavelength (nm)` or `time`: what a curve runs along."""
    return _begins(name, _AXIS) and not names_an_id(name)


def names_a_period(name: object) -> bool:
    """`year` or `age`: what a curve may run along, or what may tell curves apart."""
    return _begins(name, _CALENDAR) and not names_an_id(name)


def is_unnamed(name: str) -> bool:
    """Whether a header is blank, or what pandas or R's readr puts for a blank."""
    return re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) is not None
