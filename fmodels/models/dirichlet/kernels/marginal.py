"""The likelihood of curves with the atoms and their common mean integrated out.

In the kernel's eigenbasis, each coefficient j follows its own three-level normal model:

    mu_j ~ N(0, centre_j),   phi_kj ~ N(mu_j, atom_j),   y_ij ~ N(phi_{z_i j}, noise_{u_i j}).

Squares are taken about each level's weighted mean, so that no large sums cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import one_hot

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.elimination import conditional
from fmodels.likelihood.gaussian import Variances, log_likelihood
from fmodels.likelihood.strata import Strata
from fmodels.models.dirichlet.kernels.scales import Spectra
from fmodels.sampling import variates


class Cells(NamedTuple):
    """C sets of curves, each of one group and one atom.

    Attributes:
        group, atom: Indicators, of shapes (C, U) and (C, K).
        size, mean: The number of curves (C, 1) and their mean coefficients (C, T).
        within: Each group's squares about its cells' means, (U, T).
    """

    group: Array
    atom: Array
    size: Array
    mean: Array
    within: Array


def gather(y: Array, cell: Tensor, group: Array, atom: Array) -> Cells:
    """Reduce curves y to cells, given each curve's `cell` and each cell's indicators."""
    member = one_hot(cell, len(group))
    count = member.sum(axis=0)[:, None]
    mean = member.T @ y / jnp.maximum(count, 1)
    return Cells(group, atom, count, mean, group[cell].T @ (y - mean[cell]) ** 2)


def log_marginal(cells: Cells, spectra: Spectra) -> Array:
    precision, mean = _by_atom(cells, spectra)
    squares = cells.within + cells.group.T @ (cells.size * (cells.mean - cells.atom @ mean) ** 2)
    index, ones = np.arange(len(squares)), np.ones(len(squares))
    strata = Strata(index, index, ones, ones, 0 * ones, cells.size[:, 0] @ cells.group, None)
    residuals = log_likelihood(strata, squares, Variances(spectra.noise))
    weight, total, centre = _overall(precision, mean, spectra)
    atoms = variates.quick_log(1 + spectra.atom * precision) + weight * (mean - centre) ** 2
    shrink = 1 + spectra.centre * total
    return (
        residuals - (atoms.sum(axis=0) + jnp.log(shrink) + total * centre**2 / shrink) / 2
    ).sum()


def draw_curves(key: Array, cells: Cells, spectra: Spectra) -> tuple[Array, Array, Array]:
    """A joint draw of the common mean and the atoms, and the atoms' expectation given that mean."""
    precision, mean = _by_atom(cells, spectra)
    noise = variates.normal(key, (len(mean) + 1, mean.shape[1]))
    _, total, pooled = _overall(precision, mean, spectra)
    centre, variance = conditional(total, total * pooled, jnp.zeros(()), spectra.centre)
    centre += jnp.sqrt(variance) * noise[0]
    expected, variance = conditional(precision, precision * mean, centre, spectra.atom)
    return centre, expected + jnp.sqrt(variance) * noise[1:], expected


def _by_atom(cells: Cells, spectra: Spectra) -> tuple[Array, Array]:
    """The precision and the weighted mean of the curves that each atom holds."""
    weight = cells.size * (cells.group @ (1 / spectra.noise))
    precision = cells.atom.T @ weight
    return precision, cells.atom.T @ (weight * cells.mean) / jnp.where(precision > 0, precision, 1)


def _overall(precision: Array, mean: Array, spectra: Spectra) -> tuple[Array, Array, Array]:
    """What each atom's curves say of the common mean: weights, their sum, and the estimate."""
    weight = precision / (1 + spectra.atom * precision)
    total = weight.sum(axis=0)
    return weight, total, (weight * mean).sum(axis=0) / total
