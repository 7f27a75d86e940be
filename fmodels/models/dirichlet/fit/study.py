"""A fit of groups, as the shared questions see it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from fmodels.data.tables import factor

CITATION = (
    "Nguyen and Gelfand (2014). Bayesian nonparametric modeling for functional analysis of "
    "variance. Annals of the Institute of Statistical Mathematics."
)
_PRIORS = {
    "GPAnova": "a Gaussian process prior on each group's curve",
    "SDPAnova": "a Dirichlet process prior, under which groups may share a curve",
    "HDPAnova": "a hierarchical Dirichlet process mixture of curves in each group",
    "NestedHDPAnova": "a nested hierarchical Dirichlet process mixture for single readings",
}


class Readings(NamedTuple):
    """Single readings as normal about their group's curve, with each level's spread.

    `curves` holds draws (D, cells), and reading i lies in `cell[i]`.
    """

    curves: np.ndarray
    cell: np.ndarray
    sd: np.ndarray
    link: str = "identity"

    @property
    def sizes(self) -> np.ndarray:
        return np.ones(len(self.cell))

    def replicates(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.normal(self.means(count), self.sd)

    def log_likelihood(self, values: np.ndarray, count: int) -> np.ndarray:
        return np.nan_to_num(stats.norm.logpdf(values, self.means(count), self.sd))

    def means(self, count: int) -> np.ndarray:
        return self.curves[np.linspace(0, len(self.curves) - 1, count).astype(int)][:, self.cell]


def formula_of(table: pd.DataFrame, columns: tuple[str, ...], profile: str | None) -> str:
    """Two factors interact if every cell has data."""
    cells, levels = len(factor(table, *columns)[1]), table[list(columns)].nunique().prod()
    terms = (" * " if cells == levels else " + ").join(map(_quoted, columns))
    return f"~ {terms}" + ("" if profile is None else f" + (1 | {_quoted(profile)})")


def method(model: object) -> str:
    prior = _PRIORS.get(type(model).__name__, "a nonparametric prior")
    return f"We fitted a Bayesian functional ANOVA with {prior} (Nguyen and Gelfand 2014)."


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
