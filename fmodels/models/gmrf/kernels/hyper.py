"""Hyperparameters: their priors, and the prior precision of each batch of effects that they set.

A hyperparameter theta is unconstrained: the log of an sd or a range, or a correlation's logit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import comb, gamma, pi
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from jax.tree_util import register_dataclass
from scipy import special

from fmodels.likelihood.arrays import Tensor

VAGUE_SD = 5.0  # of what an intrinsic prior leaves free, in units of the data's sd or of the link
N_HYPERS = {"vague": 0, "exchangeable": 1, "intrinsic": 1, "proper": 2, "matern": 2, "leroux": 1}


def static(default: object = None) -> Any:
    """A field that is compiled in, and not passed as an array."""
    return field(default=default, metadata={"static": True})


class Hyper(NamedTuple):
    """One hyperparameter.

    Attributes:
        kind: "sd" is half-Cauchy, "precision" the inverse square of such an sd, "range" log-normal
            with sd 1 on the log scale, and "correlation" uniform. "exponential" is an sd with that
            prior, and a "coefficient" is standard normal.
        median: The prior median of exp(theta).
        start: Where the search for theta begins.
        unit: The reported value at theta = 0; for a correlation, its lower limit; for a
            coefficient, the value at 1.
    """

    name: str
    kind: str
    median: float = 1.0
    start: float = 0.0
    unit: float = 1.0

    def report(self, theta: np.ndarray) -> np.ndarray:
        if self.kind == "correlation":
            return self.unit + (1 - self.unit) * special.expit(theta)
        if self.kind == "coefficient":
            return self.unit * theta
        return self.unit * np.exp(-2 * theta if self.kind == "precision" else theta)


class Precision(Protocol):
    """A prior precision Q = sum_k c_k M_k. Each method reads its own hyperparameters first."""

    @property
    def n_hypers(self) -> int: ...

    def coefficients(self, theta: Array) -> Array: ...

    def log_determinant(self, theta: Array) -> Array:
        """Less the part that does not depend on theta."""

    def log_prior(self, theta: Array) -> Array | float:
        """What the hyperprior has beyond the densities that `Hyper.kind` names."""


@register_dataclass
@dataclass(frozen=True)
class Batch:
    """The prior of `copies` functions that share hyperparameters: Q = C sum_t c_t (C^-1 R)^t.

    Attributes:
        eigenvalues, counts: The spectrum of C^-1 R.
        floor: Added to the variance, so that Q cannot swamp the data beyond float64's digits.
        kind: A key of `N_HYPERS`.
        degree: The highest power t.
        dimension: Of a flat Matern field. It is 0 on the sphere.
    """

    eigenvalues: Tensor
    counts: Tensor
    copies: float
    floor: float
    kind: str = static()
    degree: int = static()
    dimension: int = static()

    @property
    def n_hypers(self) -> int:
        return N_HYPERS[self.kind]

    def log_determinant(self, theta: Array) -> Array:
        return self.copies * (self.counts @ jnp.log(self.precisions(self.coefficients(theta))))

    def log_prior(self, theta: Array) -> float:
        return 0.0

    def coefficients(self, theta: Array) -> Array:
        """c, from this batch's own hyperparameters."""
        if self.kind == "vague":
            return jnp.array([VAGUE_SD**-2])
        if self.kind == "leroux":
            return nn.sigmoid(theta[0] * np.array([-1, 1]))
        variance = jnp.exp(2 * theta[0])
        if self.kind == "exchangeable":
            return 1 / variance[None]
        if self.kind == "matern":
            return self._matern(variance, jnp.exp(theta[1]))
        level = VAGUE_SD**-2 if self.kind == "intrinsic" else jnp.exp(-2 * theta[1])
        return jnp.array([level, 1 / (variance + self.floor)])

    def precisions(self, coefficients: Array, eigenvalues: Tensor | None = None) -> Array:
        """The eigenvalues of C^-1 Q."""
        values = self.eigenvalues if eigenvalues is None else eigenvalues
        return jnp.polyval(coefficients[::-1], values)

    def _matern(self, variance: Array, reach: Array) -> Array:
        """Expand tau^2 (kappa^2 + C^-1 R)^alpha, with tau chosen to give the marginal variance."""
        alpha, d = self.degree, self.dimension
        nu = alpha - (d or 2) / 2
        kappa2 = 8 * nu / reach**2
        if d:
            raw = gamma(nu) / gamma(alpha) / (4 * pi) ** (d / 2) / kappa2**nu
        else:
            raw = self.counts @ (kappa2 + self.eigenvalues) ** -alpha / (4 * pi)
        terms = jnp.array([comb(alpha, t) * kappa2 ** (alpha - t) for t in range(alpha + 1)])
        return terms / (variance / raw + self.floor)


@register_dataclass
@dataclass(frozen=True)
class Priors:
    """All the batches, whose hyperparameters come first in theta. The family's follow."""

    batches: tuple[Precision, ...]
    medians: Tensor
    kinds: tuple[str, ...] = static()

    @property
    def starts(self) -> list[int]:
        """Where each batch's hyperparameters begin, and last the family's."""
        return np.cumsum([0, *(batch.n_hypers for batch in self.batches)]).tolist()

    def split(self, theta: Array) -> tuple[list[Array], Array]:
        """Each batch's coefficients, and the family's hyperparameters."""
        return [b.coefficients(own) for b, own in self._each(theta)], theta[self.starts[-1] :]

    def log_density(self, theta: Array) -> Array:
        z, kinds = theta - jnp.log(self.medians), np.array(self.kinds)
        densities = np.log(2 / pi) - jnp.logaddexp(z, -z)
        others: dict[tuple[str, ...], Callable[[], Array]] = {
            ("range", "coefficient"): lambda: -(z**2 + np.log(2 * pi)) / 2,
            ("correlation",): lambda: nn.log_sigmoid(z) + nn.log_sigmoid(-z),
            ("exponential",): lambda: np.log(np.log(2)) + z - np.log(2) * jnp.exp(z),
        }
        for names, density in others.items():
            if (chosen := np.isin(kinds, names)).any():
                densities = jnp.where(chosen, density(), densities)
        return densities.sum() + self.beyond_kinds(theta)

    def beyond_kinds(self, theta: Array) -> Array | float:
        return sum(batch.log_prior(own) for batch, own in self._each(theta))

    def log_determinant(self, theta: Array) -> Array | float:
        """log det Q, less the part that does not depend on theta."""
        return sum(batch.log_determinant(own) for batch, own in self._each(theta))

    def _each(self, theta: Array) -> list[tuple[Precision, Array]]:
        return [(b, theta[start:]) for b, start in zip(self.batches, self.starts, strict=False)]


def dispersion(theta: Array, family: str) -> Array:
    """phi, from the family's hyperparameters. It is capped, for data that have no noise."""
    if len(theta) == 0:
        return jnp.ones(())
    return 1 / (jnp.exp(2 * theta[0]) + (1e-10 if family == "gaussian" else 1e-7))
