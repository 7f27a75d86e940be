"""An uncertain function."""

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, Union

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fmodels.data.errors import InputError, check_share, warn
from fmodels.data.grids import positions
from fmodels.results import bands, domains, skew
from fmodels.results.domains import Over
from fmodels.results.event import Equality, Event

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Operand: TypeAlias = Union["Effect", ArrayLike]


def _arithmetic(
    function: Callable, symbol: str, reflected: bool = False
) -> Callable[["Effect", Operand], "Effect"]:
    def method(self: "Effect", other: Operand) -> "Effect":
        pair = [self._operand(self), self._operand(other)]
        (left, left_name), (right, right_name) = pair[::-1] if reflected else pair
        name, sums = f"{left_name} {symbol} {right_name}", symbol in "+-"
        if isinstance(other, Effect):
            symmetric = sums and self.symmetric and other.symmetric
            return Effect(function(left, right), self.domain, name, symmetric=symmetric)
        linear = sums or symbol == "*" or (symbol == "/" and not reflected)
        held = partial(function, left) if reflected else partial(_flipped, function, right)
        return self._mapped(held, name, linear)

    return method


def _flipped(function: Callable, right: np.ndarray | float, left: np.ndarray) -> np.ndarray:
    return function(left, right)


def _comparison(function: Callable, symbol: str) -> Callable[["Effect", Operand], Event]:
    def method(self: "Effect", other: Operand) -> Event:
        (left, left_name), (right, right_name) = self._operand(self), self._operand(other)
        return Event(function(left, right), self.domain, f"{left_name} {symbol} {right_name}")

    return method


def _equality(function: Callable, symbol: str) -> Callable[["Effect", object], Event]:
    def method(self: "Effect", other: object) -> Event:
        try:
            right, name = self._operand(other)  # type: ignore[arg-type]
        except ValueError:
            return NotImplemented
        holds, truth = function(self._flat, right), function(id(self), id(other))
        return Equality(holds, self.domain, f"{self._operand(self)[1]} {symbol} {name}", truth)

    return method


