"""Reduce a design to independent units, whose signs the null hypothesis leaves open.

A unit is a curve, a subject, or on a map an eigenvector of the graph. Each keeps its own variance
and its own covariance along the curve, so neither needs to be modelled.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.data import Curves
from fmodels.data.formula import RandomTerm
from fmodels.inference.hypotheses import Hypothesis, beyond, span
from fmodels.inference.means import factors_of
from fmodels.inference.study import Study, residuals_from
from fmodels.likelihood.learned import error_strata
from fmodels.likelihood.logdet import neighbour_counts
from fmodels.results.rows import distinct

ENOUGH = 6.5  # effective units, with fewer of which there are too few patterns of signs
_MOST_AREAS = 5000  # whose eigenvectors take about a minute
_MOST_LEVELS = 500  # of a factor that is taken as fixed


class Units(NamedTuple):
    """Rows of contrasts between the curves: one or a few for each unit.

    Attributes:
        curves: (m, T): the residuals under the null hypothesis.
        x: (m, q): the term's orthonormal directions.
        nuisance: (m, r): the rows' coordinates along the other terms' orthonormal directions.
        owners: (m,): each row's unit.
        kind: What the units are, in words.
    """

    curves: np.ndarray
    x: np.ndarray
    nuisance: np.ndarray
    owners: np.ndarray
    kind: str

    @property
    def effective(self) -> float:
        """How many equally informative units would be as good."""
        return _effective(self.x, self.owners)


def reduce_to_units(study: Study, tested: Hypothesis) -> Units | None:
    """None if the design has no independent units."""
    if not isinstance(study.data, Curves) or study.area:
        return None
    if study.neighbours is not None:
        return None if study.design.random else _on_map(study, tested)
    if study.design.random:
        return _of_subjects(study, tested)
    return _units(study, tested, sparse.diags_array(1 / _spread(study)), None, "curves")


def _units(
    study: Study,
    tested: Hypothesis,
    whiten: np.ndarray | sparse.sparray,
    subjects: np.ndarray | None,
    kind: str,
    fixed: np.ndarray | None = None,
) -> Units | None:
    """`whiten` makes the curves about uncorrelated, and mixes none of different `subjects`."""
    full = study.design.fixed / np.linalg.norm(study.design.fixed, axis=0)
    extra = full[:, :0] if fixed is None else fixed
    x = beyond(whiten @ tested.own, whiten @ np.hstack([tested.others, extra]))
    whole = np.hstack([full, extra])
    nuisance = beyond(whiten @ whole, x)
    if not x.shape[1]:
        return None
    null = whole @ np.linalg.lstsq(whiten @ whole, nuisance)[0]
    curves = whiten @ residuals_from(null, study.working)
    curves -= nuisance @ (nuisance.T @ curves)
    if subjects is None:
        return Units(curves, x, nuisance, np.arange(len(x)), kind)
    # Of a subject's curves, only the contrasts along the term matter.
    rows, owners = [], []
    for subject, own in enumerate(_members(subjects)):
        axes, sizes, _ = np.linalg.svd(x[own], full_matrices=False)
        for axis in axes.T[sizes > max(0.2 * sizes[0], 1e-9)]:
            rows.append(np.concatenate([axis @ part[own] for part in (x, nuisance, curves)]))
            owners.append(subject)
    x, nuisance, curves = np.split(
        np.array(rows), np.cumsum([x.shape[1], nuisance.shape[1]]), axis=1
    )
    return Units(curves, span(x), nuisance, np.array(owners), kind)


def _on_map(study: Study, tested: Hypothesis) -> Units | None:
    """A CAR's components along the graph's eigenvectors are independent, whatever rho is."""
    assert study.neighbours is not None
    adjacency, rho = study.neighbours
    if adjacency.shape[0] > _MOST_AREAS:
        return None
    root = np.sqrt(neighbour_counts(adjacency))
    values, vectors = np.linalg.eigh(adjacency.toarray() / np.outer(root, root))
    whiten = np.sqrt(1 - min(rho, 0.999) * values)[:, None] * vectors.T * root / _spread(study)
    return _units(study, tested, whiten, None, "spatial components")


def _of_subjects(study: Study, tested: Hypothesis) -> Units | None:
    """The units are the levels of the coarsest factor over which the effect is replicated."""
    terms, x = study.design.random, beyond(tested.own, tested.others)
    factors = {term.group: term.codes for term in sorted(terms, key=lambda t: len(t.levels))}
    binding = [name for name in factors if _binds(x, [t for t in terms if t.group == name])]
    plenty = [name for name, codes in factors.items() if _effective(x, codes) >= ENOUGH]
    chosen = next(iter(binding or plenty), None)
    inside = [t for t in terms if chosen is not None and _nested(t.codes, factors[chosen])]
    outside = [term for term in terms if term.group not in {t.group for t in inside}]
    if any(t.group in binding or len(t.levels) > _MOST_LEVELS for t in outside):
        return None
    fixed = np.hstack([x[:, :0], *(span(term.matrix()) for term in outside)])
    if chosen is None:
        return _units(study, tested, sparse.diags_array(1 / _spread(study)), None, "curves", fixed)
    whiten = _within(study, inside, factors[chosen])
    return _units(study, tested, whiten, factors[chosen], f"levels of {chosen!r}", fixed)


def _binds(x: np.ndarray, terms: list[RandomTerm]) -> bool:
    """Whether some direction of the term lies mostly among one factor's random effects."""
    parts = [stratum.x for stratum in error_strata(x, x[:, :0], terms)[:-1]]
    return bool(np.linalg.norm(np.vstack(parts), 2) ** 2 > 0.5)


