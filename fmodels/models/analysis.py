"""The questions that every family's fit answers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from fmodels.data.errors import check_count
from fmodels.data.types import FilePath
from fmodels.inference import Loo, Study, TermTest, anova, comparison, export, means, term_test
from fmodels.inference.checks import Checks
from fmodels.inference.term_test import RESAMPLES
from fmodels.results import Effects, Fit
from fmodels.results.fit import DataT, ModelT, Scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Fit[ModelT, DataT]):
    """A fit that can be questioned. A family writes `_study`, and `curve` does the rest."""

    def means(self, factor: str, by: str | None = None, scale: Scale = "response") -> Effects:
        """Each level's mean curve, averaged over the data's other covariates.

        Args:
            factor: A column, or cells such as "a:b".
            by: Another column, to have the means within each of its levels, named "level | by".
            scale: Where there is a link, "response" or "link".
        """
        return means.means(self.study, factor, by, scale)

    def contrasts(
        self, factor: str, against: object = None, by: str | None = None, scale: Scale = "response"
    ) -> Effects:
        """The differences between all pairs of `means`, named "b - a", or `against` one level."""
        return means.contrasts(self.study, factor, against, by, scale)

    def test(self, term: str, resamples: int = RESAMPLES, seed: int = 0) -> TermTest:
        """Does a term, such as "group" or "a:b", have an effect anywhere?

        The term is adjusted for all that do not contain it.
        """
        return term_test.test_term(self.study, term, resamples, seed)

    def anova(self, resamples: int = RESAMPLES, seed: int = 0) -> pd.DataFrame:
        """Each term's `pvalue`, its `share` of the variance, and the `method` of its test."""
        terms = anova.terms_of(self.study)
        return anova.table(self.study, [self.test(term, resamples, seed) for term in terms])

    def variance_shares(self) -> xr.DataArray:
        """Each term's share of the variance at each point, with the residual's. They add to 1."""
        return anova.variance_shares(self.study)

    def check(self, seed: int = 0) -> "Figure":
        """A figure of model checks, with `findings()` written beneath."""
        from fmodels.inference.plots import plot_checks

        check_count("seed", seed, least=0)
        return plot_checks(Checks(self.study, seed))

    def findings(self, seed: int = 0) -> list[str]:
        """Sentences on what looks wrong in `check()`, and what to try."""
        check_count("seed", seed, least=0)
        return Checks(self.study, seed).findings

    def loo(self, folds: int | None = None, seed: int = 0) -> Loo:
        """How well the model predicts whole curves, or subjects, that were left out of a fit.

        Each fold costs a fit. There are 10 by default, or 5 for over 100 units or on a map.
        """
        return comparison.loo(self.study, folds, seed)

    def report(self, path: FilePath, title: str | None = None) -> Path:
        """Write the data, tests, means, contrasts, checks and methods as one HTML file."""
        from fmodels.report import Results, write_page

        return write_page(Results(self.study), path, title)

    @cached_property
    def study(self) -> Study:
        """The fit as a regression, which is all that these questions know of it."""
        return self._study()

    @abstractmethod
    def _study(self) -> Study: ...

    def _arviz_extras(self, count: int) -> dict[str, xr.DataArray]:
        return export.groups(self.study, count)
