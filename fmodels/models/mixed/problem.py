"""The arrays that the kernels see.

All are in standard units. For each coefficient, y is the least-squares residual divided by its
standard deviation, and `delta` is the effects' distance from least squares. That keeps every number
near 1, whatever the data's units, and is what makes float32 safe.

Shapes: n curves, K coefficients, L levels, G variance groups, p fixed effects, and P columns: the
fixed effects, then the levels of the "dense" random terms, which are drawn jointly with them. The
other random terms are "diagonal": their levels are independent given the rest, so they integrate
out cheaply. Where terms are listed, the diagonal ones come first.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fmodels.likelihood.gaussian import mix
from fmodels.likelihood.strata import Contrasts, Statistics, Strata

# s ~ InverseGamma(1/2, centre / 2): as much as one curve's worth of belief in a rough estimate.
S_SHAPE = 0.5


class RowSparse(NamedTuple):
    """A sparse matrix as a pytree: each row's column numbers and values, padded with zeros."""

    columns: Any
    values: Any

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "RowSparse":
        matrix = sparse.csr_array(matrix)
        lengths = np.diff(matrix.indptr)
        used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        columns, values = np.zeros(used.shape, dtype=int), np.zeros(used.shape)
        columns[used], values[used] = matrix.indices, matrix.data
        return cls(columns, values)

    def __matmul__(self, y: Any) -> Any:
        return mix(self.values.T[..., None], y[self.columns.T])


class EffectPrior(NamedTuple):
    """b = least_squares + delta ~ Normal(0, scale * local), or exactly 0 under a spike."""

    least_squares: Any  # (p, K)
    scale: Any  # (p, K)
    level: Any  # (K,); at level 0, local is 1 and there is no spike
    inclusion: Any  # (2, p, L): the Beta prior of each level's inclusion probability
    sizes: Any  # (L,): the number of coefficients in each level


class Pilot(NamedTuple):
    """Rough estimates, which centre the prior of s and start the chains."""

    delta: Any  # (p, K)
    error: Any  # (p, K): delta's sampling variance
    s: Any  # (G, K)
    q: Any  # (terms, K)
    logit_rho: Any  # (K,), or (1,) if separable, or None without a graph


class Collapsed(NamedTuple):
    """The diagonal term that the strata integrate out. F is its factor, and C the P columns."""

    scores: Any  # F'y
    cross: Any  # F'C
    load: Any  # the diagonal of F'F
    group: Any  # each level's variance group


class Diagonal(NamedTuple):
    """A diagonal term curve by curve: curve i adds `values[i] * u[codes[i]]`."""

    codes: Any
    values: Any
    load: Any  # each level's sum of squared values


class Gaps(NamedTuple):
    """Curves with missing values that are independent given the others, padded to J gaps each.

    An unobserved area has no `basis`: its unknowns are the coefficients themselves.
    """

    rows: Any  # (B,)
    basis: Any  # (B, J, K): how y moves with each missing value
    precision: Any  # (B, J, J) and
    shift: Any  # (B, J): what the directions outside a compressed basis say about them
    neighbours: RowSparse | None  # these rows of W
    degree: Any  # (B,)


class Rows(NamedTuple):
    """The curves one by one, for samplers that cannot work from fixed sums of squares."""

    y: Any  # (n, K)
    columns: Any  # (n, P)
    groups: Any  # (n,)
    diagonal: tuple[Diagonal, ...] = ()
    gaps: tuple[Gaps, ...] = ()
    # With gaps and strata, what it takes to compute the statistics again:
    levers: Any = None
    contrasts: Contrasts | None = None
    factor: RowSparse | None = None
    factor_t: RowSparse | None = None


class Problem(NamedTuple):
    pilot: Pilot
    dense: Any  # (dense terms, P - p): ones that say which term each random column belongs to
    prior: Any = None  # EffectPrior
    strata: Strata | None = None
    stats: Statistics | None = None
    collapsed: Collapsed | None = None
    rho_prior: Any = None  # (2,)
    rows: Rows | None = None


class Draw(NamedTuple):
    """The parameters that any sampler reports."""

    delta: Any  # (P, K)
    s: Any  # (G, K)
    q: Any  # (terms, K)
    logit_rho: Any
    diagonal: tuple[Any, ...]  # the levels of each diagonal term, unless they are integrated out
    missing: tuple[Any, ...]  # for each `Gaps`, the unknowns' distance from their first guess
