"""What the four results share: each group's mean curve, on the grid or anywhere."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import Curves, InputError, Observations, limits
from fmodels.data.errors import check_choice, listing
from fmodels.data.tables import as_table, column, factor, label
from fmodels.data.types import Table
from fmodels.inference import Study
from fmodels.likelihood.learned import LEAST_DOF
from fmodels.models.analysis import Analysis
from fmodels.models.dirichlet.fit import study
from fmodels.models.dirichlet.fit.means import GroupMeans
from fmodels.models.dirichlet.fit.sampled import SampledAtoms
from fmodels.models.dirichlet.prepare.layout import Groups, coordinates
from fmodels.models.dirichlet.prepare.options import Options
from fmodels.models.dirichlet.prepare.replicates import Units
from fmodels.results import Effect, domains
from fmodels.results.fit import Places, Scale, describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class GroupFit(Analysis[Options, Curves | Observations], SampledAtoms):
    """The groups' mean curves, with the learned covariance where there is one."""

    @property
    def notes(self) -> list[str]:
        sizes, notes = self._layout.groups.sizes, self._layout.notes + self._layout.groups.notes
        notes += self._method_notes()
        if alone := [name for name, size in zip(self.groups, sizes, strict=True) if size == 1]:
            notes.append(f"The noise of {listing(alone)}, a group of one, leans on the others'.")
        margins = [sum(t.startswith(f"{c}[") for t in self.terms) for c in self.model.columns]
        if len(margins) == 2 and np.prod(margins) > len(self.groups):
            notes.append("Some cells are empty, so each margin averages the cells that it has.")
        return notes + self._assumptions() + super().notes

    def effect(self, name: Hashable, at: Places = None) -> Effect:
        """A group's mean curve, on the grid or `at` any other points."""
        if at is None:
            return super().effect(label(name))
        domain = self._domain_at(at)
        if self._learned is None:
            draws = self._extended(self._weights(name), domain)
        else:
            draws = self._learned.draws(self._term(name), coordinates(domain))
        return Effect(self.origin + self.unit * draws, domain, label(name), symmetric=True)

    @property
    def common_mean(self) -> Effect:
        """mu, the curve around which the atoms vary."""
        return self._in_units(self._coloured(self.chains.pooled("centre")), "common mean")

    def completed(self) -> Curves:
        """The curves, with each missing value replaced by its posterior mean."""
        if not isinstance(self.data, Curves):
            raise InputError("Only Curves can be filled in. For readings, use predict.")
        values = self.data.values
        if not self.data.complete.all():
            filled = self.origin + self.unit * self._filled().reshape(values.shape)
            values = np.where(np.isnan(values), filled, values)
        return replace(self.data, values=values)

    def plot(self, level: float = 0.95, **options: Any) -> "Figure":
        """A figure of the groups' curves with simultaneous bands, over the data."""
        from fmodels.models.dirichlet import plots

        if self._layout.domain.ndim > 1:
            return super().plot(level, **options)
        effects = [self.effect(name) for name in self.groups]
        ax = plots.plot_groups(effects, self.data, self._layout, level, **options)
        return cast("Figure", ax.figure)

    @cached_property
    def _learned(self) -> GroupMeans | None:
        """None if the model asks for the working covariance, or there are too few replicates."""
        if not self.model.learned or Units.of(self._layout).dof < LEAST_DOF:
            return None
        return GroupMeans(self._layout, *self._estimates(), self._n_draws, self.chains.seed)

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The sampler's mean and sd of each group's curve, (U, T)."""
        sampled = (self._combine(self._weights(name)) for name in self.groups)
        moments = np.array([(d.mean(0, float), d.std(0, float)) for d in sampled])
        return moments[:, 0], moments[:, 1]

    def _method_notes(self) -> list[str]:
        chosen = f"A pilot fit chose the kernel {self.kernel}."
        white = "The atoms were found in whitened curves, to which the scales and the range refer."
        return [chosen] * (self.model.kernel == "auto") + [white] * (self.whitening is not None)

    def _assumptions(self) -> list[str]:
        if self._learned is None:
            assumed = (
                "Too few curves are replicates to learn their covariance, so residuals are taken "
                "as a stationary process plus white noise."
            )
            return [assumed] * self.model.learned
        dof = self._learned.units.dof
        notes = [f"The covariance along the curve was learned on {dof} degrees of freedom."]
        if few := list(compress(self.groups, self._learned.borrowing)):
            notes.append(f"The bands of {listing(few)} take the groups' pooled covariance.")
        return notes

    def _covariance(self, name: str) -> np.ndarray:
        check_choice("covariance", name, ["residual"])
        matrix = self._working_covariance() if self._learned is None else self._learned.covariance
        return self.unit**2 * matrix

    def _effect(self, name: str) -> Effect:
        if self._learned is not None:
            return self._in_units(self._learned.draws(self._term(name)), name)
        return self._in_units(self._combine(self._weights(name)), name)

    def _study(self) -> Study:
        data, columns = self.data, self.model.columns
        table = data.covariates[data.observed] if isinstance(data, Curves) else data.table
        return Study(
            self,
            study.formula_of(table, columns, getattr(self.model, "profile", None)),
            study.method(self.model),
            study.CITATION,
            self._learned is not None,
            refit=lambda data: self._refit(data).study,
            cells=columns,
            response=None if isinstance(data, Curves) else self._readings(data),
        )

    def _readings(self, data: Observations) -> study.Readings:
        level, size = self._layout.levels_of(data), self._layout.domain.size
        curves = np.hstack([self.effect(name).draws.to_numpy() for name in self.groups])
        cell = Groups.of(data.table, self.model.columns).codes * size + level
        squares = pd.Series((data.values - curves.mean(axis=0)[cell]) ** 2)
        by_level = squares.groupby(level)
        variance = (by_level.transform("sum") + squares.median()) / by_level.transform(
            "count"
        ).clip(1)
        return study.Readings(curves, cell, np.sqrt(variance.to_numpy()))

    def _variables(self) -> list[str]:
        return list(self.model.columns)

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        return self.effect(factor(row, *self.model.columns)[1][0], at)

    def _fitted(self) -> np.ndarray:
        if isinstance(self.data, Curves):
            return super()._fitted()
        return self._at_readings(self.data, lambda curve: curve.mean.to_numpy()[None])[0]

    def _fitted_band(self, level: float) -> np.ndarray:
        if isinstance(self.data, Curves):
            return super()._fitted_band(level)
        return self._at_readings(
            self.data, lambda curve: curve.band(level, False).to_array().to_numpy()
        )

    def _at_readings(
        self, data: Observations, answer: Callable[[Effect], np.ndarray]
    ) -> np.ndarray:
        """An answer (k, levels) of each group, at each reading's level: (k, readings)."""
        answers = np.stack([answer(self.effect(name)) for name in self.groups], axis=1)
        return answers[
            :, Groups.of(data.table, self.model.columns).codes, self._layout.levels_of(data)
        ]

    def _in_units(self, draws: np.ndarray, name: str) -> Effect:
        values = self.origin + self.unit * draws.astype(float)
        return Effect(values, self._layout.domain, name, symmetric=True)

    def _domain_at(self, at: Places) -> xr.DataArray:
        own = self._layout.domain
        if isinstance(self.data, Observations) and (
            isinstance(at, Mapping) or hasattr(at, "columns")
        ):
            at = column(as_table(cast(Table, at)), self.data.at[0]).to_numpy()
        if own.ndim == 2 and not (isinstance(at, tuple | list) and len(at) == 2):
            raise InputError("For images, at= must be a pair: (row positions, column positions).")
        axes = [np.atleast_1d(axis) for axis in cast(list, at if own.ndim == 2 else [at])]
        limits.check_size("at=", math.prod(map(len, axes)), limits.KRIGED)
        labels = own[own.dims[0]].attrs.get("long_name", "t"), own.attrs["long_name"]
        grid = axes if own.ndim == 2 else axes[0]
        domain = Curves(np.zeros((1, *map(len, axes))), grid, None, *labels).domain
        if any((own[d].dtype.kind == "M") != (domain[d].dtype.kind == "M") for d in own.dims):
            raise InputError("at= must hold dates if the grid does, and numbers otherwise.")
        return domain

    def _summary(self) -> pd.DataFrame:
        rows = {name: describe(self.effect(name), test=False) for name in self.terms}
        rows |= {k: {"mean": v.mean(), "sd": v.std()} for k, v in self._scalars().items()}
        return pd.DataFrame(rows).T

    def _posterior(self) -> dict[str, xr.DataArray]:
        curves = np.stack([self.effect(name).draws for name in self.terms], axis=1)
        draw, domain = range(len(curves)), self._layout.domain
        scalars = {k: xr.DataArray(v, dims="draw") for k, v in self._parameters().items()}
        return {"curves": domains.stacked_on(domain, curves, draw=draw, term=self.terms)} | scalars
