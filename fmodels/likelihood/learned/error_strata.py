"""Split residual curves into the error strata of a classical ANOVA.

A difference between subjects is judged against the subjects' mean curves, and has only their
degrees of freedom. A difference within subjects is judged against what those means leave over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.data.formula import RandomTerm
from fmodels.likelihood.learned.replicates import quotient


class Stratum(NamedTuple):
    """The part of the data that one random term, or none, accounts for.

    Attributes:
        x, residuals: The design and the residual curves, in orthonormal contrasts.
        size: The stratum's dimension, before any is spent on fixed effects.
        load: What multiplies the term's variance in the variance of a contrast.
    """

    name: str
    x: np.ndarray
    residuals: np.ndarray
    size: float
    load: float = 1.0

    @property
    def information(self) -> np.ndarray:
        """On the fixed effects, up to a factor that all strata share."""
        square = np.square(self.residuals).sum() / max(self.size, 1)
        return self.x.T @ self.x / max(square, 1e-300)


def error_strata(
    x: np.ndarray, residuals: np.ndarray, terms: Sequence[RandomTerm]
) -> list[Stratum]:
    """A stratum for each random term, the coarsest first, and last the "residual" one.

    The split is exact for nested terms, and for crossed ones in a balanced design.
    """
    left, p = np.hstack([x, residuals]), x.shape[1]
    strata, swept = list[Stratum](), list[tuple[str, sparse.csr_array]]()
    for term in sorted(terms, key=lambda term: (len(term.levels), np.ptp(term.values) > 0)):
        values, shape = term.values, (len(x), len(term.levels))
        for group, basis in swept:
            if group == term.group:  # a slope, less its level's mean
                values = values - basis @ (basis.T @ values)
        loads = np.bincount(term.codes, values**2, shape[1])
        loads *= loads > 1e-12 * np.bincount(term.codes, term.values**2, shape[1])
        lengths = quotient(1.0, np.sqrt(loads))[term.codes]
        basis = sparse.csr_array((values * lengths, (np.arange(len(x)), term.codes)), shape)
        shared = sum(
            (basis.T @ earlier).power(2).sum() * stratum.size / max(len(stratum.x), 1)
            for (_, earlier), stratum in zip(swept, strata, strict=True)
        )
        scores = basis.T @ left
        left, scores = left - basis @ scores, scores[loads > 0]
        size, load = max(len(scores) - float(shared), 0.0), loads.sum() / max(len(scores), 1)
        strata.append(Stratum(term.name, scores[:, :p], scores[:, p:], size, load))
        swept.append((term.group, basis))
    size = max(len(x) - sum(stratum.size for stratum in strata), 0)
    return [*strata, Stratum("residual", left[:, :p], left[:, p:], size)]


def apportion(strata: Sequence[Stratum]) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's residual degrees of freedom (S,), and its share (S, p) in each direction.

    The directions are those of the Cholesky factor of the fixed effects' covariance.
    """
    parts = np.array([stratum.information * (stratum.size >= 0.5) for stratum in strata])
    total = parts.sum(axis=0)
    directions = np.linalg.cholesky(np.linalg.inv(total + 1e-12 * np.diag(total.diagonal())))
    shares = np.einsum("aj,sab,bj->sj", directions, parts, directions)
    return np.array([stratum.size for stratum in strata]) - shares.sum(axis=1), shares
