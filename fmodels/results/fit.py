"""What the results of every family have in common."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fmodels.data import Curves, Observations, limits
from fmodels.data.errors import InputError, check_choice, check_share
from fmodels.data.tables import as_table
from fmodels.data.types import Table
from fmodels.results import domains, export, rows, storage
from fmodels.results.effect import Effect
from fmodels.sampling import Chains, diagnostics

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure

ModelT = TypeVar("ModelT", covariant=True)
FitT = TypeVar("FitT")
DataT = TypeVar("DataT", bound=Curves | Observations, covariant=True)

Places: TypeAlias = Table | ArrayLike | None  # positions, or a table of the data's location columns
Scale: TypeAlias = Literal["response", "link"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC, Generic[ModelT, DataT]):
    """A model fitted to data. A subclass's fields are what is saved; all else derives from them.

    A family writes `terms`, `_effect` and `_curve`. The other hooks only make things faster.
    """

    model: ModelT
    data: DataT

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """The names that `effect` takes."""

    def effect(self, name: str) -> Effect:
        """One of `terms`, as an uncertain function on the grid."""
        check_choice("term", name, self.terms)
        return self._effect(name)

    def curve(self, covariates: Table, at: Places = None, scale: Scale = "response") -> Effect:
        """One row's mean function. A known random level adds its own curve.

        Args:
            covariates: A dict, a row of a table, or a table of one row.
            at: Other places than the data's, in the GMRF, GP and Dirichlet models.
            scale: Where there is a link, "response" is a probability for each trial or a rate for
                each unit of exposure, and "link" is the linear predictor.
        """
        check_choice("scale", scale, ("response", "link"))
        return self._curve(rows.single(covariates), at, scale)

    def predict(
        self, covariates: Table, at: Places = None, scale: Scale = "response"
    ) -> xr.DataArray:
        """The mean of `curve` for each row of a table, along the dimension `curve`."""
        check_choice("scale", scale, ("response", "link"))
        table = as_table(covariates)
        means, domain = self._means(table, at, scale)
        return domains.stacked_on(domain, means, curve=table.index)

    def fitted(self) -> xr.DataArray:
        """Each reading's expected value, in the data's own shape, order and units."""
        return rows.like(self.data, self._fitted(), "fitted")

    def residuals(self) -> xr.DataArray:
        """The data less `fitted()`. A missing reading stays NaN."""
        values = self.data.values
        return rows.like(self.data, values - self._fitted().reshape(values.shape), "residual")

    def fitted_band(self, level: float = 0.95) -> xr.Dataset:
        """`lower` and `upper`: an interval for each value of `fitted()`, taken alone."""
        check_share("level", level)
        lower, upper = (rows.like(self.data, side) for side in self._fitted_band(level))
        return xr.Dataset({"lower": lower, "upper": upper})

    def covariance_of(self, name: str = "residual") -> xr.DataArray:
        """The (T, T) covariance along the curve of the residuals, or of a term such as "1|id"."""
        domain = (
            self.effect(self.terms[0]).domain
            if isinstance(self.data, Observations)
            else self.data.domain
        )
        remedy = "Fit a part of the grid, or every few points."
        limits.check_size("The covariance", domain.size**2, limits.CELLS, remedy)
        return domains.on_square(domain, self._covariance(name))

    def summary(self) -> pd.DataFrame:
        """A row for each term. `attrs["notes"]` says how the data were treated."""
        table = self._summary()
        table.attrs["notes"] = self.notes
        return table

    @property
    def notes(self) -> list[str]:
        """Plain sentences on what was assumed, and on anything that went wrong."""
        return [*self.data.notes, *self.problems]

    @property
    def problems(self) -> list[str]:
        """Why the fit should not be trusted. `fit` gives these as one `ConvergenceWarning`."""
        return []

    def plot(self, level: float = 0.95, **options: Any) -> "Figure":
        """A figure with a panel for each term."""
        from fmodels.results.figures import plot_effects

        return plot_effects(self._plotted(), level, **options)

    def to_arviz(self) -> "InferenceData | xr.DataTree":
        """The draws as the installed ArviZ takes them: InferenceData, or from 1.0 a DataTree."""
        posterior = self._posterior()
        extras = self._arviz_extras(len(next(iter(posterior.values()))))
        return export.to_arviz(posterior, self._n_chains, self._diverging, extras)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, data and results to one NetCDF file, which `fmodels.load` reads."""
        storage.write(self, path)

    @abstractmethod
    def _effect(self, name: str) -> Effect: ...

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        raise InputError(f"{type(self).__name__} gives no curve for a row. Use predict.")

    def _covariance(self, name: str) -> np.ndarray:
        raise InputError(f"{type(self).__name__} has no covariance along the curve.")

    def _variables(self) -> list[str]:
        """The covariates on which `_curve` depends. Rows that agree on them share one call."""
        return list(self.data.covariates)

    def _means(
        self, table: pd.DataFrame, at: Places, scale: Scale
    ) -> tuple[np.ndarray, xr.DataArray]:
        """The mean of each row's curve, as (rows, points), and the domain of those points."""
        firsts, kinds = rows.distinct(table, self._variables())
        means = [self._curve(table.iloc[[first]], at, scale).mean for first in firsts]
        return np.reshape(means, (len(means), -1))[kinds], means[0].rename(None)

    def _fitted(self) -> np.ndarray:
        """For curves. A family that takes `Observations`, trials or exposures extends this."""
        return rows.where_possible(self.data, lambda table: self.predict(table).to_numpy())

    def _fitted_band(self, level: float) -> np.ndarray:
        """The lower and upper limits, along the first axis. Extend it as `_fitted`."""

        def bounds(table: pd.DataFrame) -> np.ndarray:
            firsts, kinds = rows.distinct(table, self._variables())
            curves = (self._curve(table.iloc[[first]], None, "response") for first in firsts)
            return np.array([c.band(level, simultaneous=False).to_array() for c in curves])[kinds]

        return rows.where_possible(self.data, bounds).swapaxes(0, 1)

    def _plotted(self) -> list[Effect]:
        return [self.effect(name) for name in self.terms]

    def _summary(self) -> pd.DataFrame:
        return pd.DataFrame({name: describe(self.effect(name)) for name in self.terms}).T

    def _posterior(self) -> dict[str, xr.DataArray]:
        """The variables for ArviZ, each with `draw` as its first dimension."""
        return {name: self.effect(name).draws for name in self.terms}

    def _arviz_extras(self, count: int) -> dict[str, xr.DataArray]:
        """The variable `y` of other groups than the posterior."""
        return {}

    @property
    def _n_chains(self) -> int:
        return 1

    @property
    def _diverging(self) -> np.ndarray | None:
        return None

    def __getstate__(self) -> dict[str, object]:
        """Pickle the fields and the diagnostics, but no other cache: some are large."""
        wanted = {field.name for field in fields(self)} | {"diagnostics"}
        return {name: value for name, value in vars(self).items() if name in wanted}

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        return "\n".join([repr(self.model), repr(self.data), table, *self.notes])

    def _repr_html_(self) -> str:
        heading = f"<p><b>{escape(repr(self.model))}</b><br>{escape(repr(self.data))}</p>"
        table = self.summary().to_html(float_format="{:.4g}".format, na_rep="", escape=True)
        return heading + table + "".join(f"<p>{escape(note)}</p>" for note in self.notes)


