"""What a family tells the shared questions about one of its fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse, special

from fmodels.data import Curves, DataWarning, Observations
from fmodels.data.errors import silencing
from fmodels.data.formula import Design, build_design
from fmodels.data.tables import factor
from fmodels.likelihood.filling import first_guess
from fmodels.results import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Neighbours(NamedTuple):
    """The adjacency between the curves that have values, and their typical dependence."""

    adjacency: sparse.csr_array
    rho: float


class Response(Protocol):
    """Readings that are not Gaussian curves. Arrays are flat, in the data's own order."""

    @property
    def link(self) -> str:
        """One of "identity", "log" and "logit"."""

    @property
    def sizes(self) -> np.ndarray:
        """Each reading's trials or exposure, or else 1."""

    def means(self, count: int) -> np.ndarray:
        """(count, readings): the draws of their means on which the other methods rest."""

    def replicates(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, readings): new data sets."""

    def log_likelihood(self, values: np.ndarray, count: int) -> np.ndarray:
        """(count, readings): of other values at the same places, by draw. A missing one has 0."""


@dataclass(frozen=True, eq=False)
class Study:
    """A fit as a regression.

    Attributes:
        formula: All of its terms that can be tested.
        method, citation: A few sentences that describe the model, and their source.
        learned: Whether the covariance along the curve is learned.
        refit: The same model, with the same options, on other data.
        cells: For a model with a free curve in each cell, the columns that make the cells.
        variance_by: The columns whose groups have their own residual variances.
        replicate: New curves (n, T). By default they are Gaussian, with `covariance_of()`.
        area: The column of areas, if each has its own function in the model. Means are for the
            average area, and areas are not independent units.
        maps, risks: For counts by area: the report's figures by title, and its table.
    """

    fit: Fit
    formula: str
    method: str
    citation: str
    learned: bool
    refit: Callable[[Curves | Observations], "Study"]
    cells: tuple[str, ...] = ()
    variance_by: tuple[str, ...] = ()
    neighbours: Neighbours | None = None
    response: Response | None = None
    replicate: Callable[[np.random.Generator], np.ndarray] | None = None
    area: str | None = None
    maps: Callable[[], dict[str, "Figure"]] = dict
    risks: Callable[[], pd.DataFrame] | None = None

    @property
    def data(self) -> Curves | Observations:
        return self.fit.data

    @property
    def link(self) -> str:
        return "identity" if self.response is None else self.response.link

    @cached_property
    def observed(self) -> np.ndarray:
        """True for each curve, or reading, that has a value."""
        return ~np.isnan(self.data.values).reshape(len(self.data), -1).all(axis=1)

    @cached_property
    def table(self) -> pd.DataFrame:
        whole = self.data.covariates if isinstance(self.data, Curves) else self.data.table
        return whole[self.observed].astype(dict.fromkeys(self.cells, "category"))

    @cached_property
    def design(self) -> Design:
        with silencing(DataWarning):  # the fit gave them
            return build_design(self.formula, self.table)

    @cached_property
    def groups(self) -> np.ndarray:
        """Each curve's variance group."""
        if not self.variance_by:
            return np.zeros(len(self.table), dtype=int)
        return factor(self.table, *self.variance_by)[0]

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Values in the data's shape, as a row for each curve or reading that has any."""
        return np.reshape(values, (len(self.data), -1))[self.observed]

    def rates(self, values: np.ndarray) -> np.ndarray:
        """The same, for each trial or unit of exposure."""
        if self.response is None:
            return self.flat(values)
        return self.flat(values) / self.flat(
            np.where(self.response.sizes > 0, self.response.sizes, np.nan)
        )

    @cached_property
    def working(self) -> np.ndarray:
        """The readings on a scale where the terms add: linearised about the fit, under a link.

        A lone term needs no such scale, since it has no effect on one only if it has none on all.
        """
        values = self.rates(self.data.values)
        if self.link == "identity" or len(set(self.design.batches) - {"Intercept"}) == 1:
            return values
        mean = np.maximum(self.rates(self.fit.fitted().to_numpy()), 1e-12)
        if self.link == "log":
            return np.log(mean) + (values - mean) / mean
        mean = np.minimum(mean, 1 - 1e-12)
        return special.logit(mean) + (values - mean) / (mean * (1 - mean))


def residuals_from(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of least squares at each point, on the curves that have it. Gaps are then interpolated."""
    missing, solve = np.isnan(values), np.linalg.pinv(x)
    residuals = values - x @ (solve @ np.nan_to_num(values))
    if not missing.any():
        return residuals
    patterns, which = np.unique(missing.T, axis=0, return_inverse=True)
    for index in np.flatnonzero(patterns.any(axis=1)):
        seen, points = ~patterns[index], which.ravel() == index
        fitted = x @ np.linalg.lstsq(x[seen], values[seen][:, points], rcond=1e-9)[0]
        residuals[:, points] = values[:, points] - fitted
    return interpolated(residuals)


def interpolated(residuals: np.ndarray) -> np.ndarray:
    """Residual curves with each gap filled from the curve's own values."""
    residuals = np.where(np.isnan(residuals).all(axis=0), 0, residuals)
    return first_guess(residuals, np.isnan(residuals))
