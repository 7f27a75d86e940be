"""Cholesky factorisations H = L L' of a sparse precision matrix, behind one interface.

A solver keeps H's lower triangle in a flat buffer, where `slots` says which entry goes where.
`invert` returns the entries of H^-1 in the same places. That is all that gradients and marginal
variances need, so the rest of the inverse is never formed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.tree_util import register_dataclass
from scipy import sparse

from fmodels.likelihood.arrays import Tensor
from fmodels.models.gmrf.kernels.hyper import static

_Pair = tuple[Array, Array]

_SMALLEST_BLOCK = 16  # below this, the loop's overhead outweighs the arithmetic saved
_WIDEST_BLOCK = 160  # a wider band is cut finer, since much of a square block lies outside it
_WORTH_HALVING = 96


@register_dataclass
@dataclass(frozen=True)
class Dense:
    """The plain factorisation, against which the others are tested."""

    size: int = static()

    @property
    def n_slots(self) -> int:
        return self.size**2

    @property
    def flops(self) -> float:
        return float(self.size) ** 3

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def factorise(self, buffer: Array) -> Array:
        return _cholesky(buffer.reshape(self.size, self.size))

    def log_determinant(self, factor: Array) -> Array:
        return 2 * jnp.log(jnp.diag(factor)).sum()

    def whiten(self, factor: Array, vectors: Array) -> Array:
        """L^-1 times the columns of `vectors`."""
        return solve_triangular(factor, vectors, lower=True)

    def colour(self, factor: Array, noise: Array) -> Array:
        """L'^-1 times the columns of `noise`, which gives them the covariance H^-1."""
        return solve_triangular(factor, noise, lower=True, trans=1)

    def invert(self, factor: Array) -> Array:
        return _inverse(factor).ravel()


class Panels(NamedTuple):
    """L's blocks: those on the diagonal, those below them, the border's rows and its corner."""

    diagonal: Array
    below: Array
    border: Array
    corner: Array


