"""The result of a GMRF ANOVA."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fmodels.data import Curves
from fmodels.data.errors import check_choice, check_count, warn_unused
from fmodels.data.grids import as_axis
from fmodels.data.registry import storable
from fmodels.inference import Study
from fmodels.models.analysis import Analysis
from fmodels.models.base import Data
from fmodels.models.gmrf.fit import covariance, reports, response
from fmodels.models.gmrf.fit.effect import LatentEffect
from fmodels.models.gmrf.fit.learned import Learned
from fmodels.models.gmrf.fit.predictor import Predictor, term_predictor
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
from fmodels.sampling.driver import MAX_MEMORY, check_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable
@dataclass(frozen=True, eq=False, repr=False)
class GMRFFit(Analysis[Options, Data]):
    """A fitted `GMRFAnova`. Effects are on the scale of the link.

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

    def extend(self, draws: int, progress: bool = True, max_memory: float = MAX_MEMORY) -> Self:
        """A new fit that makes `draws` more draws. It is instant, so it shows no progress."""
        check_count("draws", draws)
        size = int(draws) * int(self.setup.layout.starts[-1]) * np.dtype(self.dtype).itemsize
        check_memory(size, max_memory, "Lower draws=")
        return replace(self, n_draws=self.n_draws + draws)

    @cached_property
    def hyperparameters(self) -> pd.DataFrame:
        """The posterior median and 95% interval of each, with its mean and sd."""
        values = pd.DataFrame(self._reported(self.integral.quantiles))
        quantiles = {"lower": 0.025, "median": 0.5, "upper": 0.975}
        columns = {name: values.quantile(share) for name, share in quantiles.items()}
        return pd.DataFrame({"mean": values.mean(), "sd": values.std()} | columns)

    def plot_hyperparameters(self) -> "Figure":
        """The marginal posterior of each."""
        from fmodels.models.gmrf import plots

        return plots.hyperparameters(self._reported(self.integral.quantiles))

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(data), for comparing models. It depends on the priors."""
        return self.integral.log_evidence

    @cached_property
    def waic(self) -> pd.Series:
        """Watanabe's criterion over the readings, as a deviance: smaller is better."""
        return reports.waic(self.model, self.setup, self._mixture)

    @property
    def problems(self) -> list[str]:
        return reports.problems(self.integral)

    @property
    def notes(self) -> list[str]:
        notes = reports.notes(self.model, self.setup, self.integral)
        return notes + reports.error_notes(self.model, self._learned) + super().notes

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self.setup.problem, self.integral, self.n_draws, self.seed, self.dtype)

    @cached_property
    def _learned(self) -> Learned | None:
        if self.model.errors != "learned":
            return None
        panel = arrange(self.setup, self.model.prior, isinstance(self.data, Curves))
        return panel and Learned(self.model.family, self.setup, panel, self._mixture)

    @cached_property
    def _terms(self) -> dict[str, tuple[int, int]]:
        """Each term's block, and which of that block's functions it is."""
        return {
            label: (index, copy)
            for index, block in enumerate(self.setup.layout.blocks)
            if not block.is_random
            for copy, label in enumerate(block.labels)
        }

    def _effect(self, name: str, at: Places = None) -> Effect:
        (index, copy), layout, offset = self._terms[name], self.setup.layout, 0.0
        block, label = layout.blocks[index], self.setup.readings.region.domain.attrs["long_name"]
        if block.role == "constant":
            if at is not None:
                warn_unused("at=", f"on {name!r}, which is the same everywhere")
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
            domain, _, places = lattice({block.source[0]: points}, label)
        else:
            domain, _, places = self._region(at)
            offset = layout.centre * layout.shares[layout.designs["function"].names.index(name)]
        learned, domain = self._learned, self._on_link(domain)
        if learned and (block.role == "function" or index in learned.panel.flat):
            return self._linear(term_predictor(learned, index, copy, places), offset, domain, name)
        own, start = block.space.interpolate(places), layout.starts[index] + copy * len(block.space)
        shape = (own.shape[0], layout.starts[-1])
        reader = sparse.csr_array((own.data, own.indices + start, own.indptr), shape)
        gain = layout.scale * block.gain
        return LatentEffect(self._mixture, reader, gain, offset, domain, name)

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
        return Study(
            self,
            response.whole_formula(self.model, lambda name: table[name].nunique()),
            response.method(self.model),
            response.CITATION,
            self._learned is not None,
            refit,
            response=None if whole_curves else self._likelihood(),
        )

    def _likelihood(self) -> response.Likelihood:
        (values, cell, size), layout, phi = self._every_reading(), self.setup.layout, 1.0
        if name := FAMILIES[self.model.family].dispersion:
            phi = self.hyperparameters["median"][name] ** (-2 if name == "noise sd" else 1)

        def predictor(part: slice) -> np.ndarray:
            return layout.centre + layout.scale * values.draws(part)

        return response.Likelihood(self.model.family, predictor, len(values.mean), cell, size, phi)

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
        layout = self.setup.layout
        return Predictor.of(layout, self._mixture, self._learned, loadings, index, places)

    def _region(self, at: Places) -> Region:
        fitted = self.setup.readings.region
        return fitted if at is None else region_at(at, fitted, self.model.prior)

    def _on_link(self, domain: xr.DataArray) -> xr.DataArray:
        link = FAMILIES[self.model.family].link
        if link == "identity":
            return domain
        return domain.assign_attrs(long_name=f"{domain.attrs['long_name']} ({link} scale)")

    def _predictor(self, row: pd.DataFrame, region: Region) -> Predictor:
        """For one set of covariates, of which a location column may be one."""
        layout, index = self.setup.layout, np.zeros(len(region.places), int)
        row = row.reset_index(drop=True).reindex([0])
        if moving := [name for name in getattr(self.data, "at", ()) if name in layout.variables]:
            row = row.iloc[index].reset_index(drop=True).assign(**region.table[moving])
            index = np.arange(len(row))
        return self._values(layout.loadings(row), index, region.places)

    def _reported(self, thetas: np.ndarray) -> dict[str, np.ndarray]:
        return {h.name: h.report(t) for h, t in zip(self.setup.hypers, thetas.T, strict=True)}

    def _plotted(self) -> list[Effect]:
        return [effect for effect in super()._plotted() if effect.domain.ndim]

    def _summary(self) -> pd.DataFrame:
        return pd.concat(
            [super()._summary(), self.hyperparameters[["mean", "sd", "lower", "upper"]]]
        )

    def _posterior(self) -> dict[str, xr.DataArray]:
        posterior = {}
        for name, draws in super()._posterior().items():
            source = self.setup.layout.blocks[self._terms[name][0]].source
            posterior[name] = (
                draws.rename(t=f"{source[0]}_") if isinstance(source, tuple) else draws
            )
        # Spread each component's theta over the marginal's quantiles, keeping the draws' ranks.
        thetas, quantiles = self.integral.thetas[self._mixture.components], self.integral.quantiles
        ranks = (
            thetas.argsort(axis=0, kind="stable").argsort(axis=0) * len(quantiles) // len(thetas)
        )
        hypers = self._reported(np.take_along_axis(quantiles, ranks, axis=0))
        return posterior | {name: xr.DataArray(v, dims="draw") for name, v in hypers.items()}
