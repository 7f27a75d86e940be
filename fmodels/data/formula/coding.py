"""Turn the parts of terms into columns, coding each factor so that no column is redundant."""

from collections.abc import Mapping
from functools import reduce
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fmodels.data import limits
from fmodels.data.errors import InputError, listing
from fmodels.data.formula.functions import Factor, is_numeric
from fmodels.data.formula.terms import INTERCEPT, Term
from fmodels.data.formula.tree import Node
from fmodels.data.levels import check_distinct, sorted_levels
from fmodels.data.tables import label

Values: TypeAlias = pd.Series | np.ndarray | Factor

_TIMES = ("date", "datetime", "datetime64", "timedelta", "timedelta64")


class Slope(NamedTuple):
    """A numeric part, of one column or several."""

    name: str
    width: int

    def labels(self, full: bool) -> list[str]:
        return [self.name] if self.width == 1 else [f"{self.name}[{i}]" for i in range(self.width)]

    def columns(self, values: Values, full: bool) -> np.ndarray:
        if isinstance(values, pd.Series) and not is_numeric(values):
            values = values.astype(object)
            if not is_numeric(values):
                raise InputError(f"{self.name!r} held numbers in the fit, but now holds text.")
        return np.asarray(values, dtype=float).reshape(-1, self.width)


class Levels(NamedTuple):
    """A categorical part. Unless it is coded in `full`, the level at `left_out` has no column."""

    name: str
    levels: pd.Index
    sums: bool
    left_out: int

    def labels(self, full: bool) -> list[str]:
        names = [str(level) for level in self.levels]
        if self.sums or not full:
            del names[self.left_out]
        return [f"{self.name}[{name}]" for name in ["mean"] * (self.sums and full) + names]

    def columns(self, values: Values, full: bool) -> np.ndarray:
        found = pd.Index(values.values if isinstance(values, Factor) else values, dtype=object)
        codes = self.levels.get_indexer(found)
        if (codes < 0).any():
            raise InputError(
                f"{self.name!r} has the unseen levels {listing(found[codes < 0].unique())}. "
                f"The fit knows {listing(self.levels)}."
            )
        every = np.arange(len(self.levels))
        kept = every if full and not self.sums else np.delete(every, self.left_out)
        matrix = (codes[:, None] == kept).astype(float)
        if self.sums:
            matrix[codes == self.left_out] = -1
        return np.c_[np.ones(len(codes)), matrix] if self.sums and full else matrix


Part = Slope | Levels


class Coded(NamedTuple):
    """A term, and the factors in it that have a column for every level."""

    term: Term
    full: frozenset[Node]

    def width(self, parts: Mapping[Node, Part]) -> int:
        return prod(len(parts[node].labels(node in self.full)) for node in self.term.parts)

    def labels(self, parts: Mapping[Node, Part]) -> list[str]:
        each = [parts[node].labels(node in self.full) for node in self.term.parts]
        return [":".join(names) for names in product(*each)] if each else ["Intercept"]

    def columns(
        self, parts: Mapping[Node, Part], values: Mapping[Node, Values], n: int
    ) -> np.ndarray:
        each = [parts[node].columns(values[node], node in self.full) for node in self.term.parts]
        return reduce(_row_products, each, np.ones((n, 1)))


def describe(name: str, values: Values) -> Part:
    """How a part is coded, from its values in the fitted table."""
    if isinstance(values, np.ndarray):
        return Slope(name, values.shape[1])
    if isinstance(values, pd.Series):
        if is_numeric(values):
            return Slope(name, 1)
        if pd.api.types.infer_dtype(values) in _TIMES:
            raise InputError(
                f"{name!r} holds times. For a level each, write C({name}). For a slope, make a "
                "column of numbers, such as days since the start."
            )
        values = Factor(values)
    levels = sorted_levels(values.values)
    remedy = "If it is an id, make it a random effect: (1 | id). If it is a number, convert it."
    limits.check_size(f"The factor {name!r}", len(levels), limits.LEVELS, remedy)
    if values.levels is not None:
        order = [_position(name, levels, level) for level in values.levels]
        if sorted(order) != list(range(len(levels))):
            raise InputError(f"levels= in {name} must list each of {listing(levels)} once.")
        levels = levels[order]
    check_distinct(name, [str(level) for level in levels])
    sums, left_out = values.contrast
    usual = len(levels) - 1 if sums else 0
    position = usual if left_out is None else _position(name, levels, left_out)
    return Levels(name, levels, sums, position)


def code_fixed(terms: list[Term], parts: Mapping[Node, Part]) -> list[Coded]:
    """As in R, a factor is coded in full where the term without it is absent.

    A term that needs several codings is preceded by the lower terms that supply all but the last.
    """
    codings = _codings(terms, parts)
    if not all(codings.values()):  # a term comes after one that spans it
        terms = sorted(terms, key=lambda term: len(term.parts))
        codings = _codings(terms, parts)
    while any(len(options) > 1 for options in codings.values()):
        term = next(term for term in terms if len(codings[term]) > 1)
        slopes = tuple(node for node in term.parts if isinstance(parts[node], Slope))
        lower = [Term((*(n for n in term.parts if n in c), *slopes)) for c in codings[term][:-1]]
        at = terms.index(term)
        terms = list(dict.fromkeys([*terms[:at], *lower, *terms[at:]]))
        codings = _codings(terms, parts)
    return [
        Coded(term, frozenset(node for node, full in coding.items() if full))
        for term in terms
        for coding in codings[term]
    ]


def code_random(terms: list[Term]) -> list[Coded]:
    """A factor has a random effect for every level, unless its group has a random intercept."""
    keys = {term.key for term in terms}
    return [
        Coded(term, frozenset(() if Term((), term.group).key in keys else term.parts))
        for term in terms
    ]


def _codings(terms: list[Term], parts: Mapping[Node, Part]) -> dict[Term, list[dict[Node, bool]]]:
    """Terms can overlap only if they have the same numeric parts, so each such set is apart."""
    families: dict[frozenset[Node], dict[Term, list[Node]]] = {}
    factors = {t: [node for node in t.parts if isinstance(parts[node], Levels)] for t in terms}
    for term in sorted(terms, key=lambda term: (term != INTERCEPT, bool(factors[term]))):
        limits.check_size("An interaction", len(factors[term]), limits.CROSSED)
        slopes = frozenset(term.parts).difference(factors[term])
        families.setdefault(slopes, {})[term] = factors[term]
    codings: dict[Term, list[dict[Node, bool]]] = {}
    for family in families.values():
        codings |= _contrasts(family)
    return {term: codings[term] if factors[term] else [{}] for term in terms}


def _contrasts(family: dict[Term, list[Node]]) -> dict[Term, list[dict[Node, bool]]]:
    """Whether each factor of each term has all its levels."""
    first, *others = family.values()
    if not first and all(len(factors) == 1 for factors in others):  # spares a slow import
        return {term: [dict.fromkeys(factors, False)] for term, factors in family.items()}
    from formulae.contrasts import pick_contrasts

    return pick_contrasts(family)


def _position(name: str, levels: pd.Index, level: object) -> int:
    for position, known in enumerate(levels):
        if label(known) == label(level):
            return position
    if isinstance(level, int) and level in list(levels):  # 1 for True
        return list(levels).index(level)
    raise InputError(f"{name} names the level {level!r}, but the levels are {listing(levels)}.")


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
