"""The readings' own distribution, for the checks and for comparing models."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from fmodels.data.formula import parse
from fmodels.models.gmrf.kernels.families import FAMILIES, INVERSE_LINKS, Nuisance
from fmodels.models.gmrf.prepare.layout import Layout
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


class Readout(NamedTuple):
    """The distribution of readings with these `means` for each trial or unit of exposure."""

    family: str
    means: np.ndarray
    sizes: np.ndarray
    nuisance: Nuisance

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        values = 1.0 * self._plain.rvs(random_state=rng)
        return values * (rng.random(values.shape) >= self._extra) if self._extra else values

    def log_density(self, values: np.ndarray) -> np.ndarray:
        if not FAMILIES[self.family].discrete:
            return self._plain.logpdf(values)
        scores = self._plain.logpmf(values) + np.log1p(-self._extra)
        if self._extra:
            return np.where(values == 0, np.logaddexp(scores, np.log(self._extra)), scores)
        return scores

    @property
    def _extra(self) -> float:
        """The chance of an extra zero."""
        return float(special.expit(self.nuisance.zero)) * FAMILIES[self.family].inflated

    @property
    def _plain(self) -> stats.distributions.rv_frozen:
        means, link = self.means / (1 - self._extra), FAMILIES[self.family].link
        if link != "identity":
            means = means.clip(1e-12, 1 - 1e-12 if link == "logit" else 1e15)
        make = _DISTRIBUTIONS[self.family.removeprefix("zero_inflated_")]
        return make(means, np.nan_to_num(self.sizes), self.nuisance.phi)


class Likelihood(NamedTuple):
    """Reading i has row `cell[i]` of the predictor's draws. `nuisance` is in the data's units."""

    family: str
    predictor: Callable[[slice], np.ndarray]
    n_cells: int
    cell: np.ndarray
    sizes: np.ndarray
    nuisance: Nuisance

    @property
    def link(self) -> str:
        return FAMILIES[self.family].link

    def means(self, count: int) -> np.ndarray:
        return self._given(count).means * self.sizes

    def replicates(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._given(count).sample(rng)

    def log_likelihood(self, values: np.ndarray, count: int) -> np.ndarray:
        return np.where(np.isnan(values), 0, self._given(count).log_density(np.nan_to_num(values)))

    def _given(self, count: int) -> Readout:
        parts = (self.predictor(part) for part in blocks(self.n_cells, 2000))
        picked = [eta[:, np.linspace(0, eta.shape[1] - 1, count).astype(int)] for eta in parts]
        means = INVERSE_LINKS[self.link](np.vstack(picked).astype(float).T[:, self.cell])
        return Readout(self.family, means, self.sizes, self.nuisance)


def whole_formula(model: Options, distinct: Callable[[str], int]) -> str:
    """The functional terms, the constant ones, and a spline that stands in for each smooth."""
    added = [parse(model.constant).text] if model.constant else []
    for name in model.smooths:
        quoted = name if name.isidentifier() else f"`{name}`"
        added.append(f"bs({quoted}, df=5)" if distinct(name) > 6 else f"C({quoted})")
    return " + ".join([model.formula, *added]) if added else model.formula


def method(model: Options, layout: Layout) -> str:
    priors = {b.role: dict[str, None]() for b in layout.blocks}
    for block in layout.blocks:
        priors[block.role][type(block.prior).__name__] = None
    text = (
        f"We fitted a generalised functional ANOVA to {model.family.replace('_', ' ')} readings, "
        f"with a {' or '.join(priors['function'])} prior on the functions, by nested Laplace "
        "approximation (Yue and others 2019)."
    )
    if "map" in priors:
        text += f" Each area had a level, with the {next(iter(priors['map']))} prior."
    if "interaction" in priors:
        text += (
            f" Its departure from the common trend had the {next(iter(priors['interaction']))} "
            "prior in time, and Leroux's conditional autoregression between neighbours."
        )
    if any(block.kind == "bym2" for block in layout.blocks):
        text += " BYM2 had the penalised-complexity priors of Riebler and others (2016)."
    return text + (f" The dispersion followed {model.dispersion}." if model.dispersion else "")
