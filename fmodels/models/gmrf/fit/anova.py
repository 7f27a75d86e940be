"""The result of a GMRF ANOVA."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data.errors import InputError, check_count, check_share
from fmodels.data.registry import storable
from fmodels.data.types import Table
from fmodels.inference import Study
from fmodels.models.gmrf.fit import reports
from fmodels.models.gmrf.fit.latent import LatentFit
from fmodels.models.gmrf.fit.risks import Reference, Risks
from fmodels.models.gmrf.kernels.families import FAMILIES
from fmodels.results import Effect, rows
from fmodels.results.fit import Places
from fmodels.sampling.driver import MAX_MEMORY, check_memory

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.figure import Figure


_PANELS = 6


@storable
@dataclass(frozen=True, eq=False, repr=False)
class GMRFFit(LatentFit):
    """A fitted `GMRFAnova`. Effects are on the scale of the link."""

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

    def dispersion(self, covariates: Table | None = None, at: Places = None) -> Effect:
        """The noise sd, or phi, along the domain for one row, in a model with `dispersion=`."""
        varying, integral, region = self.setup.varying, self.integral, self._region(at)
        if varying is None:
            raise InputError("This model has no dispersion=. See fit.hyperparameters.")
        row, points = (
            rows.single({} if covariates is None else covariates),
            np.arange(len(region.places)),
        )
        columns = np.c_[np.ones(len(points)), varying.at(row, region, 0 * points, points)]
        first = self.setup.problem.priors.starts[-1]
        hyper, own = self.setup.hypers[first], integral.thetas[:, first : first + columns.shape[1]]
        mean, rng = integral.weights @ own, np.random.default_rng([self.seed, 5])
        spread = (own - mean).T * integral.weights @ (own - mean)
        thetas = rng.multivariate_normal(mean, spread, self.n_draws) @ columns.T
        domain = region.domain.assign_attrs(long_name=hyper.name)
        found = Effect(thetas, domain, symmetric=True).apply(hyper.report).rename(hyper.name)
        found.limits = (0, np.inf)
        return found

    def relative_risk(
        self,
        area: object = None,
        at: Places = None,
        reference: Reference = None,
        where: Mapping[str, object] | None = None,
    ) -> Effect:
        """The fitted rate over a reference, with each area's own covariates.

        It is a map if `at` is one time, a curve if `area` is given, and otherwise areas by times.
        Compare it with a number for exceedance: `(fit.relative_risk() > 1.2).probability`.

        Args:
            area: An id, or a list of them.
            at: With `graph=`, a time or several. Those past the data are forecast.
            reference: A rate, or "overall" for the data's. By default 1, which suits an exposure
                of expected counts, and for a probability "overall".
            where: Values of columns, such as `{"sex": "f"}`. The rows of one area and time that
                remain are averaged by their exposures.
        """
        return Risks(self, reference, where).effect(area, at)

    def risk_table(
        self,
        threshold: float = 1.0,
        level: float = 0.95,
        reference: Reference = None,
        where: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """A row for each area and time, with the `mean`, `median`, `lower` and `upper` of its
        `relative_risk`, and `exceedance`, the probability that this is over `threshold`."""
        return Risks(self, reference, where).table(None, threshold, level)

    def forecast(
        self,
        steps: int = 1,
        level: float = 0.95,
        future: Table | None = None,
        threshold: float = 1.0,
        reference: Reference = None,
    ) -> pd.DataFrame:
        """The `risk_table` of the next times, with `predicted`, `predicted_lower` and
        `predicted_upper`: the median and the interval of a new reading.

        It has no `mean`, since a few far draws would decide it.

        Args:
            future: Rows with an area, a time, and the covariates and exposure then. By default each
                area keeps its last ones.
        """
        risks = Risks(self, reference, None, future)
        return risks.table(risks.next_times(steps), threshold, level, True).drop(columns="mean")

    def variance_parts(self, level: float = 0.95) -> pd.DataFrame:
        """With `graph=`, the `variance` of the trend, the map and the interaction over the areas
        and times, and each one's `share` of their sum, with its interval."""
        check_share("level", level)
        if self._parts is None or "Intercept" not in self.terms:
            raise InputError("variance_parts needs a model with graph= and an intercept.")
        variances = self._parts.variances(self.effect("Intercept"))
        shares = variances.div(variances.sum(axis=1), axis=0)
        ends = {
            "lower": shares.quantile((1 - level) / 2),
            "upper": shares.quantile((1 + level) / 2),
        }
        return pd.DataFrame({"variance": variances.mean(), "share": shares.mean()} | ends)

    def plot_maps(
        self,
        at: Places = None,
        shapes: "GeoDataFrame | None" = None,
        ids: str | None = None,
        threshold: float | None = None,
        reference: Reference = None,
    ) -> "Figure":
        """Maps of the median `relative_risk` on one scale, for six times or for those in `at`.

        Args:
            shapes, ids: A GeoDataFrame of the areas, and its column of ids. Without it, each area
                is a dot near its neighbours.
            threshold: Map the probability that the risk is over this instead.
        """
        from fmodels.models.gmrf import plots

        risks = Risks(self, reference)
        if at is None and self.setup.layout.graph:
            times = self.setup.readings.region.domain["t"].to_numpy()
            at = times[np.unique(np.linspace(0, len(times) - 1, _PANELS).round().astype(int))]
        effect = risks.effect(None, at if at is None else np.atleast_1d(np.asarray(at)))
        values = effect.draws.median("draw", keep_attrs=True)
        if threshold is not None:
            values = (effect > threshold).probability
            values.attrs["long_name"] = f"P({effect.name} > {threshold:g})"
        centre = risks.typical if threshold is None and risks.is_ratio else None
        return plots.maps(values, risks.graph, centre, threshold is not None, shapes, ids)

    def plot_areas(
        self,
        areas: Sequence[object] | None = None,
        at: Places = None,
        level: float = 0.95,
        reference: Reference = None,
    ) -> "Figure":
        """Some areas' `relative_risk` through time, with pointwise bands and the raw ratios.

        By default they are six, from the lowest on the map to the highest.
        """
        from fmodels.models.gmrf import plots

        risks = Risks(self, reference)
        if not self.setup.layout.graph:
            raise InputError("Curves by area need a model with graph=. See plot_maps.")
        if areas is None:
            order = np.argsort(self.effect("map").mean.to_numpy())
            ranks = np.unique(np.linspace(0, len(order) - 1, _PANELS).round().astype(int))
            areas = list(risks.graph.ids[order[ranks]])
        names, times = (
            np.atleast_1d(np.asarray(areas, object)),
            at if at is None else np.ravel(np.asarray(at)),
        )
        curves = {name: (risks.effect(name, times), risks.raw(name)) for name in names}
        return plots.area_curves(curves, level)

    def _study(self) -> Study:
        study, readings, in_time = super()._study(), self.setup.readings, self.setup.layout.graph
        counted = FAMILIES[self.model.family].discrete and readings.y.any()
        if not (counted and (in_time or readings.region.graph)):
            return study
        expected = self.model.exposure and Risks(self).typical == 1
        reference: Reference = None if expected else "overall"

        def maps() -> dict[str, "Figure"]:
            against = f"the column {self.model.exposure!r}" if expected else "the overall rate"
            found = {
                f"Risk relative to {against}": self.plot_maps(reference=reference),
                "The probability of a raised risk": self.plot_maps(
                    threshold=1, reference=reference
                ),
            }
            if in_time:
                found["From the lowest area to the highest"] = self.plot_areas(reference=reference)
            return found

        return replace(study, maps=maps, risks=lambda: self.risk_table(reference=reference))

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
