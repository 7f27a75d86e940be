"""A formula evaluated on a table. A random term is a code for each row, never a dense matrix."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.data import limits
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.formula.checks import check_finite, check_rank
from fmodels.data.formula.coding import Coded, Levels, Part, code_fixed, code_random, describe
from fmodels.data.formula.evaluation import Evaluator
from fmodels.data.formula.functions import Factor
from fmodels.data.formula.syntax import EarlyFormula
from fmodels.data.formula.terms import parse
from fmodels.data.formula.tree import Column, Node, columns_in, spell
from fmodels.data.ids import match
from fmodels.data.levels import check_distinct, lookalikes
from fmodels.data.reuse import reusable
from fmodels.data.tables import as_table, column, factor


class RandomTerm(NamedTuple):
    """One column of a term such as `(x | id)`: row i adds `values[i] * u[codes[i]]`."""

    name: str
    group: str
    levels: list[str]
    codes: np.ndarray  # -1 for a level that the fit has not seen
    values: np.ndarray
    columns: tuple[str, ...] = ()  # of the table, that make up `group`

    def matrix(self) -> np.ndarray:
        """Z, with a column per level."""
        return self.values[:, None] * (self.codes[:, None] == np.arange(len(self.levels)))


class _Recipe(NamedTuple):
    """How to make the columns for any table."""

    evaluate: Evaluator
    parts: dict[Node, Part]
    fixed: dict[str, Coded]
    random: list[Coded]

    def columns(self, terms: Collection[Coded], table: pd.DataFrame) -> np.ndarray:
        nodes = dict.fromkeys(node for coded in terms for node in coded.term.parts)
        values = {node: self.evaluate(node, table) for node in nodes}
        with np.errstate(all="ignore"):
            matrix = np.hstack([coded.columns(self.parts, values, len(table)) for coded in terms])
        check_finite(matrix, [name for coded in terms for name in coded.labels(self.parts)], table)
        return matrix

    def groups(
        self, coded: Coded, table: pd.DataFrame, owners: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Each row's group, and the groups' names. `owners` stand in for absent columns."""
        nodes = list(coded.term.group)
        if self.evaluate.early:
            nodes = [Column(name) for node in nodes for name in sorted(columns_in(node))]
        keys = {}
        for node in nodes:
            if owners is not None and not self.needs(node) <= set(table):
                values = pd.Series([f"(new {owner})" for owner in owners])
            elif isinstance(node, Column):
                values = column(table, node.name)
            else:
                found = self.evaluate(node, table)
                values = found.values if isinstance(found, Factor) else found
            if not isinstance(values, pd.Series):
                raise InputError(f"{spell(node)} has several columns, so it cannot name groups.")
            keys[spell(node, True)] = values.array
        try:
            return factor(pd.DataFrame(keys, table.index), *keys)
        except TypeError as error:
            raise InputError(f"The values of {listing(keys)} form no groups: {error}.") from None

    def needs(self, *nodes: Node) -> set[str]:
        return set[str]().union(*map(columns_in, nodes)) & self.evaluate.fitted


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on a table.

    Attributes:
        fixed: X, of shape (n, p).
        names: The p column names.
        batches: The columns of X that each term of the formula makes.
        random: The random terms, one per variance component.
        notes: What the user should know of the factors.
    """

    fixed: np.ndarray
    names: list[str]
    batches: dict[str, slice]
    random: list[RandomTerm]
    notes: list[str]
    _recipe: _Recipe = field(repr=False)

    @property
    def variables(self) -> dict[str, set[str]]:
        """The columns of the table that each batch uses."""
        recipe = self._recipe
        return {name: recipe.needs(*coded.term.parts) for name, coded in recipe.fixed.items()}

    def at(
        self, covariates: object, owners: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[RandomTerm]]:
        """X and the random terms for new rows. A grouping column may be left out.

        With `owners`, new levels are told apart by negative codes, and where a grouping column is
        left out each owner has a new level of its own.
        """
        table, recipe = as_table(covariates), self._recipe
        limits.check_size("The design", len(table) * len(self.names), limits.DESIGN)
        fixed, random = recipe.columns(recipe.fixed.values(), table), list[RandomTerm]()
        for coded in recipe.random:
            known = self.random[len(random) :][: coded.width(recipe.parts)]
            codes, slopes = np.full(len(table), -1), np.zeros((len(table), len(known)))
            if owners is not None or recipe.needs(*coded.term.group) <= set(table):
                groups, labels = recipe.groups(coded, table, owners)
                codes = match(labels, pd.Index(known[0].levels))[groups]
                if owners is not None:
                    codes = np.where(codes < 0, -1 - groups, codes)
                slopes = recipe.columns([coded], table)
            for term, values in zip(known, slopes.T, strict=True):
                random.append(term._replace(codes=codes, values=values))
        return fixed, random


@reusable
def build_design(formula: str, covariates: pd.DataFrame) -> Design:
    """Evaluate a formula, refusing unknown columns, gaps and aliased columns.

    >>> table = pd.DataFrame({"sex": ["f", "m", "m", "f"], "id": [1, 2, 2, 1]})
    >>> design = build_design("~ sex + (1 | id)", table)
    >>> design.names, design.random[0].name
    (['Intercept', 'sex[m]'], '1|id')
    """
    parsed, early = parse(formula), isinstance(formula, EarlyFormula)
    if not len(covariates):
        raise InputError("The table has no rows to evaluate the formula on.")
    names, evaluate = parsed.part_names(), Evaluator(set(covariates), early)
    nodes = dict.fromkeys(node for term in parsed.terms for node in term.parts)
    parts = {node: describe(names[node], evaluate(node, covariates)) for node in nodes}
    terms = [c for c in code_fixed(parsed.common_terms, parts) if early or c.width(parts)]
    if not any(coded.width(parts) for coded in terms):
        raise InputError(
            f"The formula {formula!r} has no fixed effect. Keep the intercept, and put each "
            "random term in brackets: ~ x + (1 | id)."
        )
    titles = [":".join(names[node] for node in c.term.parts) or "Intercept" for c in terms]
    slopes = [coded for coded in code_random(parsed.group_terms) if coded.width(parts)]
    _check_width(terms + slopes, parts, len(covariates))
    labels = [name for coded in terms for name in coded.labels(parts)]
    for found in (titles, labels):
        if repeated := list(pd.Index(found)[pd.Index(found).duplicated()]):
            raise InputError(f"Two effects are named {listing(repeated)}. Rename a column.")
    recipe = _Recipe(evaluate, parts, dict(zip(titles, terms, strict=True)), slopes)
    fixed = recipe.columns(terms, covariates)
    check_rank(fixed, labels)
    ends = np.cumsum([0, *(coded.width(parts) for coded in terms)]).tolist()
    batches = dict(zip(titles, map(slice, ends, ends[1:]), strict=False))
    random = [term for coded in slopes for term in _random(recipe, coded, names, covariates)]
    notes = _notes(parts.values(), random)
    for note in () if early else notes:
        warn(note)
    return Design(fixed, labels, batches, random, notes, recipe)


def check_replicated(design: Design, exempt: Collection[str] = ()) -> None:
    """Refuse a random term that the residual curves would absorb, unless its group is exempt."""
    for term in design.random:
        if len(term.levels) == len(term.codes) and term.group not in exempt:
            raise InputError(
                f"({term.name}) is unidentifiable: every level of {term.group!r} has one curve, so "
                "its variance cannot be told from the residual variance. Remove the term."
            )


def _random(
    recipe: _Recipe, coded: Coded, names: dict[Node, str], table: pd.DataFrame
) -> list[RandomTerm]:
    codes, levels = recipe.groups(coded, table)
    group = ":".join(names[node] for node in coded.term.group)
    check_distinct(group, levels)
    columns = tuple(name for node in coded.term.group for name in sorted(recipe.needs(node)))
    slopes = coded.labels(recipe.parts) if coded.term.parts else ["1"]
    return [
        RandomTerm(f"{slope}|{group}", group, levels, codes, values, columns)
        for slope, values in zip(slopes, recipe.columns([coded], table).T, strict=True)
    ]


def _check_width(terms: list[Coded], parts: dict[Node, Part], n: int) -> None:
    widths = [coded.width(parts) for coded in terms]
    widest = ":".join(map(spell, terms[widths.index(max(widths))].term.parts))
    remedy = f"Its widest term is {widest!r}. Merge levels, or make it a random effect."
    limits.check_size("The formula", sum(widths), limits.COLUMNS, remedy)
    limits.check_size(f"A design of {n:,} rows", n * sum(widths), limits.DESIGN, remedy)


def _notes(parts: Collection[Part], random: list[RandomTerm]) -> list[str]:
    factors = {p.name: [str(level) for level in p.levels] for p in parts if isinstance(p, Levels)}
    notes = [
        f"{name!r} has the one level {listing(levels)}, so its effect cannot be estimated."
        for name, levels in factors.items()
        if len(levels) == 1
    ]
    factors |= {term.group: term.levels for term in random}
    return notes + [note for name, levels in factors.items() for note in lookalikes(name, levels)]
