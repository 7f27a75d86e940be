"""Carry each draw's functions past the last time, by their own priors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg

from fmodels.models.gmrf.kernels.hyper import Precision
from fmodels.models.gmrf.kernels.layers import Crossed
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.blocks import Block
from fmodels.models.gmrf.prepare.layout import Layout
from fmodels.sampling.runtime import precision


class Longer(NamedTuple):
    """The latent vector of a longer `layout`."""

    layout: Layout
    mean: np.ndarray
    draws: np.ndarray


def ahead(setup: Setup, mixture: Mixture, last: float) -> Longer:
    """New nodes touch no reading, so given the old ones their posterior is their prior."""
    layout, priors, blocks, means, draws = setup.layout, setup.problem.priors, [], [], []
    for index, block in enumerate(layout.blocks):
        part, copies = slice(*layout.starts[index : index + 2]), len(block.labels)
        mean, x = mixture.mean[part].reshape(copies, -1), mixture.draws[part]
        x = x.reshape(copies, len(block.space), -1)
        if block.on_domain and block.space.longer is not None:
            block = block._replace(space=block.space.longer(last))
            thetas = mixture.integral.thetas[:, priors.starts[index] :]
            new = _new_nodes(block, priors.batches[index], thetas, x, mixture, index)
            mean, x = np.hstack([mean, new.mean(axis=2)]), np.hstack([x, new])
        blocks.append(block)
        means.append(mean.ravel())
        draws.append(x.reshape(block.size, -1))
    return Longer(replace(layout, blocks=blocks), np.concatenate(means), np.vstack(draws))


def _new_nodes(
    block: Block, batch: Precision, thetas: np.ndarray, x: np.ndarray, mixture: Mixture, key: int
) -> np.ndarray:
    copies, old, count = x.shape
    rows = np.array([matrix[old:].toarray() for matrix in block.along()])
    # Each step's noise comes before the next one's, so a longer forecast begins as a shorter does.
    noise = np.random.default_rng([mixture.seed, 4, key]).normal(
        size=(rows.shape[1], copies, count)
    )
    with precision():
        along, across = jax.device_get(_factors(batch, thetas))
    new = np.empty((copies, rows.shape[1], count), x.dtype)
    for k in np.unique(mixture.components):
        own, q = np.flatnonzero(mixture.components == k), np.tensordot(along[k], rows, 1)
        between = np.eye(copies)
        if block.areas is not None:
            values, vectors = block.areas.eigen
            between = vectors / np.sqrt(across[k, 0] + across[k, 1] * values) @ vectors.T
        elif block.coupling is not None:
            between = linalg.cholesky(linalg.inv(block.coupling), lower=True)
        covariance, near = linalg.inv(q[:, old:]), np.flatnonzero(q[:, :old].any(axis=0))
        shocks = linalg.cholesky(covariance, lower=True) @ (between @ noise[..., own]).swapaxes(
            0, 1
        )
        new[..., own] = shocks - covariance @ q[:, near] @ x[:, near][..., own]
    return new


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _factors(batch: Precision, theta: Array) -> tuple[Array, Array]:
    """The coefficients along time and, for the interaction, across the areas."""
    if isinstance(batch, Crossed):
        return batch.time.coefficients(theta), batch.areas.coefficients(
            theta[batch.time.n_hypers :]
        )
    return batch.coefficients(theta), theta