class Effect:
    """A function known through draws. Arithmetic acts draw by draw; a comparison is an `Event`.

    Args:
        draws: Shape (draws, *domain.shape). The effects of one fit share the order of their draws.
        domain: A labelled array that gives the grid.
        mean, sd: Exact values, for a method that has them. By default they come from the draws.
        limits: The range of a bounded quantity, to which its bands are cut.
        symmetric: Whether the simultaneous band is mean +/- c sd even if the draws are skewed.

    >>> grid = xr.DataArray(np.zeros(3), {"t": [0, 1, 2]})
    >>> draws = np.random.default_rng(0).normal([0, 0, 9], 1, size=(1000, 3))
    >>> (Effect(draws, grid) > 2).flag(fdr=0.05).values
    array([False, False,  True])
    """

    __array_ufunc__ = None  # makes `array * effect` come here, not loop over the array
    symmetric = True
    _origin: tuple["Effect", bands.Map] | None = None

    def __init__(
        self,
        draws: np.ndarray,
        domain: xr.DataArray,
        name: str = "effect",
        mean: np.ndarray | None = None,
        sd: np.ndarray | None = None,
        limits: tuple[float, float] | None = None,
        symmetric: bool = False,
    ) -> None:
        self._flat = draws.reshape(len(draws), domain.size)
        self._exact_mean, self._exact_sd = mean, sd
        self.domain, self.name, self.limits = domain, name, limits
        self.symmetric = symmetric

    @property
    def draws(self) -> xr.DataArray:
        return domains.stacked_on(self.domain, self._flat, draw=range(len(self._flat)))

    @property
    def mean(self) -> xr.DataArray:
        return domains.on(self.domain, self._mean, "mean")

    @property
    def sd(self) -> xr.DataArray:
        return domains.on(self.domain, self._sd, "sd")

    def band(self, level: float = 0.95, simultaneous: bool = True) -> xr.Dataset:
        """`lower` and `upper`, which hold the whole function, or else each point, with `level`."""
        check_share("level", level)
        if simultaneous:
            lower, upper = self._reach(bands.critical_value(self._envelope.deviations, level))
        else:
            lower, upper = self._quantiles([(1 - level) / 2, (1 + level) / 2])
        return self._dataset(lower=lower, upper=upper)

    def simbas(self) -> xr.DataArray:
        """At each point, the smallest alpha at which the simultaneous band excludes 0."""
        deviations, mean, sd, maps, _ = self._envelope
        scores = (
            bands.searched_simbas(deviations, self._reach)
            if maps
            else bands.simbas(deviations, mean, sd)
        )
        return domains.on(self.domain, scores, "simbas")

    def excursion(self, level: float = 0.95) -> xr.Dataset:
        """Where the function avoids 0.

        With probability `level`, it keeps its estimated sign at all points of `set` at once.
        `function` is the highest level at which each point belongs to that set, and `positive` and
        `negative` are the set's two parts. `marginal` is each point's own probability of its sign.
        """
        check_share("level", level)
        function, (above, below) = self._contour_avoiding(), self._signs()
        inside, up = function >= level, above >= below
        parts = {"positive": inside & up, "negative": inside & ~up}
        return self._dataset(
            function=function, set=inside, **parts, marginal=np.maximum(above, below)
        )

    def regions(self, level: float = 0.95) -> pd.DataFrame:
        """A table of the regions where the simultaneous band excludes 0."""
        band = self.band(level)
        signs = 1 * (band["lower"] > 0) - 1 * (band["upper"] < 0)
        return domains.region_table(signs, mean=self.mean)

    def average(self, over: Over = None) -> "Effect":
        """The average over a region, `(low, high)` or a mask: an effect with a single value."""
        weights = (domains.weights(self.domain) * domains.region_mask(self.domain, over)).ravel()
        weights /= weights.sum()
        draws = np.einsum("dt,t->d", self._flat, weights)
        point = xr.DataArray(0.0, attrs=self.domain.attrs)
        return Effect(
            draws,
            point,
            f"average of {self.name}",
            mean=self._mean @ weights,
            symmetric=self.symmetric,
        )

    def restrict(self, over: Over) -> "Effect":
        """The function on `(low, high)` alone, where its simultaneous band is narrower."""
        mask = domains.region_mask(self.domain, over)
        box = np.ix_(*map(np.unique, np.nonzero(mask)))
        domain = self.domain[tuple(index.ravel() for index in box)]
        points = np.arange(mask.size).reshape(mask.shape)[box].ravel()
        if len(points) > mask.sum():
            warn("restrict keeps the whole span of a mask, with the points that it leaves out.")
        moments = self._mean[points], self._sd[points]
        return Effect(
            self._flat[:, points], domain, self.name, *moments, self.limits, self.symmetric
        )

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> "Effect":
        """Pass every draw through an elementwise function, such as `np.exp`.

        If the function is monotone, the result's simultaneous band is the function of this one's.
        """
        name = f"{getattr(function, '__name__', 'f')}({self.name})"
        return self._mapped(function, name)

    def derivative(self) -> "Effect":
        """The slope along a curve, by central differences. On dates it is for each day."""
        if self.domain.dims != ("t",) or self.domain.size < 2:
            raise InputError("A derivative needs a curve of at least two points.")
        grid = positions(self.domain["t"].to_numpy())
        order: Literal[1, 2] = 2 if len(grid) > 2 else 1
        draws, mean = (
            np.gradient(x, grid, axis=-1, edge_order=order) for x in (self._flat, self._mean)
        )
        domain = self.domain.assign_attrs(
            long_name=f"slope of {self.domain.attrs.get('long_name', 'value')}"
        )
        return Effect(draws, domain, f"slope of {self.name}", mean, symmetric=self.symmetric)

    def peak(self, over: Over = None) -> xr.Dataset:
        """Draws of the `place` and `height` of the maximum. For a trough, take `(-effect).peak()`.

        An image has `row` and `col` for `place`, and a volume `slice` too.
        """
        points = np.flatnonzero(domains.region_mask(self.domain, over))
        best = points[self._flat[:, points].argmax(axis=1)]
        found = {}
        for dim, index in zip(
            self.domain.dims, np.unravel_index(best, self.domain.shape or 1), strict=False
        ):
            found["place" if self.domain.ndim == 1 else dim] = self.domain[dim].to_numpy()[index]
        found["height"] = self._flat[np.arange(len(best)), best]
        return xr.Dataset({name: ("draw", values) for name, values in found.items()})

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each point: the mean, sd, simultaneous band, pointwise band and `simbas`."""
        pointwise = self.band(level, simultaneous=False)
        arrays = xr.Dataset({"mean": self.mean, "sd": self.sd}).assign(self.band(level))
        arrays = arrays.assign({f"pointwise_{side}": pointwise[side] for side in pointwise})
        arrays = arrays.assign(simbas=self.simbas())
        if not self.domain.ndim:
            return arrays.expand_dims("point").to_dataframe().reset_index(drop=True)
        return arrays.to_dataframe().reset_index()

    def rename(self, name: str) -> Self:
        """The same function under another title."""
        renamed = object.__new__(type(self))
        vars(renamed).update(vars(self), name=name)
        return renamed

    def plot(self, ax: "Axes | None" = None, level: float = 0.95, **options: Any) -> "Axes":
        """Draw the mean, both bands and the flagged regions, and return the axes."""
        from fmodels.results.plots import plot_effect

        if self.limits is not None and options.get("flag") is None:
            options["flag"] = False
        pointwise = partial(self.band, level, simultaneous=False)
        return plot_effect(
            ax, self.mean.rename(self.name), self.band(level), pointwise, level, **options
        )

    def plot_excursion(
        self, ax: "Axes | None" = None, level: float = 0.95, **options: Any
    ) -> "Axes":
        """Draw the joint and marginal probabilities and the set's parts, and return the axes."""
        from fmodels.results.plots import plot_excursion

        return plot_excursion(ax, self.excursion(level), self.name, level, **options)

    __add__ = _arithmetic(operator.add, "+")
    __radd__ = _arithmetic(operator.add, "+", reflected=True)
    __sub__ = _arithmetic(operator.sub, "-")
    __rsub__ = _arithmetic(operator.sub, "-", reflected=True)
    __mul__ = _arithmetic(operator.mul, "*")
    __rmul__ = _arithmetic(operator.mul, "*", reflected=True)
    __truediv__ = _arithmetic(operator.truediv, "/")
    __rtruediv__ = _arithmetic(operator.truediv, "/", reflected=True)
    __pow__ = _arithmetic(operator.pow, "**")
    __lt__ = _comparison(operator.lt, "<")
    __le__ = _comparison(operator.le, "<=")
    __gt__ = _comparison(operator.gt, ">")
    __ge__ = _comparison(operator.ge, ">=")
    __eq__ = _equality(operator.eq, "==")  # type: ignore[assignment]
    __ne__ = _equality(operator.ne, "!=")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> "Effect":
        return self._mapped(np.negative, f"-{self._operand(self)[1]}", linear=True)

    def __abs__(self) -> "Effect":
        return Effect(np.abs(self._flat), self.domain, f"|{self.name}|")

    def __repr__(self) -> str:
        if self.domain.ndim == 0:
            return f"Effect({self.name!r}: {self._mean[0]:.4g}, sd {self._sd[0]:.2g})"
        return (
            f"Effect({self.name!r}: {len(self._flat)} draws on {self.domain.size} points, "
            f"mean from {self._mean.min():.4g} to {self._mean.max():.4g})"
        )

    @cached_property
    def _mean(self) -> np.ndarray:
        if self._exact_mean is not None:
            return np.ravel(self._exact_mean)
        return np.where(self._sd > 0, self._flat.mean(axis=0, dtype=float), self._flat[0])

    @cached_property
    def _sd(self) -> np.ndarray:
        return bands.spread(self._flat) if self._exact_sd is None else np.ravel(self._exact_sd)

    @cached_property
    def _envelope(self) -> bands.Envelope:
        if self._origin is not None:
            parent, function = self._origin
            if (mapped := parent._envelope.through(function)) is not None:
                return mapped
        scale = None if self.symmetric else skew.unskewing(self._flat)
        if scale is None:
            return bands.Envelope.of(self._flat, self._mean, self._sd)
        even = scale.forward(self._flat)
        return bands.Envelope.of(even, even.mean(axis=0), bands.spread(even), scale.inverse)

    def _reach(self, critical: np.ndarray | float) -> np.ndarray:
        return np.clip(self._envelope.limits(critical), *self.limits or (-np.inf, np.inf))

    def _mapped(self, function: bands.Map, name: str, linear: bool = False) -> "Effect":
        mapped = Effect(
            function(self._flat), self.domain, name, symmetric=linear and self.symmetric
        )
        mapped._origin = None if mapped.symmetric else (self, function)
        return mapped

    def _quantiles(self, shares: list[float]) -> np.ndarray:
        """Pointwise quantiles. A method that knows its marginals overrides this."""
        return bands.quantiles(self._flat, shares)

    def _signs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's probability of lying above 0, and below."""
        return (self._flat > 0).mean(axis=0), (self._flat < 0).mean(axis=0)

    def _contour_avoiding(self) -> np.ndarray:
        """A method that can integrate its joint distribution overrides this."""
        return bands.contour_avoiding(self._flat, bands.standardised(self._mean, self._sd))

    def _dataset(self, **arrays: np.ndarray) -> xr.Dataset:
        return xr.Dataset({name: domains.on(self.domain, array) for name, array in arrays.items()})

    def _operand(self, other: Operand) -> tuple[np.ndarray | float, str]:
        """The values and the name of one side of an operator."""
        if isinstance(other, Effect):
            if other.domain.ndim:
                domains.check_same(self.domain, other.domain)
            if len(other._flat) != len(self._flat):
                raise InputError("The two effects have different numbers of draws.")
            return other._flat, f"({other.name})" if " " in other.name else other.name
        if isinstance(other, xr.DataArray) and other.ndim:
            domains.check_same(self.domain, other)
        values = np.asarray(other)
        if values.dtype.kind not in "biuf" or values.shape not in ((), self.domain.shape):
            raise InputError(
                f"Expected an effect, a number or an array of shape {self.domain.shape}."
            )
        return (values.ravel(), "array") if values.ndim else (float(values), f"{float(values):g}")
