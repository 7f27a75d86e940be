"""Gaussian readings with the same design at every node, in the eigenvectors of the prior.

There the model falls apart into one small regression for each eigenvector, which is the library's
shared basis-space likelihood with a prior precision that is a function of the eigenvalue.
"""

from dataclasses import dataclass
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.elimination import draw_effects, log_evidence
from fmodels.likelihood.gaussian import Information
from fmodels.models.gmrf.kernels.hyper import Batch, Priors, dispersion, static
from fmodels.models.gmrf.kernels.laplace import Evaluation

MAX_EFFECTS = 8  # the elimination is unrolled over them, so more would compile slowly


@register_dataclass
@dataclass(frozen=True)
class SpectralProblem:
    """The same interface as `SparseProblem`, for p functions on m nodes.

    Attributes:
        vectors: U, the orthonormal eigenvectors, and `mass` the diagonal of C, a constant.
        xx, xy, yy: X'X at one node (p, p), X'Y U (p, m), and the sum of all squared readings.
        owners: The batch of each function.
    """

    priors: Priors
    vectors: Annotated[Tensor, "m m"]
    mass: Tensor
    xx: Annotated[Tensor, "p p"]
    xy: Annotated[Tensor, "p m"]
    yy: Tensor
    n_readings: float
    owners: tuple[int, ...] = static()

    @property
    def n_latent(self) -> int:
        return len(self.owners) * self.mass.shape[-1]

    @property
    def n_noise(self) -> int:
        return self.n_latent

    @property
    def flops(self) -> float:
        return 1e3 * self.n_latent * len(self.owners)

    def evaluate(self, theta: Array, start: Array, depth: Array) -> Evaluation:
        """The moments are those of the coefficients, until `on_nodes` turns them back."""
        value, gradient = jax.value_and_grad(self._log_marginal)(theta)
        info, variance = factor = self.factorise(theta)
        zeros = jnp.zeros_like(variance)
        mean = draw_effects(info, zeros, variance, zeros).ravel()
        units = jnp.eye(len(zeros))[..., None] + zeros
        spread = (jax.vmap(lambda unit: _deviation(factor, unit))(units) ** 2).sum(axis=0)
        return Evaluation(value, gradient, mean, mean, spread.ravel(), jnp.array(True))

    def on_nodes(self, result: Evaluation) -> Evaluation:
        vectors, shape = np.asarray(self.vectors), result.mean.shape
        mean = (result.mean.reshape(-1, len(vectors)) @ vectors.T).reshape(shape)
        variance = (result.variance.reshape(-1, len(vectors)) @ (vectors**2).T).reshape(shape)
        return result._replace(mode=mean, mean=mean, variance=variance)

    def factorise(self, theta: Array, curvature: Tensor | None = None) -> tuple[Information, Array]:
        coefficients, own = self.priors.split(theta)
        phi, batches = dispersion(own, "gaussian"), cast(tuple[Batch, ...], self.priors.batches)
        precisions = jnp.stack([batches[b].precisions(coefficients[b]) for b in self.owners])
        return Information(phi * self.xx[..., None], phi * self.xy), 1 / (precisions * self.mass)

    def colour(self, factor: tuple[Information, Array], noise: Array) -> Array:
        columns = noise.T.reshape(-1, *self.xy.shape)
        coefficients = jax.vmap(lambda column: _deviation(factor, column))(columns)
        return (coefficients @ self.vectors.T).reshape(len(columns), -1).T

    def whiten(self, factor: tuple[Information, Array], vectors: Array) -> Array:
        return jax.vjp(lambda noise: self.colour(factor, noise), vectors)[1](vectors)[0]

    def _log_marginal(self, theta: Array) -> Array:
        phi = dispersion(self.priors.split(theta)[1], "gaussian")
        at_zero = (self.n_readings * jnp.log(phi) - phi * self.yy) / 2
        evidence = log_evidence(*self.factorise(theta)).sum()
        return self.priors.log_density(theta) + at_zero + evidence


def _deviation(factor: tuple[Information, Array], noise: Array) -> Array:
    """A posterior draw less the posterior mean, which is linear in the noise."""
    info, variance = factor
    zeros = jnp.zeros_like(variance)
    return draw_effects(info._replace(shift=zeros), zeros, variance, noise)
