"""What the results of every family have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from html import escape
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data.errors import check_choice
from fmodels.results import export, storage
from fmodels.results.effect import Effect
from fmodels.sampling import Chains, diagnostics


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """A model fitted to data. A subclass's fields are what is saved; all else derives from them."""

    model: Any
    data: Any

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """The names that `effect` takes."""

    def effect(self, name: str) -> Effect:
        """One of `terms`, as an uncertain function on the grid."""
        check_choice("term", name, self.terms)
        return self._effect(name)

    @abstractmethod
    def predict(self, covariates: Any) -> xr.DataArray:
        """The mean curve for each row of a table, along the dimension `curve`."""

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

    def plot(self, level: float = 0.95, **options: Any) -> Any:
        """A figure with a panel for each term."""
        from fmodels.results.plots import plot_effects

        return plot_effects(self._plotted(), level, **options)

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ takes them: InferenceData, or from 1.0 a DataTree."""
        return export.to_arviz(self._posterior(), self._n_chains, self._diverging)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, data and results to one NetCDF file, which `fmodels.load` reads."""
        storage.write(self, path)

    @abstractmethod
    def _effect(self, name: str) -> Effect: ...

    def _plotted(self) -> list[Effect]:
        return [self.effect(name) for name in self.terms]

    def _summary(self) -> pd.DataFrame:
        return pd.DataFrame({name: describe(self.effect(name)) for name in self.terms}).T

    def _posterior(self) -> dict[str, xr.DataArray]:
        """The variables for ArviZ, each with `draw` as its first dimension."""
        return {name: self.effect(name).draws for name in self.terms}

    @property
    def _n_chains(self) -> int:
        return 1

    @property
    def _diverging(self) -> np.ndarray | None:
        return None

    def __getstate__(self) -> dict[str, Any]:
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


@dataclass(frozen=True, eq=False, repr=False)
class SampledFit(Fit):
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

    def extend(self, draws: int, progress: bool = True, **options: Any) -> Self:
        """A new fit with `draws` more draws a chain: the same as if the run had been that long."""
        return self.model.extend(self, draws, progress=progress, **options)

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
