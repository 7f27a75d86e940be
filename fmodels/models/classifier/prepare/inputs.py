"""Read X, y and covariates in the forms that scikit-learn and this library pass around."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from fmodels.data import Curves, InputError
from fmodels.data.errors import listing
from fmodels.data.tables import as_table, column, is_polars
from fmodels.data.types import Frame, Table

Features: TypeAlias = Curves | Frame | ArrayLike | list[Curves]
Labels: TypeAlias = ArrayLike | str  # one for each curve, or the name of a covariate


def as_curves(X: Features, covariates: Table | None, variables: Collection[str]) -> Curves:
    """X as `Curves`. Columns of a table X that are among `variables` are covariates."""
    if isinstance(X, Mapping) and not sparse.issparse(X):
        raise InputError("X is a dict. For several kinds of curve, use CombinedClassifier.")
    curves = _read(X, covariates, variables)
    if not curves.observed.all():
        rows = listing(curves.covariates.index[~curves.observed])
        raise InputError(f"The curves in rows {rows} have no values at all. Drop them.")
    return curves


def side_by_side(
    X: Mapping[str, Features], covariates: Table | None, variables: Collection[str]
) -> tuple[dict[str, Curves], Curves]:
    """Several kinds of curve, and their subjects. All get the `variables` that any of them has."""
    parts = {name: _read(part, covariates, variables) for name, part in X.items()}
    if len({len(part) for part in parts.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(part)}" for name, part in parts.items())
        raise InputError(f"Each predictor needs a row for each subject, but {counts}.")
    tables = [part.covariates for part in parts.values()]
    labelled = [t.index for t in tables if not t.index.equals(pd.RangeIndex(len(t)))]
    if not all(index.equals(labelled[0]) for index in labelled):
        raise InputError("The predictors' row labels differ. Put their subjects in one order.")
    table = pd.DataFrame(index=labelled[0] if labelled else tables[0].index)
    for own in tables:
        for name in own.columns.intersection(list(variables)):
            if name in table and not np.array_equal(*(t[name].map(str) for t in (table, own))):
                raise InputError(
                    f"The predictors disagree on {name!r}. Are their rows in one order?"
                )
            table[name] = own[name].array
    present = np.column_stack([part.observed for part in parts.values()])
    if not present.any(axis=1).all():
        rows = listing(table.index[~present.any(axis=1)])
        raise InputError(f"The subjects in rows {rows} have no curve at all. Drop them.")
    parts = {name: replace(part, covariates=table) for name, part in parts.items()}
    return parts, Curves(1.0 * present, covariates=table)


def rows_of(X: Features, curves: Curves, rows: np.ndarray) -> Features:
    """Some rows of X, which was read as `curves`. A table or an array keeps its order of points."""
    if isinstance(X, pd.DataFrame) or is_polars(X):
        table = X if isinstance(X, pd.DataFrame) else as_table(X)
        table = table.drop(columns=curves.covariates.columns, errors="ignore")
        return table.set_axis(curves.covariates.index)[rows]
    has_grid = isinstance(X, Curves | xr.DataArray) or _is_curves(X)
    return curves[rows] if has_grid else curves.values[rows]


def _is_curves(X: object) -> bool:
    return isinstance(X, list) and bool(X) and all(isinstance(part, Curves) for part in X)


def _read(X: Any, covariates: Table | None, variables: Collection[str]) -> Curves:
    if _is_curves(X):
        values = np.concatenate([part.values for part in X])  # scikit-learn splits row by row
        X = replace(X[0], values=values, covariates=pd.concat([part.covariates for part in X]))
    if isinstance(X, Curves):
        curves = X if covariates is None else _with_covariates(X, covariates)
    else:
        if isinstance(X, pd.DataFrame) or is_polars(X):
            X = as_table(X) if is_polars(X) else X
            if inside := [name for name in X.columns if name in variables]:
                given = Curves(X.drop(columns=inside), covariates=covariates).covariates
                covariates = given.assign(**{n: X[n].array for n in inside if n not in given})
                X = X.drop(columns=inside)
        elif not isinstance(X, xr.DataArray | np.ma.MaskedArray):
            X = _as_array(X)
        curves = Curves(X, covariates=covariates)
    return curves


def read_labels(y: Labels | None, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each curve's place among them. Text names a covariate."""
    if y is None:
        raise InputError("FMMClassifier requires y to be passed, but the target y is None.")
    try:
        given = column_or_1d(column(curves.covariates, y) if isinstance(y, str) else y, warn=True)
        if len(given) != len(curves):
            raise InputError(f"There are {len(curves)} curves but {len(given)} labels.")
        if pd.isna(given).any():
            rows = listing(curves.covariates.index[pd.isna(given)])
            raise InputError(f"The label is missing (NaN) in rows {rows}. Drop those rows.")
        check_classification_targets(given)
        classes, labels = np.unique(given, return_inverse=True)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"y must hold one class label a curve. {error}") from None
    if len(classes) < 2:
        raise InputError(f"y holds only one class, {listing(classes)}. At least two are needed.")
    return classes, labels


def read_units(together: Labels | None, curves: Curves) -> np.ndarray:
    """A code for each curve's unit, from ids or the name of a covariate."""
    if together is None:
        return np.arange(len(curves))
    ids = column(curves.covariates, together) if isinstance(together, str) else together
    if np.shape(ids) != (len(curves),):
        raise InputError(f"together needs one unit id for each of the {len(curves)} curves.")
    codes = pd.factorize(pd.Series(ids))[0]
    if (codes < 0).any():
        raise InputError(f"together is missing in rows {listing(np.flatnonzero(codes < 0))}.")
    return codes


def _with_covariates(curves: Curves, covariates: Table) -> Curves:
    """Given columns join the curves' own, or replace them. An empty table sets all aside."""
    given = replace(curves, covariates=covariates)
    if given.covariates.columns.empty:
        return given
    own = {n: values.array for n, values in curves.covariates.items() if n not in given.covariates}
    return replace(given, covariates=given.covariates.assign(**own))


def _as_array(X: object) -> np.ndarray:
    if sparse.issparse(X):
        raise InputError("X is a sparse matrix. Curves are dense: pass X.toarray().")
    try:
        return check_array(X, dtype=float, ensure_all_finite=False, allow_nd=True, input_name="X")
    except ValueError as error:
        raise InputError(f"X must hold one curve or image a row. {error}") from None
