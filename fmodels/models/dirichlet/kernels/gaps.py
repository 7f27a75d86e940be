"""Missing values of curves: integrate them out to choose an atom, then draw them as a block."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.factors import cholesky, solve
from fmodels.sampling import variates


class Gaps(NamedTuple):
    """The G curves with gaps, their missing points (G, m), and which of those are not padding."""

    rows: Tensor
    points: Tensor
    real: Tensor


class Hidden(NamedTuple):
    """The missing values' conditional distribution, under each of K atoms.

    Attributes:
        root: The Cholesky factor of their precision, (G, m, m).
        excess: How far the present values lie from their conditional mean, whitened: (G, m, K).
    """

    root: Array
    excess: Array

    @property
    def credit(self) -> Array:
        """What turns the log density of a filled curve into that of its observed part, (G, K)."""
        return (self.excess**2).sum(axis=1) / 2


def condition(gaps: Gaps, y: Array, precision: Array, atoms: Array, basis: Array) -> Hidden:
    """`y`, its `precision` (both n by T) and the `atoms` are in the eigenbasis."""
    rows = basis[gaps.points] * gaps.real[..., None]
    weighted = rows * precision[gaps.rows, None]
    padding = jnp.eye(rows.shape[1]) * ~gaps.real[..., None]
    root = cholesky(weighted @ rows.mT + padding)
    pull = weighted @ y[gaps.rows, :, None] - weighted @ atoms.T
    return Hidden(root, solve(root, pull))


def redraw(key: Array, gaps: Gaps, hidden: Hidden, values: Array, labels: Array) -> Array:
    """New `values` on the grid, with each curve's gaps drawn around the atom in `labels`."""
    excess = jnp.take_along_axis(hidden.excess, labels[gaps.rows, None, None], axis=2)
    noise = variates.normal(key, excess.shape)
    change = solve(hidden.root, noise - excess, transposed=True)[..., 0]
    return values.at[gaps.rows[:, None], gaps.points].add(change * gaps.real)
