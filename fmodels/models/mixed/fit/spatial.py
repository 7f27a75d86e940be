"""The result of FCAR: a mixed fit, with what Theorem 1 of Zhang and others (2016) adds.

Given the residuals at all other points, those at t follow a CAR model with the precision
(D - rho(t) W) / s(t), where

    1 / s(t) = sum_k Phi_kt^2 / s_k   and   rho(t) = s(t) sum_k Phi_kt^2 rho_k / s_k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from fmodels.data import InputError, limits
from fmodels.data.errors import check_choice, check_count, check_share, listing
from fmodels.data.formula import RandomTerm
from fmodels.data.ids import match
from fmodels.data.registry import storable
from fmodels.data.tables import as_table, label
from fmodels.data.types import Table
from fmodels.models.mixed.fit.mixed import MixedFit, probe_weights
from fmodels.models.mixed.fit.surfaces import car_covariance, surfaces
from fmodels.models.mixed.prepare.options import SpatialOptions
from fmodels.results import Effect, domains
from fmodels.results.domains import Over

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURFACE_DRAWS = 200


@storable
@dataclass(frozen=True, eq=False, repr=False)
class SpatialFit(MixedFit[SpatialOptions]):
    """What `FCAR.fit` returns."""

    @cached_property
    def rho(self) -> Effect:
        """Spatial dependence along the grid. Several variance groups pool their precisions."""
        return self._rho(None, slice(None))

    def rho_of(self, group: object) -> Effect:
        """rho(t) for one subject or variance group."""
        return self._rho(group, slice(None))

    def conditional_variance(self, group: object = None) -> Effect:
        """s(t): the variance at t of an area with one neighbour, given all other values."""
        squares, precision = self.units.transform.on_points, self._precision(group)
        return self._on_grid(
            "s(t)", lambda part: _ratio(1, squares(precision(part))), label="variance"
        )

    def surfaces(
        self, group: object = None, over: Over = None, points: int = 300, level: float = 0.95
    ) -> xr.Dataset:
        """The dependence between two points t and t', from the paper's Lemma 1.

        Their block of the residuals' precision is `precision` D - `coupling` W. `rho` is the
        posterior median of the ratio, with `rho_lower` and `rho_upper`. It is NaN where the sign of
        `precision` is in doubt, and off the diagonal it need not lie between 0 and 1.

        Args:
            group: One subject or variance group. By default their precisions are pooled.
            over: A region of the grid, such as `(low, high)`.
            points: The most points to take from the region, evenly spaced.
            level: Of the intervals.
        """
        check_share("level", level)
        chosen, draws = self._some_points(over, points), self._some_draws
        w = self.units.transform.forward(1.0 * (chosen[:, None] == range(self.data.domain.size)))
        rho = special.expit(self.chains.pooled("logit_rho")[draws].astype(float))
        found = surfaces(w, self._precision(group)(draws), rho, level)
        return xr.Dataset(
            {
                name: domains.on_square(self.data.domain, values, chosen, name)
                for name, values in found.items()
            }
        )

    def plot_surfaces(self, group: object = None, over: Over = None, points: int = 300) -> "Figure":
        """Draw `surfaces`, and return the figure."""
        from fmodels.models.mixed.plots import plot_surfaces

        return plot_surfaces(self.surfaces(group, over, points))

    def covariance_between(
        self, a: object, b: object, group: object = None, over: Over = None, points: int = 300
    ) -> xr.DataArray:
        """The covariance of area a's residual at t with area b's at t', under the sampler's model.

        It is the posterior mean. The other arguments are those of `surfaces`.
        """
        graph = self.model.graph
        limits.check_size("A covariance between areas", len(graph.ids), limits.DENSE_AREAS)
        i, j = match([a, b], graph.ids)
        if min(i, j) < 0:
            raise InputError(f"The graph has no area {a if i < 0 else b!r}.")
        chosen, draws = self._some_points(over, points), self._some_draws
        marks = 1.0 * (chosen[:, None] == range(self.data.domain.size))
        functions = self.units.transform.at_points(marks)
        rho = special.expit(self.chains.pooled("logit_rho")[draws].astype(float))
        variances = car_covariance(graph.adjacency, i, j, rho) / self._precision(group)(draws)
        matrix = functions * variances.mean(axis=0) @ functions.T
        return domains.on_square(self.data.domain, matrix, chosen)

    def predict_area(
        self, area: object, covariates: Table | None = None, subject: object = None
    ) -> Effect:
        """The curve of an area that has none, from its covariates and its neighbours.

        `covariates` is one row. It is not needed if the data hold the area as a curve of NaN.
        """
        names = self.layout.names
        assert names is not None
        unobserved = names.iloc[self.units.unobserved].reset_index(drop=True)
        (place,) = match([area], self.model.graph.ids)
        wanted = unobserved["area"].isin(self.model.graph.ids[[place]]) & (place >= 0)
        found = np.flatnonzero(
            wanted & (unobserved["subject"] == label("" if subject is None else subject))
        )
        if not found.size:
            raise InputError(
                f"Area {area!r} is not among those without a curve: "
                f"{listing(unobserved['area'].unique())}."
                + (" Name its subject= too." if self.model.subject else "")
            )
        if covariates is None:
            own = self.data.covariates[self.layout.nodes == self.units.unobserved[found[0]]]
            covariates = own if len(own) else pd.DataFrame(index=[0])
        table = as_table(covariates)
        if len(table) != 1:
            raise InputError(f"covariates must hold one row, not {len(table)}.")
        if subject is not None:
            table[self.model.subject] = subject
        (x,), random = self.design.at(table)
        errors = self.chains.pooled("unobserved")[:, found[0]]
        curve = self._fixed(x, "") + self._companion(errors, "residual", 1, found[0])
        for term in random:
            curve = curve + self._random_part(term)
        return curve.rename(f"area {area}")

    @property
    def notes(self) -> list[str]:
        return self.model.graph.notes(self.units.unobserved.size) + super().notes

    def _random_part(self, term: RandomTerm) -> Effect:
        """A random term's share of one curve. A new level's is drawn from its distribution."""
        if term.codes[0] >= 0:
            return term.values[0] * self.random_effect(term.name, term.levels[term.codes[0]])
        if term.group not in (self.model.area, self.model.subject) and term.values[0] == 0:
            raise InputError(f"Give the area's {term.group!r} in covariates.")
        q, unit = self._variance_draws(term.name)
        index = self.variance_terms.index(term.name)
        rng = np.random.default_rng([self.chains.seed, index])
        fresh = rng.normal(0, np.sqrt(unit * q)).reshape(-1, q.shape[2])
        return term.values[0] * self._companion(fresh, term.name, 2, index)

    def _some_points(self, over: Over, points: int) -> np.ndarray:
        check_count("points", points)
        inside = np.flatnonzero(domains.region_mask(self.data.domain, over))
        chosen = inside[:: -(-len(inside) // points)]
        limits.check_size("The surface", len(chosen) ** 2, limits.CELLS, "Lower points=.")
        return chosen

    @property
    def _some_draws(self) -> np.ndarray:
        count = len(self.chains.pooled("b"))
        return np.arange(0, count, max(count // _SURFACE_DRAWS, 1))

    def _precision(self, group: object) -> Callable[[np.ndarray], np.ndarray]:
        s = self.chains.pooled("s")
        if group is not None:
            check_choice("group", label(group), self.units.groups)
            s = s[:, [self.units.groups.index(label(group))]]
        return lambda part: (1 / s[part]).mean(axis=1) / self.units.scale**2

    def _rho(self, group: object, which: slice) -> Effect:
        squares, precision = self.units.transform.on_points, self._precision(group)
        logits = self.chains.pooled("logit_rho")

        def compute(part: np.ndarray) -> np.ndarray:
            rho, weight = special.expit(logits[part].astype(float)), precision(part)
            if self.model.separable:
                return np.repeat(rho, self.data.domain.size, axis=1)
            return np.clip(_ratio(squares(rho * weight), squares(weight)), 0, 1)

        return self._on_grid("rho", compute, which, "spatial dependence", upper=1)

    def _nuisance(self) -> list[Effect]:
        return [*super()._nuisance(), self._rho(None, self._glance)]

    def _plotted(self) -> list[Effect]:
        return [*super()._plotted(), self.rho]

    def _probed(self, probes: np.ndarray) -> dict[str, np.ndarray]:
        rho = self.chains.draws["logit_rho"]
        if not self.model.separable:
            weights = probe_weights(probes, 1 / self.units.scale) ** 2
            s, logits = self.chains.pooled("s"), self.chains.pooled("logit_rho")

            def gaps(part: slice) -> np.ndarray:  # 1 - rho keeps its digits
                precision = (1 / s[part]).mean(axis=1)
                top = precision / (1 + np.exp(np.minimum(logits[part], 80)))  # expit is slower
                return _ratio(top @ weights, precision @ weights)

            parts = [gaps(part) for part in domains.blocks(*logits.shape)]
            rho = np.concatenate(parts).reshape(*rho.shape[:2], -1)
        return super()._probed(probes) | {"rho": rho}

    def _posterior(self) -> dict[str, xr.DataArray]:
        return super()._posterior() | {"rho": self.rho.draws}


def _ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """A quotient that is 0 at points which no kept basis function touches."""
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0)
