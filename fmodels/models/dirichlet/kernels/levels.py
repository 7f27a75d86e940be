"""Atoms seen through readings at M levels, whose number differs by level and by atom.

No basis diagonalises this, so each atom has a small Cholesky factor of I + P^1/2 C P^1/2, where P
is the readings' total precision at each level. The kernel's own matrix C is never inverted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.factors import cholesky, log_det, solve, solve_both
from fmodels.sampling import variates


class Tally(NamedTuple):
    """For each atom, group and level (K, U, M): readings, their mean and spread, and tables."""

    size: Array
    mean: Array
    squares: Array
    tables: Array

    def pooled(self, noise: Array) -> tuple[Array, Array]:
        """Each atom's total precision and weighted mean at each level, given variances (U, M)."""
        weight = self.size / noise
        precision = weight.sum(axis=1)
        return precision, (weight * self.mean).sum(axis=1) / jnp.where(precision > 0, precision, 1)


class Marginal(NamedTuple):
    """The likelihood with every curve integrated out, and the factors that draw them back.

    Attributes:
        atom_root, centre_root: Square roots of the prior covariances, (M, M).
        whiten: W_k, with W_k' W_k = (C + P_k^-1)^-1, (K, M, M).
        factor, estimate: The Cholesky precision and the mean of centre_root^-1 (common mean).
    """

    log_density: Array
    atom_root: Array
    centre_root: Array
    whiten: Array
    factor: Array
    estimate: Array


def tally(value: Tensor, labels: Array, cell: Array, shape: tuple[int, int, int]) -> Tally:
    """`cell` numbers each reading's group and level. The tables are left at zero."""
    index, zeros = labels * shape[1] * shape[2] + cell, jnp.zeros(shape).ravel()
    count = zeros.at[index].add(1)
    mean = zeros.at[index].add(value) / jnp.maximum(count, 1)
    squares = zeros.at[index].add((value - mean[index]) ** 2)
    return Tally(*(part.reshape(shape) for part in (count, mean, squares, zeros)))


def log_evidence(tally: Tally, noise: Array, centre: Array, covariance: Array) -> Array:
    """The log likelihood of some atoms' readings, but for terms that relabelling leaves alone."""
    precision, mean = tally.pooled(noise)
    factor = _factor(precision, covariance)
    gap = jnp.sqrt(precision) * (mean - centre)
    whitened = solve(factor, gap[..., None])
    between = tally.size / noise * (tally.mean - mean[:, None]) ** 2
    return -log_det(factor) - ((whitened**2).sum() + between.sum()) / 2


def integrate(precision: Array, mean: Array, atom_root: Array, centre_root: Array) -> Marginal:
    eye = jnp.eye(len(atom_root))
    covariance, used = atom_root @ atom_root.T, precision.any(axis=1)
    order = jnp.nonzero(used, size=len(used))[0]

    def add(turn: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A vacant atom, as most are, adds nothing."""
        own = precision[order[turn]]
        root = _factor(own[None], covariance)[0]
        rows = solve(root, eye * jnp.sqrt(own))
        design = rows @ centre_root
        return (
            sums[0].at[order[turn]].set(rows),
            sums[1] + design.T @ design,
            sums[2] + log_det(root),
        )

    start = jnp.zeros((len(used), *eye.shape)), eye, jnp.zeros(())
    whiten, information, atoms = lax.fori_loop(0, used.sum(), add, start)
    factor, target = cholesky(information), whiten @ mean[..., None]
    estimate = solve_both(factor, (whiten * target).sum(axis=(0, 1)) @ centre_root)
    squares = (
        (target[..., 0] - whiten @ (centre_root @ estimate)) ** 2
    ).sum() + estimate @ estimate
    log_density = -atoms - log_det(factor) - squares / 2
    return Marginal(log_density, atom_root, centre_root, whiten, factor, estimate)


def draw_atoms(
    key: Array, marginal: Marginal, precision: Array, mean: Array
) -> tuple[Array, Array]:
    """The common mean, then the atoms: each a prior draw, corrected by its simulated misfit."""
    slots, root, whiten = len(mean), marginal.atom_root, marginal.whiten
    noise = variates.normal(key, (2 * slots + 1, len(root)))
    spread = solve(marginal.factor, noise[-1, :, None], transposed=True)[:, 0]
    centre = marginal.centre_root @ (marginal.estimate + spread)
    prior = centre + noise[:slots] @ root.T
    misfit = mean - prior - noise[slots:-1] / jnp.sqrt(jnp.where(precision > 0, precision, 1))
    return centre, prior + (whiten.mT @ (whiten @ misfit[..., None]))[..., 0] @ root @ root.T


def smooth(
    precision: Array, mean: Array, centre: Array, root: Array, noise: Array | None = None
) -> Array:
    """Some atoms' expectations given the common mean or, with normal `noise` (2, K, M), draws."""
    covariance, scale = root @ root.T, jnp.sqrt(precision)
    prior = centre if noise is None else centre + noise[0] @ root.T
    misfit = scale * (mean - prior) - (0 if noise is None else noise[1])
    factor = _factor(precision, covariance)
    pull = solve(factor, solve(factor, misfit[..., None]), transposed=True)[..., 0]
    return prior + (scale * pull) @ covariance


def _factor(precision: Array, covariance: Array) -> Array:
    root = jnp.sqrt(precision)
    matrix = jnp.eye(len(covariance)) + root[:, :, None] * covariance * root[:, None]
    return cholesky(matrix)