@register_dataclass
@dataclass(frozen=True)
class Banded:
    """A band matrix with a dense border, for the variables that touch all others.

    It is held in panels of `block` columns. Each has its square on the diagonal, the `reach` rows
    below that, and the border's rows.

    Attributes:
        position: Where each variable goes. The border's come after all the blocks.
        padding: The slots of the diagonal entries that fill up the last block, and an empty border.
        border, rim: How many of the border's variables may touch the band, and how many it has.
        size: The rows of noise that `colour` needs.
    """

    position: Tensor
    padding: Tensor
    n_blocks: int = static()
    block: int = static()
    reach: int = static()
    border: int = static()
    rim: int = static()
    size: int = static()

    @classmethod
    def around(cls, pattern: sparse.coo_array, band: np.ndarray) -> "Banded":
        """The solver that takes the variables `band` in that order, and borders the others."""
        position = np.full(pattern.shape[0], -1)
        position[band] = np.arange(len(band))
        rows, columns = position[pattern.row], position[pattern.col]
        width = np.abs(rows - columns)[(rows >= 0) & (columns >= 0)].max()
        n_blocks = -(-len(band) // int(np.clip(width, _SMALLEST_BLOCK, _WIDEST_BLOCK)))
        block = -(-len(band) // n_blocks)
        if block >= _WORTH_HALVING and block % 2 == 0:  # so the padding stays the same
            n_blocks, block = 2 * n_blocks, block // 2
        edge, rest = n_blocks * block, len(position) - len(band)
        position[position < 0] = edge + np.arange(rest)
        # The border is never empty. With an empty slice of a concatenation in a program, XLA can
        # fail to link its LAPACK calls, as it does on a single core.
        rows, columns = position[pattern.row], position[pattern.col]
        touching = np.maximum(rows, columns)[np.minimum(rows, columns) < edge].max() + 1 - edge
        border, rim = max(int(touching), 1), max(rest, 1)
        every = np.arange(edge + rim)
        spare = np.setdiff1d(every, position)
        shape = n_blocks, block, max(int(width), block), border, rim, edge + rest
        return cls(position, cls(every, spare, *shape).slots(spare, spare), *shape)

    @property
    def n_slots(self) -> int:
        height = self.block + self.reach + self.border
        return self.n_blocks * height * self.block + self.rim**2

    @property
    def flops(self) -> float:
        edge = self.n_blocks * self.block
        rest = self.size - edge
        return 4.0 * edge * (self.reach + min(self.border, rest)) ** 2 + rest**3

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        b, r, q, edge = self.block, self.reach, self.border, self.n_blocks * self.block
        i, j = self.position[rows], self.position[columns]
        i, j = np.maximum(i, j), np.minimum(i, j)
        panel = j // b
        height = np.where(i < edge, i - panel * b, i - edge + b + r)
        in_panel = (panel * (b + r + q) + height) * b + j % b
        in_corner = self.n_slots + (i - edge - self.rim) * self.rim + j - edge
        return np.where(j < edge, in_panel, in_corner)

    def factorise(self, buffer: Array) -> Panels:
        b, r, q = self.block, self.reach, self.border
        panels, corner = jnp.split(buffer.at[self.padding].set(1), [self.n_slots - self.rim**2])

        def step(owed: tuple[Array, Array], panel: Array) -> tuple[_Pair, tuple[Array, ...]]:
            """`owed` is what the earlier panels take from the next `reach` columns."""
            own, cross = owed
            panel -= jnp.vstack([own[:, :b], jnp.zeros((b, b)), cross[:, :b]])
            diagonal = _cholesky(panel[:b])
            rows = lax.linalg.triangular_solve(diagonal, panel[b:], lower=True, transpose_a=True)
            below, border = rows[:r], rows[r:]
            own = jnp.pad(own, (0, b))[b:, b:] + below @ below.T
            cross = jnp.pad(cross, ((0, 0), (0, b)))[:, b:] + border @ below.T
            return (own, cross), (diagonal, below, border)

        start = jnp.zeros((r, r)), jnp.zeros((q, r))
        diagonal, below, border = lax.scan(step, start, panels.reshape(-1, b + r + q, b))[1]
        taken = jnp.pad(jnp.einsum("kib,kjb->ij", border, border), (0, self.rim - q))
        corner = corner.reshape(self.rim, self.rim) - taken
        return Panels(diagonal, below, border, _cholesky(corner))

    def log_determinant(self, factor: Panels) -> Array:
        pivots = jnp.diagonal(factor.diagonal, axis1=1, axis2=2)
        return 2 * (jnp.log(pivots).sum() + jnp.log(jnp.diag(factor.corner)).sum())

    def whiten(self, factor: Panels, vectors: Array) -> Array:
        def step(carried: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
            diagonal, below, rows = parts
            white = solve_triangular(diagonal, rows - carried[: self.block], lower=True)
            return jnp.vstack([carried, jnp.zeros_like(white)])[self.block :] + below @ white, white

        placed = jnp.zeros((self.size, vectors.shape[1])).at[self.position].set(vectors)
        blocks, rest = self._cut(placed)
        start = jnp.zeros((self.reach, vectors.shape[1]))
        blocks = lax.scan(step, start, (*factor[:2], blocks))[1]
        taken = jnp.einsum("kib,kbr->ir", factor.border, blocks)
        rest -= jnp.pad(taken, ((0, self.rim - self.border), (0, 0)))
        return jnp.vstack(
            [lax.collapse(blocks, 0, 2), solve_triangular(factor.corner, rest, lower=True)]
        )

    def colour(self, factor: Panels, noise: Array) -> Array:
        def step(later: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
            diagonal, below, border, rows = parts
            rows = rows - below.T @ later - border.T @ rest[: self.border]
            values = solve_triangular(diagonal, rows, lower=True, trans=1)
            return jnp.vstack([values, later])[: self.reach], values

        blocks, rest = self._cut(noise)
        rest = solve_triangular(factor.corner, rest, lower=True, trans=1)
        start = jnp.zeros((self.reach, noise.shape[1]))
        blocks = lax.scan(step, start, (*factor[:3], blocks), reverse=True)[1]
        return jnp.vstack([lax.collapse(blocks, 0, 2), rest])[self.position]

    def invert(self, factor: Panels) -> Array:
        """Takahashi's recursion: regress each block on the rows below it, from the last block."""
        b, r, corner = self.block, self.reach, _inverse(factor.corner)
        touching = corner[: self.border, : self.border]

        def step(later: tuple[Array, Array], parts: tuple[Array, ...]) -> tuple[_Pair, Array]:
            (own, cross), (diagonal, below, border) = later, parts
            root = solve_triangular(diagonal, jnp.eye(b), lower=True)
            on_next, on_border = -below @ root, -border @ root
            with_next = own @ on_next + cross.T @ on_border
            with_border = cross @ on_next + touching @ on_border
            variance = root.T @ root + on_next.T @ with_next + on_border.T @ with_border
            # Any asymmetry from rounding would grow exponentially from panel to panel.
            variance = (variance + variance.T) / 2
            own = jnp.block([[variance, with_next.T], [with_next, own]])[:r, :r]
            cross = jnp.hstack([with_border, cross])[:, :r]
            return (own, cross), jnp.vstack([variance, with_next, with_border])

        start = jnp.zeros((r, r)), jnp.zeros((self.border, r))
        panels = lax.scan(step, start, tuple(factor[:3]), reverse=True)[1]
        return jnp.concatenate([panels.ravel(), corner.ravel()])

    def _cut(self, vectors: Array) -> tuple[Array, Array]:
        edge = self.n_blocks * self.block
        vectors = jnp.pad(vectors, ((0, edge + self.rim - len(vectors)), (0, 0)))
        return vectors[:edge].reshape(self.n_blocks, self.block, -1), vectors[edge:]


Solver = Dense | Banded
Factor = Array | Panels


def _cholesky(lower: Array) -> Array:
    return lax.linalg.cholesky(lower, symmetrize_input=False)


def _inverse(factor: Array) -> Array:
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return root.T @ root
