"""Does a term matter, and where does the evidence lie?"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from fmodels.data import Curves, InputError
from fmodels.data.errors import check_count, check_share
from fmodels.inference import resampling
from fmodels.inference.hypotheses import Hypothesis, beyond, hypothesis
from fmodels.inference.means import combination
from fmodels.inference.resampling import Scan
from fmodels.inference.study import Study
from fmodels.inference.units import reduce_to_units
from fmodels.results import Effects, domains

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESAMPLES = 1999


@dataclass(frozen=True, eq=False, repr=False)
class TermTest:
    """The test that a term has no effect anywhere.

    Attributes:
        pvalue: It allows for every place and view that was searched.
        method: How the null distribution was found.
        df: The number of functions that the term adds.
        strongest: The view of the curves, and the place, where the evidence is strongest.
        local: For each reach, the adjusted p-value that the curves differ within that many points
            of each place. A reach of 0 speaks of the point itself.
    """

    term: str
    pvalue: float
    method: str
    df: int
    strongest: str
    local: dict[int, xr.DataArray]

    def regions(self, level: float = 0.95) -> pd.DataFrame:
        """Stretches that each hold an effect, with `level` jointly.

        Where `claim` is "throughout", every point has one. Where it is "somewhere", a filtered view
        found it, and it may fill only a part. Evidence from whitened curves has no place, so a
        small p-value can come with no region.
        """
        check_share("level", level)
        own, alpha, tables = self.local[0], 1 - level + 1e-12, []
        taken = np.zeros(own.shape, dtype=bool)
        for reach, pvalues in sorted(self.local.items()) if self.pvalue <= alpha else ():
            # A window that holds a narrower finding adds nothing to it.
            centres = (pvalues.to_numpy() <= alpha) & ~_widened(taken, reach)
            flags = _widened(centres, reach)
            scores = pvalues.where(centres, 1.0)
            table = domains.region_table(domains.on(own, flags), -scores, pvalue=scores)
            tables.append(table.assign(claim="somewhere" if reach else "throughout"))
            taken |= flags
        tables = [table for table in tables if len(table)]
        if not tables:
            return domains.region_table(domains.on(own, taken), own, pvalue=own).assign(claim="")
        table = pd.concat(tables)
        return table.sort_values(table.columns[0]).reset_index(drop=True)

    def plot(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Draw the adjusted p-values by place, and return the axes."""
        from fmodels.inference.plots import plot_test

        title = f"{self.term}: p = {self.pvalue:.2g}"
        return plot_test(ax, self.local, self.regions(level), title, level)

    def __repr__(self) -> str:
        return (
            f"TermTest({self.term!r}: p = {self.pvalue:.2g}, by {self.method}; "
            f"strongest in {self.strongest})"
        )


def test_term(study: Study, term: str, resamples: int, seed: int) -> TermTest:
    check_count("resamples", resamples, least=19)
    check_count("seed", seed, least=0)
    tested = hypothesis(study, term)
    units = reduce_to_units(study, tested)
    if units is None or len(units.x) - np.square(units.nuisance).sum() < units.x.shape[1] + 0.5:
        return _from_posterior(study, tested)
    assert isinstance(study.data, Curves)
    domain = study.data.domain.assign_attrs(long_name="adjusted p-value")
    scans = resampling.scan(units, domain.shape, resamples, seed)
    count = len(np.unique(units.owners))
    method = f"sign flips of {count} {units.kind}"
    if not resampling.flips_signs(units):
        method = f"the normal model, rotating {count} {units.kind}"
    best = max(scans, key=lambda scan: scan.evidence.max())
    pvalue = float(_adjusted(scans, best.evidence.max()))
    place = _place(domain, best.places[best.evidence.argmax()]) if len(best.places) > 1 else ""
    compact, local = [s for s in scans if s.reach is not None], dict[int, np.ndarray]()
    for scan in compact:
        pvalues = local.setdefault(scan.reach or 0, np.ones(domain.size))
        pvalues[scan.places] = np.minimum(pvalues[scan.places], _adjusted(compact, scan.evidence))
    labelled = {reach: domains.on(domain, np.maximum(p, pvalue)) for reach, p in local.items()}
    return TermTest(tested.term, pvalue, method, units.x.shape[1], best.name + place, labelled)


def _from_posterior(study: Study, tested: Hypothesis) -> TermTest:
    """The smallest level at which the joint band of the term's functions excludes 0."""
    directions = beyond(tested.own, tested.others)
    if not directions.shape[1]:
        raise InputError(f"{tested.term!r} adds nothing to the other terms, so it has no test.")
    parts = [combination(study, study.table, weights, "link") for weights in directions.T]
    scores = (
        Effects(dict(zip(map(str, range(len(parts))), parts, strict=True))).simbas().min("name")
    )
    scores = scores.clip(min=1 / (1 + parts[0].draws.sizes["draw"]))
    strongest = "the posterior" + _place(scores, int(scores.to_numpy().argmin()))
    local = {0: scores.assign_attrs(long_name="adjusted p-value")}
    method = "the model's simultaneous band"
    return TermTest(tested.term, float(scores.min()), method, len(parts), strongest, local)


def _adjusted(scans: list[Scan], evidence: np.ndarray) -> np.ndarray:
    """The share of resamples in which any of these views holds as much evidence."""
    largest = np.sort(np.max([scan.largest for scan in scans], axis=0))
    return np.maximum(len(largest) - np.searchsorted(largest, evidence - 1e-4), 1) / len(largest)


def _widened(flags: np.ndarray, reach: int) -> np.ndarray:
    return ndimage.maximum_filter(flags, 2 * reach + 1, mode="constant") if reach else flags


def _place(domain: xr.DataArray, index: int) -> str:
    at = zip(domain.dims, np.unravel_index(index, domain.shape), strict=True)
    return ", near " + " ".join(domains.spoken(domain[dim].to_numpy()[i]) for dim, i in at)
