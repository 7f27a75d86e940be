"""Refuse design columns that no model could use."""

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, listing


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


def check_finite(matrix: np.ndarray, names: list[str], table: pd.DataFrame) -> None:
    for name, values in zip(names, matrix.T, strict=True):
        if not np.isfinite(values).all():
            rows = listing(table.index[~np.isfinite(values)])
            raise InputError(f"The term {name!r} is not finite in rows {rows}.")
