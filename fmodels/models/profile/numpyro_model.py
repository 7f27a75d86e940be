"""The same likelihood in NumPyro, with the priors under which rho's posterior is REML's."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from fmodels.data import Curves, InputError
from fmodels.models.profile.prepare.maps import lay_out, log_determinant
from fmodels.models.profile.prepare.options import Options


def build(model: Options, data: Curves) -> Callable[[], None]:
    """rho is uniform, beta flat, and Gamma has Jeffreys' prior, which leaves a matrix t."""
    laid = lay_out(model, data)
    (n, p), points = laid.x.shape, laid.values.shape[1]
    if laid.unobserved.size or np.isnan(laid.values).any():
        raise InputError("numpyro_model needs a whole curve for every area. See fit.completed().")
    least_squares = np.linalg.lstsq(laid.x, laid.values)[0]
    if np.linalg.matrix_rank(laid.values - laid.x @ least_squares) < points:
        raise InputError(
            f"These {n} curves cannot tell the covariance of {points} points. Use fewer points."
        )
    log_det, edges = log_determinant(model.graph, model.weights), laid.adjacency.tocoo()
    limits = log_det.rho_at(log_det.reach, np)

    def program() -> None:
        rho = jnp.asarray(numpyro.sample("rho", dist.Uniform(*limits)))
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (p, points)))
        errors = laid.values - laid.x @ jnp.asarray(beta)
        near = errors[edges.row].T * edges.data @ errors[edges.col]
        squares = errors.T * laid.degree @ errors - rho * near
        numpyro.factor("y", (points * log_det.at(rho) - n * jnp.linalg.slogdet(squares)[1]) / 2)

    return program
