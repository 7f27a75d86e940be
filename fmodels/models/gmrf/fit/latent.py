"""The effects, curves and fitted values that a latent vector implies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fmodels.data import Curves
from fmodels.data.errors import check_choice, warn_unused
from fmodels.data.grids import as_axis
from fmodels.inference import Study
from fmodels.models.analysis import Analysis
from fmodels.models.base import Data
from fmodels.models.gmrf.fit import covariance, reports, response
from fmodels.models.gmrf.fit.ahead import ahead
from fmodels.models.gmrf.fit.effect import LatentEffect
from fmodels.models.gmrf.fit.learned import Learned
from fmodels.models.gmrf.fit.parts import Parts
from fmodels.models.gmrf.fit.predictor import Predictor, term_predictor
from fmodels.models.gmrf.fit.whiteness import as_the_family_says
from fmodels.models.gmrf.kernels.families import FAMILIES, INVERSE_LINKS
from fmodels.models.gmrf.kernels.integration import Integral
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.assembly import Setup, set_up
from fmodels.models.gmrf.prepare.cells import every_cell
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.panel import arrange
from fmodels.models.gmrf.prepare.readings import Region, lattice, region_at
from fmodels.results import Effect, domains, rows
from fmodels.results.fit import Places, Resumable, Scale

_MOST_SKEWED = 2000  # nodes of an interaction


@dataclass(frozen=True, eq=False, repr=False)
class LatentFit(Analysis[Options, Data]):
    """What `GMRFFit` shares with every family's fit.

    It holds the moments of the latent vector. Draws are made from `seed` when first needed.
    """

    integral: Integral
    n_draws: int
    seed: int
    solver: str
    dtype: str
    mapped_bands: bool = True  # whether a response's band is the inverse link of the predictor's

    file_family = "gmrf"
    formerly: ClassVar = {"mapped_bands": False}

    @cached_property
    def setup(self) -> Setup:
        return set_up(self.model, self.data, self.solver, self.dtype)

    @property
    def terms(self) -> list[str]:
        """The functional effects, then the constant ones, then the smooths."""
        return list(self._terms)

    def effect(self, name: str, at: Places = None) -> Effect:
        """One of `terms`, at the data's places or else `at` new ones.

        `at` is a vector of positions, or a table with the data's location columns.
        """
        check_choice("term", name, self.terms)
        return self._effect(name, at)

    @property
    def problems(self) -> list[str]:
        return reports.problems(self.integral)

    @property
    def notes(self) -> list[str]:
        notes = reports.notes(self.model, self.setup, self.integral)
        return notes + reports.error_notes(self.model, self.setup, self._learned) + super().notes

    @cached_property
    def _mixture(self) -> Mixture:
        layout, draws = self.setup.layout, (self.n_draws, self.seed, self.dtype)
        large = layout.blocks[-1].role == "interaction" and layout.blocks[-1].size > _MOST_SKEWED
        return Mixture(
            self.setup.problem, self.integral, *draws, layout.starts[-2] if large else None
        )

    @cached_property
    def _parts(self) -> Parts | None:
        graph = self.setup.layout.graph
        return None if graph is None else Parts(self.setup, self._mixture, graph)

    @cached_property
    def _learned(self) -> Learned | None:
        if self.model.errors != "learned" or self.setup.layout.graph:
            return None  # neighbours are no replicates, and the interaction is their covariance
        panel = arrange(self.setup, self.model.lead, isinstance(self.data, Curves))
        family = FAMILIES[self.model.family]
        if panel is None or as_the_family_says(family, self.setup, panel, self._mixture):
            return None
        return Learned(self.model.family, self.setup, panel, self._mixture)

    @cached_property
    def _terms(self) -> dict[str, tuple[int, int]]:
        """Each term's block, and which of that block's functions it is."""
        return {
            label: (index, copy)
            for index, block in enumerate(self.setup.layout.blocks)
            if not block.is_random
            for copy, label in enumerate(
                [block.name] if block.role == "interaction" else block.labels
            )
        }

    def _effect(self, name: str, at: Places = None) -> Effect:
        (index, copy), layout = self._terms[name], self.setup.layout
        block, label = layout.blocks[index], self.setup.readings.region.domain.attrs["long_name"]
        if at is not None and block.role in ("constant", "map"):
            warn_unused("at=", f"on {name!r}, which is the same everywhere")
        if self._parts and isinstance(block.source, str):
            region = self._region(at if block.on_domain else None)
            domain = self._on_link(region.domain)
            if block.on_domain:
                return self._parts.interaction(domain, region.places)
            return self._parts.map(domain)
        share = 0.0
        if block.role == "constant":
            domain, places = xr.DataArray(0.0, attrs={"long_name": label}), np.zeros((1, 1))
        elif isinstance(block.source, tuple):
            values = (
                self.setup.readings.table[block.source[0]]
                if at is None
                else np.atleast_1d(np.asarray(at))
            )
            points = np.unique(as_axis(values, "at"))
            if at is None and len(points) > 200:
                points = points[np.linspace(0, len(points) - 1, 200).astype(int)]
            domain, _, places, _ = lattice({block.source[0]: points}, label)
        else:
            domain, _, places, _ = self._region(at)
            share = layout.shares[layout.designs["function"].names.index(name)]
        offset = layout.centre * share
        learned, domain = self._learned, self._on_link(domain)
        if learned and (block.role == "function" or index in learned.panel.flat):
            return self._linear(term_predictor(learned, index, copy, places), offset, domain, name)
        own, start = block.space.interpolate(places), layout.starts[index] + copy * len(block.space)
        shape = (own.shape[0], layout.starts[-1])
        reader = sparse.csr_array((own.data, own.indices + start, own.indptr), shape)
        gain = layout.scale * block.gain
        effect = LatentEffect(self._mixture, reader, gain, offset, domain, name)
        if not (self._parts and share):
            return effect
        added = share * self._parts.trend(places)
        mean = effect.mean.to_numpy() + added[0]
        draws = (effect.draws.to_numpy() + added[1:]).astype(self.dtype)
        return Effect(draws, domain, name, mean, symmetric=True)

    def _linear(self, values: Predictor, offset: float, domain: xr.DataArray, name: str) -> Effect:
        scale, draws, sd = self.setup.layout.scale, values.draws(), values.sd()
        draws *= scale
        draws += offset
        moments = offset + scale * values.mean, None if sd is None else scale * sd
        return Effect(draws.T, domain, name, *moments, symmetric=True)

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        region, link = self._region(at), FAMILIES[self.model.family].link
        values, domain = self._predictor(row, region), self._on_link(region.domain)
        linear = self._linear(values, self.setup.layout.centre, domain, "mean")
        if scale == "link" or link == "identity":
            return linear
        mean = linear.apply(INVERSE_LINKS[link]).rename("mean")
        mean.domain, mean.limits = region.domain, (0, 1 if link == "logit" else np.inf)
        if self.mapped_bands:
            return mean
        return Effect(mean.draws.values, mean.domain, "mean", limits=mean.limits, symmetric=True)

    def _covariance(self, name: str) -> np.ndarray:
        if self._learned is None:
            matrix = covariance.working(self.model, self.setup, self.integral, name)
        else:
            matrix = covariance.learned(self._learned, name)
        own = self.setup.readings.grid[0] if isinstance(self.data, Curves) else slice(None)
        return matrix[own][:, own]

    def _study(self) -> Study:
        def refit(data: Data) -> Study:
            options = {"dtype": self.dtype, "draws": self.n_draws}
            return cast(Resumable, self.model).fit(data, self.seed, False, **options).study

        table = self.setup.readings.table
        whole_curves = self.model.family == "gaussian" and isinstance(self.data, Curves)
        whole_curves &= self.model.graph is None
        return Study(
            self,
            response.whole_formula(self.model, lambda name: table[name].nunique()),
            response.method(self.model, self.setup.layout),
            response.CITATION,
            self._learned is not None,
            refit,
            response=None if whole_curves else self._likelihood(),
            area=self.model.area,
        )

    def _likelihood(self) -> response.Likelihood:
        (values, cell, size), layout = self._every_reading(), self.setup.layout
        family, every = self.model.family, self.setup.readings.every()
        given = self.setup.nuisance(FAMILIES[family], self.integral.quantiles, every)

        def predictor(part: slice) -> np.ndarray:
            return layout.centre + layout.scale * values.draws(part)

        return response.Likelihood(family, predictor, len(values.mean), cell, size, given)

    def _variables(self) -> list[str]:
        return self.setup.layout.variables

    def _means(
        self, table: pd.DataFrame, at: Places, scale: Scale
    ) -> tuple[np.ndarray, xr.DataArray]:
        if scale == "response" and self.model.family != "gaussian":
            return super()._means(table, at, scale)
        region, layout = self._region(at), self.setup.layout
        firsts, kinds = rows.distinct(table, self._variables())
        means = [self._predictor(table.iloc[[i]], region).mean for i in firsts]
        return layout.centre + layout.scale * np.array(means)[kinds], self._on_link(region.domain)

    def _fitted(self) -> np.ndarray:
        if self.model.family != "gaussian":
            return self._over_readings(lambda draws: draws.mean(axis=1)[:, None])[0]
        (values, cell, _), layout = self._every_reading(), self.setup.layout
        return layout.centre + layout.scale * values.mean[cell]

    def _fitted_band(self, level: float) -> np.ndarray:
        shares = [(1 - level) / 2, (1 + level) / 2]
        return self._over_readings(lambda draws: np.quantile(draws, shares, axis=1).T)

    def _every_reading(self) -> tuple[Predictor, np.ndarray, np.ndarray]:
        """The distinct predictors, and each reading's own among them, and its size."""
        cells, size = every_cell(self.model, self.setup)
        places = self.setup.readings.region.places[cells.place]
        return self._values(cells.loadings, cells.pattern, places), cells.cell, size

    def _over_readings(self, summary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Summarise the draws of every reading's mean, once for the readings that share them."""
        (values, cell, size), layout = self._every_reading(), self.setup.layout
        inverse = INVERSE_LINKS[FAMILIES[self.model.family].link]
        parts = [
            summary(inverse(layout.centre + layout.scale * values.draws(part)))
            for part in domains.blocks(len(values.mean), self.n_draws)
        ]
        return np.vstack(parts)[cell].T * size

    def _values(
        self, loadings: list[sparse.csr_array], index: np.ndarray, places: np.ndarray
    ) -> Predictor:
        layout, last = self.setup.layout, places[:, 0].max()
        if layout.graph and last > self.setup.readings.region.places.max():
            longer = ahead(self.setup, self._mixture, last)
            return Predictor.of(longer.layout, longer, None, loadings, index, places)
        return Predictor.of(layout, self._mixture, self._learned, loadings, index, places)

    def _region(self, at: Places) -> Region:
        fitted = self.setup.readings.region
        return fitted if at is None else region_at(at, fitted, self.model.lead)

    def _on_link(self, domain: xr.DataArray) -> xr.DataArray:
        link = FAMILIES[self.model.family].link
        if link == "identity":
            return domain
        return domain.assign_attrs(long_name=f"{domain.attrs['long_name']} ({link} scale)")

    def _predictor(self, row: pd.DataFrame, region: Region) -> Predictor:
        """For one set of covariates, of which a location column may be one."""
        layout, index = self.setup.layout, np.zeros(len(region.places), int)
        row = row.reset_index(drop=True).reindex([0])
        moving = [name for name in region.table if name in layout.variables]
        if moving and not isinstance(self.data, Curves):
            row = row.iloc[index].reset_index(drop=True).assign(**region.table[moving])
            index = np.arange(len(row))
        return self._values(layout.loadings(row), index, region.places)
