"""One-sided model formulas, evaluated by formulae with a fixed set of functions."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

import formulae
import numpy as np
import pandas as pd
from formulae.environment import Environment
from formulae.scanner import Scanner

from fmodels.data.errors import InputError, check_type, listing
from fmodels.data.ids import match
from fmodels.data.reuse import reusable
from fmodels.data.tables import as_table, column, factor

_MATH = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
}
_TRANSFORMS = ("C", "I", "S", "T", "bs", "cc", "center", "cr", "poly", "scale", "standardize")
FUNCTIONS = (*_TRANSFORMS, *_MATH, *(f"np.{name}" for name in _MATH))
_ENVIRONMENT = Environment([{**_MATH, "np": SimpleNamespace(**_MATH)}])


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


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on a table.

    Attributes:
        fixed: X, of shape (n, p).
        names: The p column names.
        batches: The columns of X that each term of the formula makes.
        random: The random terms, one per variance component.
    """

    fixed: np.ndarray
    names: list[str]
    batches: dict[str, slice]
    random: list[RandomTerm]
    _matrices: Any = field(repr=False)

    @property
    def variables(self) -> dict[str, set[str]]:
        """The columns of the table that each batch uses."""
        return {name: term.var_names - {""} for name, term in self._matrices.common.terms.items()}

    def at(self, covariates: Any) -> tuple[np.ndarray, list[RandomTerm]]:
        """X and the random terms for new rows. A grouping column may be left out."""
        table = as_table(covariates)
        common = self._matrices.common
        variables = set[str]().union(*self.variables.values())
        rows = _model_frame(table, variables)
        for name in variables & set(rows):
            _check_levels(name, rows[name], self._matrices.data[name])
        random = []
        try:
            fixed = np.asarray(common.evaluate_new_data(rows).design_matrix, dtype=float)
            known = iter(self.random)
            for term in _group_terms(self._matrices):
                seen = term.factor.var_names <= set(table)
                values = np.zeros((len(table), len(term.expr.labels)))
                if seen:
                    slopes = term.expr.eval_new_data(_model_frame(table, term.expr.var_names))
                    values = np.asarray(slopes, dtype=float).reshape(len(table), -1)
                for slope, trained in zip(values.T, known, strict=False):
                    codes = np.full(len(table), -1)
                    if seen:
                        groups, labels = factor(table, *_grouping(term))
                        codes = match(labels, pd.Index(trained.levels))[groups]
                    random.append(trained._replace(codes=codes, values=slope))
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot evaluate the formula on the new rows: {error}") from None
        fixed = fixed.reshape(len(table), -1)
        _check_finite(fixed, self.names, table)
        return fixed, random


def parse(formula: str) -> Any:
    """Check a formula's syntax and functions, without data, and return formulae's description."""
    check_type("formula", formula, str)
    response, _, terms = formula.rpartition("~")
    if response.strip():
        raise InputError(f"The curves are the response: write '~{terms}', not {formula!r}.")
    try:
        tokens = Scanner(terms).scan()
        description = formulae.model_description(terms)
    except Exception as error:  # formulae's scanner, parser and resolver share no error class
        raise InputError(
            f"Cannot read the formula {formula!r}: {error}. Put a column name with spaces or "
            "punctuation in backticks."
        ) from None
    for token, following in pairwise(tokens):
        is_call = token.kind == "IDENTIFIER" and following.kind == "LEFT_PAREN"
        if is_call and token.lexeme not in FUNCTIONS:
            raise InputError(
                f"A formula cannot call {token.lexeme!r}. Compute the column beforehand, or use "
                f"one of {listing([*_TRANSFORMS, *_MATH], 30)}."
            )
    return description


