"""The basis-space likelihood as a NumPyro distribution."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.gaussian import Variances, log_likelihood, residual_squares
from fmodels.likelihood.strata import Statistics, Strata


class BasisNormal(Distribution):
    """y_k ~ Normal(X b_k, Sigma_k) for K coefficients, observed through sufficient statistics.

    The observed value is `pack(stats)`, of shape (K, M, p + 1). The density is that of the curves
    behind it. To simulate curves, use a fit's `posterior_predictive`.

    Args:
        b: The effects, of shape (p, K).
        variances, strata: The parameters and the layout of Sigma_k.
        xx: The design's part of the statistics, `stats.xx`.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.real_matrix
    pytree_data_fields = ("b", "variances", "strata", "xx")

    def __init__(self, b: Array, variances: Variances, strata: Strata, xx: Tensor) -> None:
        self.b, self.variances, self.strata, self.xx = b, variances, strata, xx
        super().__init__(batch_shape=b.shape[1:], event_shape=(len(xx), len(b) + 1))

    @staticmethod
    def pack(stats: Statistics) -> Array:
        return jnp.moveaxis(jnp.concatenate([stats.yy[:, None], stats.xy], axis=1), -1, 0)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        sums = jnp.moveaxis(value, 0, -1)
        stats = Statistics(self.xx, sums[:, 1:], sums[:, 0])
        return log_likelihood(self.strata, residual_squares(stats, self.b), self.variances)
