"""Find the curves' missing values, and give them a first guess."""

import numpy as np

from fmodels.data import InputError
from fmodels.models.dirichlet.kernels.gaps import Gaps

_MAX_ENTRIES = 1e8


def find_gaps(values: np.ndarray) -> Gaps | None:
    missing = np.isnan(values)
    rows = np.flatnonzero(missing.any(axis=1))
    if not len(rows):
        return None
    points = np.argsort(~missing[rows], axis=1, kind="stable")[:, : missing.sum(axis=1).max()]
    if points.size * values.shape[1] > _MAX_ENTRIES:
        raise InputError(
            f"{len(rows)} curves with up to {points.shape[1]} missing points each are too many to "
            "sample. Drop the emptiest curves, thin the grid, or use NestedHDPAnova."
        )
    return Gaps(rows, points, np.take_along_axis(missing[rows], points, axis=1))


def interpolated(values: np.ndarray) -> np.ndarray:
    """Rough values for the gaps, from which to start: the mean curve plus a linear deviation."""

    def fill(row: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(~np.isnan(row))
        return np.interp(np.arange(len(row)), seen, row[seen]) if len(seen) else np.zeros(len(row))

    if not np.isnan(values).any():
        return values
    mean = fill(np.ma.masked_invalid(values).mean(axis=0).filled(np.nan))
    return mean + np.array([fill(row) for row in values - mean])