@reusable
def build_design(formula: str, covariates: pd.DataFrame) -> Design:
    """Evaluate a formula, refusing unknown columns, gaps and aliased columns.

    >>> table = pd.DataFrame({"sex": ["f", "m", "m", "f"], "id": [1, 2, 2, 1]})
    >>> design = build_design("~ sex + (1 | id)", table)
    >>> design.names, design.random[0].name
    (['Intercept', 'sex[m]'], '1|id')
    """
    table = _model_frame(covariates, parse(formula).var_names)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            matrices = formulae.design_matrices(
                formula.rpartition("~")[2], table, "error", env=_ENVIRONMENT
            )
    except Exception as error:  # whatever a transform raises for these columns
        raise InputError(f"Cannot evaluate the formula {formula!r}: {error}") from None
    if matrices.common is None:
        raise InputError(f"The formula {formula!r} has no fixed effect. Keep the intercept.")
    matrices.data = table
    fixed = np.asarray(matrices.common.design_matrix, dtype=float).reshape(len(table), -1)
    names = [name for term in matrices.common.terms.values() for name in term.labels]
    _check_finite(fixed, names, covariates)
    check_rank(fixed, names)
    random = []
    for term in _group_terms(matrices):
        codes, levels = factor(covariates, *_grouping(term))
        slopes = np.asarray(term.expr.data, dtype=float).reshape(len(table), -1)
        _check_finite(slopes, term.expr.labels, covariates)
        for slope, values in zip(term.expr.labels, slopes.T, strict=True):
            name = f"{'1' if slope == 'Intercept' else slope}|{term.factor.name}"
            columns = tuple(_grouping(term))
            random.append(RandomTerm(name, term.factor.name, levels, codes, values, columns))
    return Design(fixed, names, dict(matrices.common.slices), random, matrices)


def check_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Name the first column that is a combination of earlier ones."""
    lengths = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(lengths > 0, lengths, 1)
    remainder = np.zeros(len(names))
    remainder[: min(unit.shape)] = np.abs(np.diag(np.linalg.qr(unit, mode="r")))
    for index in np.flatnonzero(remainder < 1e-10)[:1]:
        weights = np.linalg.lstsq(unit[:, :index], unit[:, index])[0]
        others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
        cause = f"is aliased with {listing(others)}" if others else "is zero in every row"
        raise InputError(
            f"The design is rank-deficient: {names[index]!r} {cause}. "
            "Remove a term from the formula, or merge levels."
        )


def check_replicated(design: Design, exempt: Collection[str] = ()) -> None:
    """Refuse a random term that the residual curves would absorb, unless its group is exempt."""
    for term in design.random:
        if len(term.levels) == len(term.codes) and term.group not in exempt:
            raise InputError(
                f"({term.name}) is unidentifiable: every level of {term.group!r} has one curve, so "
                "its variance cannot be told from the residual variance. Remove the term."
            )


def _group_terms(matrices: Any) -> list[Any]:
    return [] if matrices.group is None else list(matrices.group.terms.values())


def _grouping(term: Any) -> list[str]:
    return [name for part in term.factor.components for name in sorted(part.var_names) if name]


def _model_frame(table: pd.DataFrame, variables: set[str]) -> pd.DataFrame:
    """The columns that a formula uses, in the plain dtypes that formulae knows."""
    frame = pd.DataFrame({"(row)": np.arange(len(table))})
    for name in sorted(variables - {""}):
        values = column(table, name)
        if isinstance(values.dtype, pd.CategoricalDtype):
            frame[name] = values.cat.remove_unused_categories().cat.as_ordered().array
        else:
            frame[name] = np.array(values.tolist(), dtype=None if _is_number(values) else object)
    return frame


def _is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values.infer_objects())


def _check_levels(name: str, values: pd.Series, trained: pd.Series) -> None:
    if _is_number(trained):
        if not _is_number(values):
            raise InputError(f"Column {name!r} held numbers in the fit, but now holds text.")
    elif not values.isin(trained).all():
        unseen = listing(values[~values.isin(trained)].unique())
        raise InputError(
            f"Column {name!r} has the unseen levels {unseen}. "
            f"The fit knows {listing(trained.unique())}."
        )


def _check_finite(matrix: np.ndarray, names: list[str], table: pd.DataFrame) -> None:
    for name, values in zip(names, matrix.T, strict=True):
        if not np.isfinite(values).all():
            rows = listing(table.index[~np.isfinite(values)])
            raise InputError(f"The term {name!r} is not finite in rows {rows}.")