class Resumable(Protocol):
    """What a fit may ask of its own model, which it cannot import."""

    def extend(self, fit: FitT, draws: int, **options: object) -> FitT: ...

    def fit(self, data: object, seed: int, progress: bool, **options: object) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class SampledFit(Fit[ModelT, DataT]):
    """A fit made of Markov chains."""

    chains: Chains

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The worst R-hat and effective sample size of each quantity, over up to 256 points."""
        return diagnostics.diagnose(self._monitored())

    @property
    def problems(self) -> list[str]:
        problems = [diagnostics.complaint(self.diagnostics)]
        diverging = self.chains.draws.get("diverging", np.zeros(1)).mean()
        if diverging > 0.01:
            problems.append(f"{diverging:.0%} of the NUTS draws diverged, which may bias them.")
        return [problem for problem in problems if problem]

    def summary(self) -> pd.DataFrame:
        """A row for each quantity, with its worst R-hat and effective sample size."""
        table = pd.concat([self._summary(), self.diagnostics], axis=1)
        table.attrs["notes"] = self.notes
        return table

    def extend(self, draws: int, progress: bool = True, **options: object) -> Self:
        """A new fit with `draws` more draws a chain: the same as if the run had been that long."""
        return cast(Resumable, self.model).extend(self, draws, progress=progress, **options)

    def _refit(self, data: Curves | Observations) -> Self:
        """The same model and run on other data."""
        settings = asdict(self.chains.settings)
        return cast(Resumable, self.model).fit(data, self.chains.seed, False, **settings)

    @abstractmethod
    def _monitored(self) -> dict[str, np.ndarray]:
        """The arrays to check for convergence, of shape (chain, draw, ...), by summary row."""

    @property
    def _n_chains(self) -> int:
        return self.chains.settings.chains

    @property
    def _diverging(self) -> np.ndarray | None:
        return self.chains.draws.get("diverging")


def describe(effect: Effect, test: bool = True) -> dict[str, float]:
    """A summary row: the mean function's average and range, and its average sd.

    With `test`, also the share of points where the 95% simultaneous band excludes 0, and the
    smallest SimBaS, which tests the function as a whole.
    """
    mean = effect.mean.to_numpy()
    row = {"mean": mean.mean(), "min": mean.min(), "max": mean.max(), "sd": effect.sd.values.mean()}
    if test:
        scores = effect.simbas().to_numpy()
        row |= {"flagged": np.mean(scores <= 0.05 + 1e-12), "simbas": scores.min()}
    return row
