"""A statement about functions that is true or false at each point of each draw."""

import operator
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data.errors import InputError, check_share
from fmodels.results import bands, domains

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Event:
    """What comparing effects gives. Combine events with `&`, `|`, `^`, `~`, `==` and `!=`.

    `(a > 0) == (b > 0)` is the event that two effects have the same sign.
    """

    def __init__(self, holds: np.ndarray, domain: xr.DataArray, name: str = "event") -> None:
        self._holds = holds.reshape(len(holds), domain.size)
        self.domain, self.name = domain, name

    @cached_property
    def probability(self) -> xr.DataArray:
        """The probability at each point."""
        shares = domains.on(self.domain, self._holds.mean(axis=0), "probability")
        return shares.assign_attrs(long_name="probability")

    def flag(self, fdr: float = 0.05) -> xr.DataArray:
        """The largest set of points in which the expected share of false flags is at most `fdr`."""
        check_share("fdr", fdr)
        flags = bands.control_fdr(self.probability.to_numpy().ravel(), fdr)
        return domains.on(self.domain, flags, "flag")

    def regions(self, fdr: float = 0.05) -> pd.DataFrame:
        """The flagged regions as a table."""
        return domains.region_table(self.flag(fdr), probability=self.probability)

    def plot(self, ax: "Axes | None" = None, fdr: float = 0.05, **options: Any) -> "Axes":
        """Draw the probability and the flagged regions, and return the axes."""
        from fmodels.results.plots import plot_event

        flags = self.flag(fdr).to_numpy()
        return plot_event(ax, self.probability.rename(self.name), flags, fdr, **options)

    def __and__(self, other: "Event") -> "Event":
        return self._join(operator.and_, "&", other)

    def __or__(self, other: "Event") -> "Event":
        return self._join(operator.or_, "|", other)

    def __xor__(self, other: "Event") -> "Event":
        return self._join(operator.xor, "^", other)

    def __eq__(self, other: object) -> "Event":  # type: ignore[override]
        if isinstance(other, bool | np.bool_):
            return self if other else ~self
        return self._join(operator.eq, "==", other) if isinstance(other, Event) else NotImplemented

    def __ne__(self, other: object) -> "Event":  # type: ignore[override]
        if isinstance(other, bool | np.bool_):
            return ~self if other else self
        return self._join(operator.ne, "!=", other) if isinstance(other, Event) else NotImplemented

    __hash__ = object.__hash__

    def __invert__(self) -> "Event":
        return Event(~self._holds, self.domain, f"not ({self.name})")

    def __bool__(self) -> bool:
        raise InputError(
            "An event is not simply true or false. Write (a < b) & (b < c), with & and | in place "
            "of 'and', 'or' and a < b < c, and read its .probability."
        )

    def __repr__(self) -> str:
        return f"Event({self.name!r}: probability up to {float(self.probability.max()):.3g})"

    def _join(self, function: Callable, symbol: str, other: "Event") -> "Event":
        if not isinstance(other, Event) or len(other._holds) != len(self._holds):
            raise InputError(f"{symbol} joins two events with equally many draws, in parentheses.")
        domains.check_same(self.domain, other.domain)
        name = f"({self.name}) {symbol} ({other.name})"
        return Event(function(self._holds, other._holds), self.domain, name)


class Equality(Event):
    """What `==` or `!=` gives for effects. Its truth is identity's, so lists can be searched."""

    def __init__(self, holds: np.ndarray, domain: xr.DataArray, name: str, truth: bool) -> None:
        super().__init__(holds, domain, name)
        self._truth = truth

    def __bool__(self) -> bool:
        return self._truth