def _within(study: Study, terms: list[RandomTerm], subjects: np.ndarray) -> sparse.csr_array:
    """V^-1/2, a subject at a time, at the variance components' averages along the curve."""
    residuals, spread = residuals_from(study.design.fixed, study.working), _spread(study)
    *strata, last = error_strata(study.design.fixed, residuals / spread[:, None], terms)
    noise = max(np.square(last.residuals).sum() / max(last.size, 1), 1e-300)
    ratios = {
        s.name: np.clip(
            (np.square(s.residuals).sum() / max(s.size, 1) / noise - 1) / s.load, 0, 1e6
        )
        for s in strata
    }
    members, blocks = _members(subjects), []
    for own in members:
        loads = [
            np.sqrt(ratios[t.name])
            * t.values[own, None]
            * (t.codes[own, None] == np.unique(t.codes[own]))
            for t in terms
        ]
        axes, sizes, _ = np.linalg.svd(np.hstack(loads), full_matrices=False)
        blocks.append(
            (np.eye(len(own)) + axes * ((1 + sizes**2) ** -0.5 - 1) @ axes.T) / spread[own]
        )
    back = np.argsort(np.concatenate(members))
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))[back][:, back]


def _spread(study: Study) -> np.ndarray:
    """The residual sd of each curve's group, relative to the others', as far as the data show it.

    The signs are valid whatever the variances are, but only in large samples. With few curves in a
    noisy group they need these weights.
    """
    x, groups = study.design.fixed, study.groups
    if not groups.any():
        groups = distinct(study.table, factors_of(study))[1]
    counts = np.bincount(groups)
    if len(counts) == 1 or counts.min() < 3:
        return np.ones(len(x))
    squares = np.square(residuals_from(x, study.working)).sum(axis=1)
    squares /= np.maximum(1 - np.square(span(x / np.linalg.norm(x, axis=0))).sum(axis=1), 0.1)
    means = np.maximum(np.bincount(groups, squares) / counts, 1e-4 * squares.mean() + 1e-300)
    logs = np.log(means) - np.log(means).mean()
    # James and Stein's rule, against the scatter that equal variances would give.
    chance = np.var(squares / means[groups]) * np.mean(1 / (counts - 2))
    kept = max(1 - chance / max(np.var(logs, ddof=1), 1e-300), 0)
    return np.exp(kept * logs / 2)[groups]


def _members(subjects: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(subjects, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(subjects[order])) + 1)


def _nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    return len(np.unique(inner * (outer.max() + 1) + outer)) == len(np.unique(inner))


def _effective(x: np.ndarray, owners: np.ndarray) -> float:
    weights = np.bincount(owners, np.square(x).sum(axis=1))
    return float(weights.sum() ** 2 / max(np.square(weights).sum(), 1e-300))
