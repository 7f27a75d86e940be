"""The arrays that the kernels see.

All are in standard units. For each coefficient, y is the least-squares residual divided by its
standard deviation, and `delta` is the effects' distance from least squares. That keeps every number
near 1, whatever the data's units, and is what makes float32 safe.

Shapes: n curves, K coefficients, L levels, G variance groups, p fixed effects, and P columns: the
fixed effects, then the levels of the "dense" random terms, which are drawn jointly with them. The
other random terms are "diagonal": their levels are independent given the rest, so they integrate
out cheaply. Where terms are listed, the diagonal ones come first.
"""

from typing import Annotated, NamedTuple, cast

import numpy as np
from jax import Array
from scipy import sparse

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.gaussian import mix
from fmodels.likelihood.strata import ArrayT, Contrasts, Statistics, Strata

# s ~ InverseGamma(1/2, centre / 2): as much as one curve's worth of belief in a rough estimate.
S_SHAPE = 0.5


class RowSparse(NamedTuple):
    """A sparse matrix as a pytree: each row's column numbers and values, padded with zeros."""

    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "RowSparse":
        matrix = sparse.csr_array(matrix)
        lengths = np.diff(matrix.indptr)
        used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        columns, values = np.zeros(used.shape, dtype=int), np.zeros(used.shape)
        columns[used], values[used] = matrix.indices, matrix.data
        return cls(columns, values)

    def __matmul__(self, y: ArrayT) -> ArrayT:
        return cast(ArrayT, mix(self.values.T[..., None], y[self.columns.T]))


class EffectPrior(NamedTuple):
    """b = least_squares + delta ~ Normal(0, scale * local), or exactly 0 under a spike."""

    least_squares: Annotated[Tensor, "p K"]
    scale: Annotated[Tensor, "p K"]
    level: Annotated[Tensor, "K"]  # at level 0, local is 1 and there is no spike
    inclusion: Annotated[Tensor, "2 p L"]  # the Beta prior of each level's inclusion probability
    sizes: Annotated[Tensor, "L"]  # the number of coefficients in each level


class Pilot(NamedTuple):
    """Rough estimates, which centre the prior of s and start the chains."""

    delta: Annotated[Tensor, "p K"]
    error: Annotated[Tensor, "p K"]  # delta's sampling variance
    s: Annotated[Tensor, "G K"]
    q: Annotated[Tensor, "terms K"]
    logit_rho: Annotated[Tensor, "K"] | None  # of length 1 if separable


class Collapsed(NamedTuple):
    """The diagonal term that the strata integrate out. F is its factor, and C the P columns."""

    scores: Tensor  # F'y
    cross: Tensor  # F'C
    load: Tensor  # the diagonal of F'F
    group: Tensor  # each level's variance group


class Diagonal(NamedTuple):
    """A diagonal term curve by curve: curve i adds `values[i] * u[codes[i]]`."""

    codes: Tensor
    values: Tensor
    load: Tensor  # each level's sum of squared values


class Gaps(NamedTuple):
    """Curves with missing values that are independent given the others, padded to J gaps each.

    An unobserved area has no `basis`: its unknowns are the coefficients themselves.
    """

    rows: Annotated[Tensor, "B"]
    basis: Annotated[Tensor, "B J K"] | None  # how y moves with each missing value
    precision: Annotated[Tensor, "B J J"] | None
    shift: (
        Annotated[Tensor, "B J"] | None
    )  # what the directions outside a compressed basis say about them
    neighbours: RowSparse | None  # these rows of W
    degree: Annotated[Tensor, "B"]


class Rows(NamedTuple):
    """The curves one by one, for samplers that cannot work from fixed sums of squares."""

    y: Annotated[Tensor, "n K"]
    columns: Annotated[Tensor, "n P"]
    groups: Annotated[Tensor, "n"]
    diagonal: tuple[Diagonal, ...] = ()
    gaps: tuple[Gaps, ...] = ()
    # With gaps and strata, what it takes to compute the statistics again:
    levers: Tensor | None = None
    contrasts: Contrasts | None = None
    factor: RowSparse | None = None
    factor_t: RowSparse | None = None


class Problem(NamedTuple):
    pilot: Pilot
    dense: Annotated[Tensor, "dense P-p"]  # ones that say which term each random column belongs to
    prior: EffectPrior = None  # type: ignore[assignment]  # set last, from the pilot
    strata: Strata | None = None
    stats: Statistics | None = None
    collapsed: Collapsed | None = None
    rho_prior: Tensor | None = None
    rows: Rows | None = None
    live: Tensor | None = None  # the number of coefficients, if more columns pad them

    # A kernel is chosen for the route that its problem takes, so it knows which parts are there.
    @property
    def sums(self) -> tuple[Strata, Statistics]:
        assert self.strata is not None and self.stats is not None
        return self.strata, self.stats

    @property
    def curves(self) -> Rows:
        assert self.rows is not None
        return self.rows


class Draw(NamedTuple):
    """The parameters that any sampler reports."""

    delta: Annotated[Tensor, "P K"]
    s: Annotated[Tensor, "G K"]
    q: Annotated[Tensor, "terms K"]
    logit_rho: Array | None
    diagonal: tuple[Array, ...]  # the levels of each diagonal term, unless they are integrated out
    missing: tuple[Array, ...]  # for each `Gaps`, the unknowns' distance from their first guess
