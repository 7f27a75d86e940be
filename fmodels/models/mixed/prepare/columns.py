"""The design in the form that the samplers use: centred fixed effects, whitened random terms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fmodels.data import InputError
from fmodels.data.errors import listing
from fmodels.data.formula import Design, RandomTerm
from fmodels.data.ids import match
from fmodels.data.tables import as_numbers


class Fixed(NamedTuple):
    """X* = X `mixing`, so b = `mixing` b*. X `constant` is 1 if X can fit a constant, else 0."""

    matrix: np.ndarray
    mixing: np.ndarray
    constant: np.ndarray


class Term(NamedTuple):
    """A random term as F v, with v independent of variance q. Its curves are u = `unwhiten` v."""

    name: str
    levels: list[str]
    factor: sparse.csr_array
    unwhiten: sparse.csr_array
    unit: float  # turns q into the variance of u
    independent: bool

    @property
    def size(self) -> int:
        return self.factor.shape[1]


def centre(design: Design) -> Fixed:
    """Free each column of the constant and of the simpler terms in its variables, and scale it.

    The priors then act on the mean at the average covariates and on average slopes, not on
    extrapolations to zero, and the posterior does not depend on where a covariate's origin lies.
    Group means ("0 + group") become their overall mean and differences from the first. Shrunk one
    by one, a peak that all share would pay the prior's price once for each group.
    """
    lengths = np.linalg.norm(design.fixed, axis=0)
    x, n = design.fixed / lengths, len(design.fixed)
    constant = np.linalg.lstsq(x, np.ones(n))[0]
    if not np.allclose(x @ constant, 1, atol=1e-8):
        constant[:] = 0
    constant[np.abs(constant) < 1e-7] = 0
    mixing, simpler = np.eye(x.shape[1]), list[str]()
    for name, own in design.batches.items():
        variables = design.variables[name]
        bases = [mixing[:, design.batches[t]] for t in simpler if design.variables[t] <= variables]
        if bases := bases + [constant[:, None]] * int(constant.any()):
            base = np.hstack(bases)
            base /= np.linalg.norm(x @ base, axis=0)
            mixing[:, own] -= base @ np.linalg.lstsq(x @ base, x[:, own], rcond=1e-9)[0]
        if (carriers := np.flatnonzero(constant)).size and carriers[0] in range(len(mixing))[own]:
            mixing[:, carriers[0]] = constant
        simpler.append(name)
    mixing *= np.sqrt(n) / np.linalg.norm(x @ mixing, axis=0)
    return Fixed(x @ mixing, mixing / lengths[:, None], constant / lengths)


def whiten(
    term: RandomTerm,
    covariance: pd.DataFrame | ArrayLike | None,
    nodes: np.ndarray,
    n: int,
    rotate: bool,
) -> Term:
    """Place a term's rows at `nodes` among n. `rotate` makes the columns orthogonal."""
    size = np.sqrt(np.mean(term.values**2))
    if size == 0:
        raise InputError(f"The slope of ({term.name}) is zero in every row. Remove the term.")
    z = sparse.csr_array((term.values / size, (nodes, term.codes)), (n, len(term.levels)))
    z.eliminate_zeros()
    if covariance is None:
        eye = sparse.eye_array(len(term.levels), format="csr")
        return Term(term.name, term.levels, z, eye / size, size**-2, independent=True)
    matrix = _between(term, covariance)
    typical = matrix.diagonal().mean()
    values, vectors = np.linalg.eigh(matrix / typical)
    if values[0] < -1e-8 * values[-1]:
        raise InputError(f"The covariance of {term.group!r} is not positive semi-definite.")
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    factor = z @ root
    if rotate:
        loads, rotation = np.linalg.eigh(factor.T @ factor)
        root, factor = root @ rotation, factor @ rotation * (loads > 1e-10 * loads[-1])
    parts = sparse.csr_array(factor), sparse.csr_array(root / size)
    return Term(term.name, term.levels, *parts, 1 / (typical * size**2), independent=False)


def stays_within(term: Term, groups: np.ndarray) -> bool:
    """Whether each of the factor's columns touches one variance group only."""
    rows, columns = term.factor.nonzero()
    return len(np.unique(columns * (groups.max() + 1) + groups[rows])) == len(np.unique(columns))


def _between(term: RandomTerm, covariance: pd.DataFrame | ArrayLike | None) -> np.ndarray:
    """P, in the order of the term's levels."""
    name = f"The covariance of {term.group!r}"
    if isinstance(covariance, pd.DataFrame):
        if covariance.index.has_duplicates or covariance.columns.has_duplicates:
            raise InputError(f"{name} repeats a level.")
        rows, columns = (match(term.levels, labels) for labels in covariance.axes)
        lacking = np.array(term.levels)[(rows < 0) | (columns < 0)]
        if lacking.size:
            raise InputError(f"{name} needs a row and a column for the levels {listing(lacking)}.")
        covariance = covariance.iloc[rows, columns]
    matrix = as_numbers(covariance, name)
    if matrix.shape != (len(term.levels),) * 2:
        raise InputError(f"{name} has shape {matrix.shape}, for {len(term.levels)} levels.")
    if not np.isfinite(matrix).all() or matrix.trace() <= 0:
        raise InputError(f"{name} must be finite, with a positive diagonal.")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(f"{name} is not symmetric.")
    return matrix
