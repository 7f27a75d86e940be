"""Missing values of curves: integrate them out to choose an atom, then draw them as a block."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmodels.data.errors import InputError
from fmodels.likelihood.factors import cholesky, solve
from fmodels.sampling import variates

_MAX_ENTRIES = 1e8


class Gaps(NamedTuple):
    """The G curves with gaps, their missing points (G, m), and which of those are not padding."""

    rows: Any
    points: Any
    real: Any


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


def find_gaps(values: np.ndarray) -> Gaps | None:
    missing = np.isnan(values)
    rows = np.flatnonzero(missing.any(axis=1))
    if not len(rows):
        return None
    points = np.argsort(~missing[rows], axis=1, kind="stable")[:, : missing.sum(axis=1).max()]
    if points.size * values.shape[1] > _MAX_ENTRIES:
        raise InputError(
            f"{len(rows)} curves with up to {points.shape[1]} missing points each are too many to "
            "sample. Drop the emptiest curves, thin the grid, or use NestedHDPAnova."
        )
    return Gaps(rows, points, np.take_along_axis(missing[rows], points, axis=1))


def interpolated(values: np.ndarray) -> np.ndarray:
    """Rough values for the gaps, from which to start: the mean curve plus a linear deviation."""

    def fill(row: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(~np.isnan(row))
        return np.interp(np.arange(len(row)), seen, row[seen]) if len(seen) else np.zeros(len(row))

    if not np.isnan(values).any():
        return values
    mean = fill(np.ma.masked_invalid(values).mean(axis=0).filled(np.nan))
    return mean + np.array([fill(row) for row in values - mean])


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
