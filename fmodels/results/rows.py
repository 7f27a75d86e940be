"""Take rows of covariates to a fit, and bring its answers back in the data's own shape."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import Curves, InputError, Observations
from fmodels.data.tables import as_table
from fmodels.data.types import Table
from fmodels.results import domains


def single(covariates: Table) -> pd.DataFrame:
    """One row as a table. A Series is a row, as from `table.iloc[0]`, if its labels are text."""
    if isinstance(covariates, pd.Series) and covariates.index.inferred_type == "string":
        covariates = covariates.to_dict()
    table = as_table(covariates)
    if table.columns.empty and len(table) <= 1:  # a model of the mean alone needs no covariate
        return pd.DataFrame(index=[0])
    if len(table) != 1:
        raise InputError(f"curve takes one row of covariates, not {len(table)}. See predict.")
    return table


def distinct(table: pd.DataFrame, variables: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each combination of `variables`, and each row's combination."""
    if table.index.empty:
        raise InputError("The table of covariates has no rows.")
    codes = [pd.factorize(table[name])[0] for name in variables if name in table]
    keys = np.column_stack([np.zeros(len(table), dtype=int), *codes])
    _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts, kinds.ravel()


def where_possible(
    data: Curves | Observations, answer: Callable[[pd.DataFrame], np.ndarray]
) -> np.ndarray:
    """`answer` for every curve. An empty one, whose covariates the fit never saw, may get NaN."""
    assert isinstance(data, Curves)
    table, observed = data.covariates, data.observed
    known = answer(table[observed])
    values = np.full((len(table), *known.shape[1:]), np.nan)
    values[observed] = known
    for row in np.flatnonzero(~observed):
        with suppress(InputError):
            values[row] = answer(table.iloc[[row]])[0]
    return values


def like(data: Curves | Observations, values: np.ndarray, name: str | None = None) -> xr.DataArray:
    """Label one value for each reading: along `curve` and the grid, or along `reading`."""
    if isinstance(data, Curves):
        return domains.stacked_on(data.domain, values, curve=data.covariates.index).rename(name)
    labels = {"reading": np.asarray(data.table.index)}
    return xr.DataArray(values, labels, ["reading"], name, {"long_name": data.value})


def check_on_grid(at: object, model: object) -> None:
    """For the families that know their functions at the data's points alone."""
    if at is not None:
        raise InputError(
            f"{type(model).__name__} knows its curves on the data's grid only, so it takes no at=. "
            "Use .mean.interp(t=...), or GPAnova or GMRFAnova."
        )
