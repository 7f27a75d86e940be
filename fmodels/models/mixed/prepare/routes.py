"""Choose how each random term is handled, and build the arrays that the choice needs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.likelihood.strata import independent_strata, spatial_strata, statistics
from fmodels.models.mixed.kernels.effects import UNROLLED
from fmodels.models.mixed.kernels.problem import Collapsed, Diagonal, Gaps, Problem, Rows, RowSparse
from fmodels.models.mixed.prepare import pilot
from fmodels.models.mixed.prepare.columns import Term, stays_within
from fmodels.models.mixed.prepare.options import Options, SpatialOptions

_MANY_LEVELS = 40  # beyond this, a second random term is cheaper curve by curve than as columns
_PILOT_LEVELS = 200  # the pilot's least squares ignore a second term that is larger


class Standardised(NamedTuple):
    """The data in standard units, with a row for each node. Unobserved nodes hold zeros."""

    x: np.ndarray
    y: np.ndarray
    terms: list[Term]  # the largest first
    groups: np.ndarray
    adjacency: sparse.csr_array | None
    n_observed: int
    gaps: tuple[Gaps, ...]


def assemble(model: Options, data: Standardised) -> tuple[Problem, list[Term]]:
    """A problem that lacks only the effects' prior, and the terms in the order of its draws."""
    if isinstance(model, SpatialOptions):
        problem, terms = _by_strata(data, [], data.terms, model.separable)
        return problem._replace(rho_prior=np.array(model.rho_prior, dtype=float)), terms
    leading = [term for term in data.terms if stays_within(term, data.groups)][:1]
    others = _without(data.terms, leading)
    if model.robust or any(term.independent and term.size > _MANY_LEVELS for term in others):
        return _by_rows(data)
    return _by_strata(data, leading, others, separable=False)


def _by_strata(
    data: Standardised, collapsed: list[Term], dense: list[Term], separable: bool
) -> tuple[Problem, list[Term]]:
    x, y, _, groups, adjacency, n_observed, gaps = data
    if adjacency is None:
        strata, contrasts = independent_strata(groups, *map(_loaded, collapsed))
    else:
        strata, contrasts = spatial_strata(groups, adjacency)
    columns = _with_levels(x, dense)
    stats = statistics(contrasts, columns, y)
    rough = pilot.estimate(x, y, collapsed + dense, strata, stats, n_observed, separable)
    problem = Problem(rough, _membership(dense), strata=strata, stats=stats)
    rows = Rows(y, columns, groups, gaps=gaps)
    for term in collapsed:
        factor, group = term.factor, np.zeros(term.size, dtype=int)
        group[factor.indices] = groups[factor.tocoo().row]
        sums = Collapsed(factor.T @ y, factor.T @ columns, (factor * factor).sum(axis=0), group)
        problem = problem._replace(collapsed=sums)
        rows = rows._replace(factor=RowSparse.of(factor), factor_t=RowSparse.of(factor.T))
    if gaps:
        scores, lift, others = map(RowSparse.of, contrasts[:3])
        padded = contrasts._replace(scores=scores, lift=lift, rows=others)
        rows = rows._replace(levers=contrasts.levers(columns), contrasts=padded)
        problem = problem._replace(rows=rows)
    return problem, collapsed + dense


def _by_rows(data: Standardised) -> tuple[Problem, list[Term]]:
    x, y, terms, groups, _, n, gaps = data
    diagonal = [term for term in terms if term.independent and term.size > UNROLLED // 2]
    dense = _without(terms, diagonal)
    terms, first = diagonal + dense, diagonal[:1]
    # The pilot pools the variance groups, so that it can integrate out the largest term.
    small = [term for term in _without(terms, first) if term.size <= _PILOT_LEVELS]
    pooled = data._replace(groups=0 * groups, gaps=())
    s, q = pilot.components(y, terms, n, x.shape[1])
    rough = _by_strata(pooled, first, small, separable=False)[0].pilot
    rough = rough._replace(s=np.tile(s, (groups.max() + 1, 1)), q=q)
    by_curve = []
    for term in diagonal:
        codes, values = (part[:, 0] for part in RowSparse.of(term.factor))
        by_curve.append(Diagonal(codes, values, (term.factor * term.factor).sum(axis=0)))
    rows = Rows(y, _with_levels(x, dense), groups, tuple(by_curve), gaps)
    return Problem(rough, _membership(dense), rows=rows), terms


def _without(terms: list[Term], taken: list[Term]) -> list[Term]:
    return [term for term in terms if term.name not in {other.name for other in taken}]


def _loaded(term: Term) -> sparse.csr_array:
    """The factor without the columns that no curve loads on."""
    return term.factor[:, np.unique(term.factor.indices)]


def _with_levels(x: np.ndarray, terms: list[Term]) -> np.ndarray:
    return np.hstack([x, *(term.factor.toarray() for term in terms)])


def _membership(terms: list[Term]) -> np.ndarray:
    return np.repeat(np.eye(len(terms)), [term.size for term in terms], axis=1)
