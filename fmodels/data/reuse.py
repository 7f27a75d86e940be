"""Let a batch of data sets share the work on covariates that they have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import pandas as pd

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LAST_CALLS: ContextVar[dict | None] = ContextVar("last_calls", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    """Within this block, in which no table may change, `reusable` functions remember one call."""
    token = _LAST_CALLS.set({})
    try:
        yield
    finally:
        _LAST_CALLS.reset(token)


def reusable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a pure function of tables, whose result its callers do not modify."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        calls = _LAST_CALLS.get()
        if calls is None:
            return function(*arguments, **options)
        key, values = (function, len(arguments), *options), (*arguments, *options.values())
        if key not in calls or not all(map(_same, calls[key][0], values)):
            calls[key] = values, function(*arguments, **options)
        return calls[key][1]

    return wrapper


def _same(first: object, second: object) -> bool:
    if isinstance(first, pd.DataFrame):
        # `equals` overlooks the order of a factor's levels, which sets the baseline.
        return first.equals(second) and _levels(first) == _levels(second)
    return first is second or (isinstance(first, str | int) and first == second)


def _levels(table: pd.DataFrame) -> list[list[object]]:
    return [list(kind.categories) for kind in table.dtypes if hasattr(kind, "categories")]
