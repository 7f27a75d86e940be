"""The readings' own distribution, for the checks and for comparing models."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from fmodels.data.formula import parse
from fmodels.models.gmrf.kernels.families import FAMILIES, INVERSE_LINKS
from fmodels.models.gmrf.prepare.options import Options
from fmodels.results.domains import blocks

CITATION = (
    "Yue, Bolin, Rue and Wang (2019). Bayesian generalized two-way ANOVA modeling for functional "
    "data using INLA."
)

# From the mean for each trial or unit of exposure, the size and phi.
_DISTRIBUTIONS: dict[str, Callable] = {
    "gaussian": lambda mean, size, phi: stats.norm(mean, phi**-0.5),
    "bernoulli": lambda mean, size, phi: stats.binom(1, mean),
    "binomial": lambda mean, size, phi: stats.binom(size.astype(int), mean),
    "beta": lambda mean, size, phi: stats.beta(mean * phi, (1 - mean) * phi),
    "poisson": lambda mean, size, phi: stats.poisson(mean * size),
    "negative_binomial": lambda mean, size, phi: stats.nbinom(phi, phi / (phi + mean * size)),
    "gamma": lambda mean, size, phi: stats.gamma(phi, scale=mean / phi),
}


class Likelihood(NamedTuple):
    """Reading i has row `cell[i]` of the predictor's draws. `phi` is in the data's units."""

    family: str
    predictor: Callable[[slice], np.ndarray]
    n_cells: int
    cell: np.ndarray
    sizes: np.ndarray
    phi: float

    @property
    def link(self) -> str:
        return FAMILIES[self.family].link

    def replicates(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return 1.0 * self._given(count).rvs(random_state=rng)

    def log_likelihood(self, values: np.ndarray, count: int) -> np.ndarray:
        given, known = self._given(count), np.nan_to_num(values)
        scores = given.logpmf(known) if FAMILIES[self.family].discrete else given.logpdf(known)
        return np.where(np.isnan(values), 0, scores)

    def _given(self, count: int) -> stats.distributions.rv_frozen:
        parts = (self.predictor(part) for part in blocks(self.n_cells, 2000))
        picked = [eta[:, np.linspace(0, eta.shape[1] - 1, count).astype(int)] for eta in parts]
        means = INVERSE_LINKS[self.link](np.vstack(picked).astype(float).T[:, self.cell])
        if self.link != "identity":
            means = means.clip(1e-12, 1 - 1e-12 if self.link == "logit" else 1e15)
        return _DISTRIBUTIONS[self.family](means, np.nan_to_num(self.sizes), self.phi)


def whole_formula(model: Options, distinct: Callable[[str], int]) -> str:
    """The functional terms, the constant ones, and a spline that stands in for each smooth."""
    added = [parse(model.constant).text] if model.constant else []
    for name in model.smooths:
        quoted = name if name.isidentifier() else f"`{name}`"
        added.append(f"bs({quoted}, df=5)" if distinct(name) > 6 else f"C({quoted})")
    return " + ".join([model.formula, *added]) if added else model.formula


def method(model: Options) -> str:
    return (
        f"We fitted a generalised functional ANOVA to {model.family.replace('_', ' ')} readings, "
        f"with a {type(model.prior).__name__} prior on the functions, by nested Laplace "
        "approximation (Yue and others 2019)."
    )
