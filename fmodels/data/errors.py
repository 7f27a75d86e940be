"""The library's error and warning types, and the checks that raise them."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parents[1])
_SILENCED = ContextVar[tuple[type[Warning], ...]]("silenced", default=())


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Input that was used, under an assumption that the user should know of."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if issubclass(category, _SILENCED.get()):
        return
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silencing(*categories: type[Warning]) -> Iterator[None]:
    """Hold back our own warnings in this thread alone. Python's filters would do so in all."""
    before = _SILENCED.set((*_SILENCED.get(), *categories))
    try:
        yield
    finally:
        _SILENCED.reset(before)


def listing(items: Iterable[object], limit: int = 10) -> str:
    """Name the first few items, for a message.

    >>> listing(["a", 2, 3], limit=2)
    "'a', 2 and 1 more"
    """
    names = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest or "none"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in list(choices):
        raise InputError(f"Unknown {name} {value!r}. Choose from {listing(choices, 30)}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: object, allow_one: bool = False) -> None:
    """Refuse anything but a number between 0 and 1."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (allow_one and value == 1)):
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Refuse anything but a number above 0. Infinity passes, for "no limit"."""
    if not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def warn_unused(name: str, reason: str) -> None:
    """Say that an option was accepted, but does nothing here."""
    warn(f"{name} has no effect {reason}.")


def check_type(name: str, value: object, *kinds: type) -> None:
    """Refuse a value of the wrong class."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} must be of type {wanted}, not {type(value).__name__}.")
