"""The result of a GMRF ANOVA."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fmodels.data.errors import check_choice, check_count, warn_unused
from fmodels.data.grids import as_axis
from fmodels.data.registry import storable
from fmodels.models.base import Data
from fmodels.models.gmrf.fit import reports
from fmodels.models.gmrf.fit.effect import LatentEffect
from fmodels.models.gmrf.kernels.families import FAMILIES, INVERSE_LINKS
from fmodels.models.gmrf.kernels.integration import Integral
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.assembly import Setup, set_up
from fmodels.models.gmrf.prepare.cells import every_cell
from fmodels.models.gmrf.prepare.layout import Block
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.readings import Region, lattice, region_at
from fmodels.results import Effect, Fit, domains, rows
from fmodels.results.fit import Places, Scale
from fmodels.sampling.driver import MAX_MEMORY, check_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable
@dataclass(frozen=True, eq=False, repr=False)
class GMRFFit(Fit[Options, Data]):
    """A fitted `GMRFAnova`. Effects are on the scale of the link.

    It holds the moments of the latent vector. Draws are made from `seed` when first needed.
    """

    integral: Integral
    n_draws: int
    seed: int
    solver: str
    dtype: str

    file_family = "gmrf"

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
        return reports.notes(self.model, self.setup, self.integral) + super().notes

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self.setup.problem, self.integral, self.n_draws, self.seed, self.dtype)

    @cached_property
    def _terms(self) -> dict[str, tuple[Block, int]]:
        """Each term's block, and where it begins in the latent vector."""
        layout = self.setup.layout
        return {
            label: (block, start + copy * len(block.space))
            for block, start in zip(layout.blocks, layout.starts, strict=False)
            if not block.is_random
            for copy, label in enumerate(block.labels)
        }

    def _effect(self, name: str, at: Places = None) -> Effect:
        (block, start), layout, offset = self._terms[name], self.setup.layout, 0.0
        label = self.setup.readings.region.domain.attrs["long_name"]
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
        own = block.space.interpolate(places)
        shape = (own.shape[0], layout.starts[-1])
        reader = sparse.csr_array((own.data, own.indices + start, own.indptr), shape)
        gain = layout.scale * block.gain
        return LatentEffect(self._mixture, reader, gain, offset, self._on_link(domain), name)

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        region = self._region(at)
        matrix, layout = self._predictor(row, region), self.setup.layout
        draws = layout.centre + layout.scale * (matrix @ self._mixture.draws).T
        link = FAMILIES[self.model.family].link
        if scale == "response" and link != "identity":
            limits = (0, 1 if link == "logit" else np.inf)
            values = INVERSE_LINKS[link](draws)
            return Effect(values, region.domain, "mean", limits=limits, symmetric=True)
        mean = layout.centre + layout.scale * (matrix @ self._mixture.mean)
        return Effect(draws, self._on_link(region.domain), "mean", mean=mean, symmetric=True)

    def _variables(self) -> list[str]:
        return self.setup.layout.variables

    def _means(
        self, table: pd.DataFrame, at: Places, scale: Scale
    ) -> tuple[np.ndarray, xr.DataArray]:
        if scale == "response" and self.model.family != "gaussian":
            return super()._means(table, at, scale)
        region, layout = self._region(at), self.setup.layout
        firsts, kinds = rows.distinct(table, self._variables())
        means = [self._predictor(table.iloc[[i]], region) @ self._mixture.mean for i in firsts]
        return layout.centre + layout.scale * np.array(means)[kinds], self._on_link(region.domain)

    def _fitted(self) -> np.ndarray:
        return self._over_readings(lambda draws: draws.mean(axis=1, dtype=float)[None])[0]

    def _fitted_band(self, level: float) -> np.ndarray:
        return self._over_readings(
            partial(np.quantile, q=[0.5 - level / 2, 0.5 + level / 2], axis=1)
        )

    def _over_readings(self, summary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Summarise the draws of every reading's mean, once for the readings that share them."""
        layout, cells = self.setup.layout, every_cell(self.model, self.data, self.setup)
        inverse, parts = INVERSE_LINKS[FAMILIES[self.model.family].link], []
        matrix = cells.matrix(self.setup)
        for part in domains.blocks(matrix.shape[0], self.n_draws):
            eta = matrix[part] @ self._mixture.draws
            eta += (matrix[part] @ self._mixture.mean - eta.mean(axis=1))[:, None]
            parts.append(summary(inverse(layout.centre + layout.scale * eta)))
        return np.hstack(parts)[:, cells.cell] * cells.size

    def _region(self, at: Places) -> Region:
        fitted = self.setup.readings.region
        return fitted if at is None else region_at(at, fitted, self.model.prior)

    def _on_link(self, domain: xr.DataArray) -> xr.DataArray:
        link = FAMILIES[self.model.family].link
        if link == "identity":
            return domain
        return domain.assign_attrs(long_name=f"{domain.attrs['long_name']} ({link} scale)")

    def _predictor(self, row: pd.DataFrame, region: Region) -> sparse.csr_array:
        """The rows of A for one set of covariates, of which a location column may be one."""
        layout, index = self.setup.layout, np.zeros(len(region.places), int)
        row = row.reset_index(drop=True).reindex([0])
        if moving := [name for name in getattr(self.data, "at", ()) if name in layout.variables]:
            row = row.iloc[index].reset_index(drop=True).assign(**region.table[moving])
            index = np.arange(len(row))
        return layout.matrix(layout.loadings(row), index, layout.space.interpolate(region.places))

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
            source = self._terms[name][0].source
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
