"""The result of a mixed model, and what a user can ask of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import Curves, InputError
from fmodels.data.errors import check_choice, check_count, listing
from fmodels.data.formula import parse
from fmodels.data.ids import match
from fmodels.data.levels import lookalikes
from fmodels.data.registry import storable
from fmodels.data.tables import as_table
from fmodels.data.types import Table
from fmodels.inference import Neighbours, Study
from fmodels.models.analysis import Analysis
from fmodels.models.mixed.fit import wording
from fmodels.models.mixed.fit.on_grid import OnGrid, OptionsT
from fmodels.models.mixed.fit.predictive import replicate
from fmodels.models.mixed.prepare.unshrunk import typical_rho
from fmodels.results import Effect, domains, rows
from fmodels.results.fit import Places, Scale, describe
from fmodels.sampling.diagnostics import spread_out
from fmodels.sampling.runtime import in_threads

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GLANCE = 50  # draws behind the summary's rows for variances


@storable
@dataclass(frozen=True, eq=False, repr=False)
class MixedFit(Analysis[OptionsT, Curves], OnGrid[OptionsT]):
    """What `FMM.fit` returns."""

    file_family = "mixed"

    def variance(self, name: str = "residual") -> Effect:
        """The variance along the grid of the residuals, or of a random term such as "1|id"."""
        return self._variance(self._variance_name(name), slice(None))

    def plot_variances(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Draw the standard deviation of each of `variance_terms`, and return the axes."""
        from fmodels.models.mixed.plots import plot_variances

        return plot_variances({n: self.variance(n) for n in self.variance_terms}, ax, level)

    def random_effect(self, term: str, level: object) -> Effect:
        """One level's curve in a random term, named as in `variance_terms` or by its factor."""
        term = "|".join(part.strip() for part in term.split("|")) if "|" in term else f"1|{term}"
        names = [known.name for known in self.units.random]
        check_choice("random term", term, names)
        if "u" not in self.chains.draws:
            raise InputError("The random effects' draws were not kept. Fit with keep_random=True.")
        index = names.index(term)
        known = self.units.random[index]
        (place,) = match([level], pd.Index(known.levels))
        if place < 0:
            raise InputError(f"({term}) has no level {level!r}. It has {listing(known.levels)}.")
        return self._level(index, place).rename(f"{term}[{level}]")

    def inclusion(self, by_level: bool = True) -> pd.DataFrame:
        """The posterior probability that a coefficient is not zero, for each level or coefficient.

        It is that of the centred design. The intercept, or else the first group, stands for the
        overall mean, and other groups for their difference from the first.
        """
        if "inclusion" not in self.chains.draws:
            raise InputError("Only prior='spike_slab' has inclusion probabilities.")
        draws = self.chains.pooled("b")
        shares = {name: (draws[:, a] != 0).mean(axis=0) for a, name in enumerate(self.terms)}
        table = pd.DataFrame(shares).rename_axis("coefficient")
        return (
            table.groupby(self.units.transform.levels).mean().rename_axis("level")
            if by_level
            else table
        )

    def outlier_scores(self, pointwise: bool = False) -> xr.DataArray:
        """How much the robust model inflated each curve's variance, overall or along the grid.

        An ordinary curve scores about 1.
        """
        if "mixing" not in self.chains.averages:
            raise InputError("Outlier scores need FMM(errors='laplace').")
        transform, mixing = self.units.transform, self.chains.averages["mixing"]
        labels = self.data.covariates.index[self.data.observed]
        if (spikes := self.units.spikes) is not None:  # what Laplace errors would have made of them
            wild = np.zeros((len(mixing), self.data.domain.size))
            wild[spikes.rows, spikes.points] = spikes.excess
            mixing = mixing + np.abs(transform.forward(wild)) / (np.sqrt(2) * self.units.scale)
        if not pointwise:
            return xr.DataArray(
                mixing.mean(axis=1), {"curve": np.asarray(labels)}, ["curve"], "score"
            )
        cover = transform.inverse_squared(np.ones((1, mixing.shape[1])))
        scores = np.divide(
            transform.inverse_squared(mixing),
            cover,
            np.ones((len(mixing), cover.size)),
            where=cover > 0,
        )
        domain = self.data.domain.assign_attrs(long_name="outlier score")
        return domains.stacked_on(domain, scores, curve=labels)

    def posterior_predictive(
        self, covariates: Table | None = None, draws: int = 10, seed: int = 0
    ) -> xr.DataArray:
        """Curves that a repeat of the study might give, with fresh random effects and residuals.

        The rows are those of `covariates`, or by default of the data.
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        table = self.data.covariates if covariates is None else as_table(covariates)
        rng = np.random.default_rng(seed)
        values = replicate(
            self.model, self.design, self.units, self.chains, self._learned, table, draws, rng
        )
        return domains.stacked_on(self.data.domain, values, draw=range(draws), curve=table.index)

    def imputed(self, row: object) -> Effect:
        """The curve with this row label: certain where it was observed, and sampled in its gaps."""
        (places,) = np.nonzero(np.asarray(self.data.covariates.index == row))
        if len(places) != 1:
            raise InputError(f"{len(places)} curves have the row label {row!r}, not one.")
        if not self.data.observed[places[0]]:
            raise InputError(
                f"Curve {row!r} has no values. Use posterior_predictive or predict_area."
            )
        values = np.tile(self.data.values[places[0]].ravel(), (len(self.chains.pooled("b")), 1))
        mine = np.flatnonzero(self.units.gaps[:, 0] == places[0])
        if mine.size:
            values[:, self.units.gaps[mine, 1]] = self._gap_draws(mine)
        return Effect(values, self.data.domain, f"curve {row}", symmetric=True)

    def completed(self) -> Curves:
        """The data with each gap at its posterior mean. A curve with no values stays empty."""
        values = self._filled(lambda draws: draws.mean(axis=0))
        return replace(self.data, values=values.reshape(self.data.values.shape))

    @property
    def notes(self) -> list[str]:
        notes, real = [], self.units.gaps[:, 0][self.units.gaps[:, 0] >= 0]
        if real.size:
            notes.append(f"{real.size} missing values in {len(set(real))} curves were sampled.")
        if empty := (~self.data.observed).sum():
            notes.append(f"{empty} curves have no values.")
        if self.units.spikes is not None:
            notes += self.units.spikes.notes
        if len(self.units.scale) < self.data.domain.size:
            notes.append(
                f"The basis keeps {len(self.units.scale)} of {self.data.domain.size} coefficients."
            )
        if self.chains.settings.sampler == "svi":
            notes.append("The draws are from a variational approximation, which can be too narrow.")
        notes += self.design.notes + lookalikes("the variance groups", self.units.groups)
        if self._learned is not None:
            dofs = ", ".join(f"{dof:.0f} ({name})" for name, dof in self._learned.dofs.items())
            notes.append(f"The covariance along the curve was learned. Degrees of freedom: {dofs}.")
        elif self.model.correlation == "learned":
            notes.append(
                "There are too few replicates to learn the covariance along the curve, so the "
                "basis coefficients are taken as independent, and the bands may be too narrow."
            )
        return notes + super().notes

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        rows.check_on_grid(at, self.model)
        (x,), random = self.design.at(row)
        curve = self._fixed(x, "mean")
        for index, term in enumerate(self.units.in_order(random)):
            if term.codes[0] >= 0 and term.values[0] != 0:
                curve = curve + term.values[0] * self._level(index, term.codes[0])
        return curve.rename("mean")

    def _variables(self) -> list[str]:
        return sorted(parse(self.model.formula).var_names)

    def _means(
        self, table: pd.DataFrame, at: Places, scale: Scale
    ) -> tuple[np.ndarray, xr.DataArray]:
        rows.check_on_grid(at, self.model)
        units, (x, random) = self.units, self.design.at(table)
        coefficients = np.zeros((len(x), len(units.scale)))
        for index, term in enumerate(units.in_order(random)):
            levels = (
                units.random[index].unwhiten @ self.chains.averages["u"][units.levels_of(index)]
            )
            coefficients += (term.values * (term.codes >= 0))[:, None] * levels[term.codes.clip(0)]
        values = (
            units.transform.inverse(coefficients * units.scale)
            + x @ units.mixing @ self._fixed_means
        )
        return values + (x @ units.offset)[:, None], self.data.domain

    def _study(self) -> Study:
        def replicate(rng: np.random.Generator) -> np.ndarray:
            values = self.data.values.copy()
            table, seed = self.data.covariates[self.data.observed], int(rng.integers(2**31))
            values[self.data.observed] = self.posterior_predictive(table, 1, seed)[0]
            return values

        return Study(
            self,
            self.model.formula,
            wording.method(self.model),
            wording.CITATION,
            self.units.learned,
            refit=lambda data: self._refit(data).study,
            variance_by=self.model.variance_columns,
            neighbours=self._neighbours,
            replicate=replicate,
        )

    @property
    def _neighbours(self) -> Neighbours | None:
        if self.layout.adjacency is None:
            return None
        nodes = self.layout.nodes[self.data.observed]
        return Neighbours(
            self.layout.adjacency[nodes][:, nodes], typical_rho(self.chains, self.units)
        )

    @property
    def _glance(self) -> slice:
        return slice(None, None, max(1, len(self.chains.pooled("b")) // _GLANCE))

    def _summary(self) -> pd.DataFrame:
        return self._rows.copy()

    @cached_property
    def _rows(self) -> pd.DataFrame:
        others = {effect.name: describe(effect, test=False) for effect in self._nuisance()}
        return pd.concat([super()._summary(), pd.DataFrame(others).T])

    def _nuisance(self) -> list[Effect]:
        return [self._variance(name, self._glance) for name in self.variance_terms]

    def _monitored(self) -> dict[str, np.ndarray]:
        size, transform = self.data.domain.size, self.units.transform
        points = spread_out(size)[:, None]
        parts = [points[part] for part in domains.blocks(len(points), size)]
        found = in_threads(lambda part: transform.at_points(1.0 * (part == np.arange(size))), parts)
        return self._probed(np.concatenate(found, dtype=np.float32))

    def _probed(self, probes: np.ndarray) -> dict[str, np.ndarray]:
        """The functions that a user sees, up to their units, at some points of the grid.

        `probes` holds the basis functions' values there, of shape (points, K).
        """
        linear, b = probe_weights(probes, self.units.scale), self.chains.draws["b"]
        at_points = (b.reshape(-1, len(linear)) @ linear).reshape(*b.shape[:3], -1)
        effects = np.einsum("ab,cdbt->acdt", self.units.mixing, at_points)
        monitored, squared = dict(zip(self.terms, effects, strict=True)), linear**2
        for name in self.variance_terms:
            monitored[f"variance[{name}]"] = self._variance_draws(name)[0] @ squared
        return monitored

    def _posterior(self) -> dict[str, xr.DataArray]:
        variances = [self.variance(name) for name in self.variance_terms]
        return super()._posterior() | {effect.name: effect.draws for effect in variances}


def probe_weights(probes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(probes * scale)', divided by a constant so that it stays in the range of float32."""
    return (probes * (scale / scale.max()).astype(np.float32)).T
