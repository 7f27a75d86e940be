"""Prior precisions that are no polynomial in one matrix: layered ones, and products of two."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from jax.tree_util import register_dataclass

from fmodels.likelihood.arrays import Tensor
from fmodels.models.gmrf.kernels.hyper import VAGUE_SD, Batch, Precision, static


class Complexity(NamedTuple):
    """The penalised-complexity prior of BYM2's share (Riebler and others 2016).

    The distance from independent areas, sqrt(2 KL), is exponential up to its value at a share of 1.

    Attributes:
        excess, counts: The eigenvalues of the scaled Besag covariance less 1, and how many of each.
        log_scale: The log of the distance's density at 0.
    """

    excess: Tensor
    counts: Tensor
    rate: float
    log_scale: float

    def log_density(self, share: Array) -> Array:
        x = jnp.maximum(share, 1e-9) * self.excess
        distance = jnp.sqrt(self.counts @ (x - jnp.log1p(x)))
        slope = self.counts @ (self.excess * x / (1 + x)) / (2 * distance)
        return self.log_scale - self.rate * distance + jnp.log(slope)


@register_dataclass
@dataclass(frozen=True)
class Layered:
    """`copies` functions that each vary about a level, which is vague or else 0.

    Attributes:
        kind: "scaled" has one layer of variance sd^2. "bym2" splits that between Besag's layer and
            an independent one. "ar1" is a stationary autoregression.
        ranks: Of each layer's matrix. For "ar1", the number of values.
    """

    ranks: Tensor
    copies: float
    floor: float
    complexity: Complexity | None
    kind: str = static()
    has_level: bool = static()

    @property
    def n_hypers(self) -> int:
        return 1 if self.kind == "scaled" else 2

    def coefficients(self, theta: Array) -> Array:
        c = 1 / self._variances(theta)
        if self.kind == "ar1":
            rest = 2 * nn.sigmoid(-theta[1])  # 1 - rho
            c = c[1] * jnp.stack([rest**2, 1 - rest, rest * (1 - rest)])
        return jnp.append(VAGUE_SD**-2, c) if self.has_level else c

    def log_determinant(self, theta: Array) -> Array:
        level = -2 * np.log(VAGUE_SD) * self.has_level
        return self.copies * (level - self.ranks @ jnp.log(self._variances(theta)))

    def log_prior(self, theta: Array) -> Array | float:
        return 0.0 if self.complexity is None else self.complexity.log_density(nn.sigmoid(theta[1]))

    def _variances(self, theta: Array) -> Array:
        """Each layer's. For "ar1", the first value's and the innovations'."""
        variance = jnp.exp(2 * theta[:1])
        if self.kind == "scaled":
            return variance + self.floor
        shares = nn.sigmoid(theta[1] * np.array([1, -1]))
        if self.kind == "bym2":
            return variance * shares + self.floor
        return (variance + self.floor) * jnp.append(1, 4 * shares[0] * shares[1])


@register_dataclass
@dataclass(frozen=True)
class Crossed:
    """A function of time for each area, with the precision Q_areas (x) Q_time.

    Each factor counts the other's nodes as its copies. The time's hyperparameters come first.
    """

    time: Precision
    areas: Batch

    @property
    def n_hypers(self) -> int:
        return self.time.n_hypers + 1

    def coefficients(self, theta: Array) -> Array:
        across = self.areas.coefficients(theta[self.time.n_hypers :])
        return jnp.outer(across, self.time.coefficients(theta)).ravel()

    def log_determinant(self, theta: Array) -> Array:
        across = self.areas.log_determinant(theta[self.time.n_hypers :])
        return across + self.time.log_determinant(theta)

    def log_prior(self, theta: Array) -> float:
        return 0.0
