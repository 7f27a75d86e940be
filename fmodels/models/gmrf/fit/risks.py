"""Relative risks by area and time, each from the covariates that it had."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fmodels.data import Curves, Graph
from fmodels.data.errors import InputError, check_count, check_share, check_type
from fmodels.data.grids import as_axis, positions
from fmodels.data.tables import as_numbers, as_table, column
from fmodels.data.types import Table
from fmodels.models.gmrf.fit.latent import LatentFit
from fmodels.models.gmrf.fit.parts import over_areas
from fmodels.models.gmrf.fit.response import Readout
from fmodels.models.gmrf.kernels.families import FAMILIES, INVERSE_LINKS
from fmodels.models.gmrf.prepare.area_priors import check_positive
from fmodels.models.gmrf.prepare.readings import Region
from fmodels.results import Effect, domains
from fmodels.results.fit import Places
from fmodels.sampling.driver import MAX_MEMORY, check_memory

Reference: TypeAlias = float | Literal["overall"] | None


class _Members(NamedTuple):
    """The rows that make up some cells, of one area and one place of `region` each."""

    table: pd.DataFrame
    region: Region
    place: np.ndarray
    size: np.ndarray
    cell: np.ndarray


@dataclass(frozen=True, eq=False)
class Risks:
    """A cell without rows takes its area's nearest in time. A blank area takes typical ones."""

    fit: LatentFit
    reference: Reference = None
    where: Mapping[str, object] | None = None
    future: Table | None = None

    @cached_property
    def graph(self) -> Graph:
        graph = self.fit.setup.layout.graph or self.fit.setup.readings.region.graph
        if graph is None:
            raise InputError("Risks by area need graph=, or a prior on areas such as BYM2(graph).")
        return graph

    @property
    def is_ratio(self) -> bool:
        return self._link != "identity"

    @property
    def typical(self) -> float:
        """The middle of a map's colours: 1, unless the data are far from the reference."""
        overall = self._overall / self._base
        return 1.0 if 0.5 < overall < 2 or overall <= 0 else overall

    def effect(self, area: object, at: Places) -> Effect:
        areas, region = self._areas(area), self._region(at)
        cells = len(areas) * (len(region.places) if self._in_time else 1)
        check_memory(16 * cells * self.fit.n_draws, MAX_MEMORY, "Name some times in at=")
        members = self._members(areas, region)
        draws = np.vstack(
            [self._averaged(part, self._rates(part)) for part in self._split(members)]
        )
        name = "relative risk" if self.is_ratio else "mean"
        domain = over_areas(self.graph, region.domain if self._in_time else xr.DataArray(0.0))[
            areas
        ]
        if area is not None and not pd.api.types.is_list_like(area):
            domain = domain.squeeze("area", drop=True)
        if at is not None and not pd.api.types.is_list_like(at):
            domain = domain.squeeze("t", drop=True)
        domain = domain.assign_attrs(long_name=name)
        if not self.is_ratio:
            return Effect(draws.T, domain, name, symmetric=True)
        found = Effect(np.log(draws, draws).T, domain, symmetric=True).apply(np.exp).rename(name)
        found.limits = (0, np.inf)
        return found

    def table(
        self, at: Places, threshold: float, level: float, predictive: bool = False
    ) -> pd.DataFrame:
        check_share("level", level)
        check_type("threshold", threshold, Real)
        areas, region = self._areas(None), self._region(at)
        shares, parts = [0.5, (1 - level) / 2, (1 + level) / 2], []
        rng = np.random.default_rng([self.fit.seed, 6])
        for part in self._split(self._members(areas, region)):
            rates = self._rates(part)
            risks = self._averaged(part, rates)
            found = [risks.mean(axis=1), *np.quantile(risks, shares, axis=1)]
            found.append((risks > threshold).mean(axis=1))
            if predictive:
                totals = self._new_readings(part, rates, rng)
                found += list(np.quantile(totals, shares, axis=1, method="inverted_cdf"))
            parts.append(np.transpose(found))
        names = ["mean", "median", "lower", "upper", "exceedance"]
        names += ["predicted", "predicted_lower", "predicted_upper"] * predictive
        keys = {self._area: self.graph.ids} | (
            {self._time: region.table[self._time]} if self._in_time else {}
        )
        index = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
        return pd.DataFrame(np.vstack(parts), index, names).reset_index(allow_duplicates=True)

    def raw(self, area: object) -> pd.Series:
        """One area's readings over their sizes and the reference, by time."""
        rows = self._rows[1]
        own = rows[(rows["area"] == self._areas(area)[0]) & (rows["size"] > 0)].dropna()
        totals = own.groupby("place")[["y", "size"]].sum()
        times = self.fit.setup.readings.region.table[self._time].to_numpy()[totals.index]
        return pd.Series((totals["y"] / totals["size"]).to_numpy() / self._base, times)

    def next_times(self, steps: int) -> np.ndarray:
        check_count("steps", steps)
        if not self._in_time:
            raise InputError(
                "forecast needs a model with graph=. Add NaN readings to reach further."
            )
        times = self.fit.setup.readings.region.domain["t"].to_numpy()
        if times.dtype.kind == "M" and len(times) > 2:
            with warnings.catch_warnings(action="ignore"):  # a string and an offset both serve
                every = pd.infer_freq(pd.DatetimeIndex(times[-12:]))
            if every:
                return pd.date_range(times[-1], periods=steps + 1, freq=every)[1:].to_numpy()
        return times[-1] + np.sort(np.diff(times))[(len(times) - 2) // 2] * np.arange(1, steps + 1)

    @property
    def _link(self) -> str:
        return FAMILIES[self.fit.model.family].link

    @property
    def _in_time(self) -> bool:
        return self.graph is self.fit.setup.layout.graph

    @property
    def _time(self) -> str:
        return self.fit.setup.readings.region.table.columns[0]

    @property
    def _area(self) -> str:
        return self.fit.model.area or self._time

    @property
    def _overall(self) -> float:
        readings = self.fit.setup.readings
        return float(readings.y.sum() / readings.size.sum())

    @property
    def _base(self) -> float:
        if self.reference is None and self._link != "logit":
            return 1.0
        if not self.is_ratio:
            raise InputError("Gaussian readings have means, and no reference= to divide them by.")
        base = self._overall if self.reference in (None, "overall") else self.reference
        check_positive(reference=base)
        return float(base or 1)

    @cached_property
    def _rows(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The covariates, and for each value its `row` of them, area, time, size and reading."""
        fit, every = self.fit, self.fit.setup.readings.every()
        table, where = every.table.reset_index(drop=True), every.region.places[every.place, 0]
        found = pd.DataFrame({"row": every.row, "place": every.place, "y": fit.data.values.ravel()})
        if self.future is not None:
            future = as_table(self.future, "future")
            size = fit.model.trials or fit.model.exposure
            for needed in filter(None, [*fit.setup.layout.variables, size]):
                column(future, needed)
            where = np.r_[where, positions(as_axis(column(future, self._time), "The future times"))]
            added = pd.DataFrame({"row": len(table) + np.arange(len(future))})
            found, table = (
                pd.concat(p, ignore_index=True) for p in ((found, added), (table, future))
            )
        row, name = found["row"].to_numpy(), fit.model.trials or fit.model.exposure
        found["size"] = 1.0 if name is None else as_numbers(table[name], repr(name))[row]
        found["area"], found["time"] = where.astype(int), 0.0
        if self._in_time:
            found["area"], found["time"] = self.graph.locate(table, self._area, False)[row], where
        if self.where is not None:
            check_type("where", self.where, Mapping)
            for name, value in self.where.items():
                found = found[(column(table, name) == value).to_numpy()[found["row"]]]
            if found.empty:
                raise InputError(f"No row of the data has {dict(self.where)}.")
        return table, found

    def _areas(self, area: object) -> np.ndarray:
        if area is None:
            return np.arange(len(self.graph))
        ids = pd.DataFrame({"area=": list(np.atleast_1d(np.asarray(area, object)))})
        return self.graph.locate(ids, "area=", unique=False)

    def _region(self, at: Places) -> Region:
        if at is not None and not self._in_time:
            raise InputError("at= takes times, which need graph=. Choose rows with where=.")
        return self.fit._region(at)

    def _members(self, areas: np.ndarray, region: Region) -> _Members:
        table, rows = self._rows
        times = region.places[:, 0] if self._in_time else np.zeros(1)
        area, place = areas.repeat(len(times)), np.tile(np.arange(len(times)), len(areas))
        cells = pd.DataFrame({"area": area, "wanted": times[place], "cell": np.arange(len(area))})
        known = rows[["area", "time"]].drop_duplicates().sort_values("time")
        cells = pd.merge_asof(
            cells.sort_values("wanted"),
            known,
            left_on="wanted",
            right_on="time",
            by="area",
            direction="nearest",
        )
        cells = cells.merge(rows, "left", ["area", "time"]).sort_values("cell", kind="stable")
        cell, row, blank = cells["cell"].to_numpy(), cells["row"], cells["row"].isna().to_numpy()
        own = table.iloc[row.fillna(rows["row"].iloc[0]).astype(int)].reset_index(drop=True)
        used = table.iloc[rows["row"].unique()]
        for name in self.fit.setup.layout.variables if blank.any() else ():
            numeric = pd.api.types.is_float_dtype(used[name]) and used[name].nunique() > 20
            own.loc[blank, name] = used[name].mean() if numeric else used[name].mode().iloc[0]
        place = place[cell] if self._in_time else area[cell]
        if self._in_time or not isinstance(self.fit.data, Curves):
            own[self._area] = self.graph.ids[area[cell]]
        if self._in_time and not isinstance(self.fit.data, Curves):
            own[self._time] = region.table[self._time].to_numpy()[place]
        size = (
            cells["size"].to_numpy()
            if self.fit.model.trials or self.fit.model.exposure
            else np.ones(len(cell))
        )
        return _Members(own, region, place, size, cell)

    def _split(self, members: _Members) -> list[_Members]:
        """Runs of whole cells, whose draws fit in a little memory."""
        table, region, place, size, cell = members
        each = self.fit.n_draws * len(cell) // (cell[-1] + 1)
        cuts = [
            np.searchsorted(cell, [b.start, b.stop])
            for b in domains.blocks(cell[-1] + 1, each // 4)
        ]
        return [
            _Members(table.iloc[a:b], region, place[a:b], size[a:b], cell[a:b] - cell[a])
            for a, b in cuts
        ]

    def _rates(self, part: _Members) -> np.ndarray:
        layout, index = self.fit.setup.layout, np.arange(len(part.cell))
        values = self.fit._values(
            layout.loadings(part.table), index, part.region.places[part.place]
        )
        linear = layout.centre + layout.scale * values.draws()
        return INVERSE_LINKS[self._link](linear.clip(-300, 300) if self.is_ratio else linear)

    def _averaged(self, part: _Members, rates: np.ndarray) -> np.ndarray:
        size = np.nan_to_num(part.size)
        size = np.where(np.bincount(part.cell, size)[part.cell] > 0, size, 1)
        weights = size / np.bincount(part.cell, size)[part.cell] / self._base
        return sparse.csr_array((weights, (part.cell, np.arange(len(size))))) @ rates

    def _new_readings(
        self, part: _Members, rates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each cell's total count, or else its mean reading. It is NaN where a size is unknown."""
        setup, name, index = self.fit.setup, self.fit.model.family, np.arange(len(part.cell))
        readings = setup.readings._replace(
            table=part.table, region=part.region, row=index, place=part.place
        )
        given = setup.nuisance(FAMILIES[name], self.fit.integral.quantiles, readings)
        new = (
            Readout(name, rates.T.clip(max=1e9 if self.is_ratio else np.inf), part.size, given)
            .sample(rng)
            .T
        )
        if not FAMILIES[name].discrete:
            new /= np.bincount(part.cell)[part.cell, None]
        return sparse.csr_array((part.size * 0 + 1, (part.cell, index))) @ new
