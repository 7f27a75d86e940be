"""Line up the points of new curves with those of the training curves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import Curves, InputError
from fmodels.data.errors import listing


def headers(X: object, curves: Curves) -> list[object]:
    """Those of a table's columns that are points of the curves."""
    return [name for name in getattr(X, "columns", ()) if name not in curves.covariates]


def feature_names(X: object, curves: Curves) -> list[str] | None:
    """As scikit-learn has them: only if every header is text."""
    names = headers(X, curves)
    return list(map(str, names)) if names and all(isinstance(n, str) for n in names) else None


def sorting(X: object, curves: Curves) -> np.ndarray | None:
    """Where in X each point of `curves` was, if X's own grid had to be sorted."""
    places = np.arange(curves.values[0].size)
    if isinstance(X, xr.DataArray):
        probe = X[:1].copy(data=places.reshape(X[:1].shape))
    elif len(names := headers(X, curves)) == len(places):
        probe = pd.DataFrame([1.0 * places], columns=names)
    else:
        return None
    order = Curves(probe).values.ravel().astype(int)
    return None if np.array_equal(order, places) else order


def aligned(X: object, curves: Curves, trained: Curves, order: np.ndarray | None) -> Curves:
    """Where only one side has a grid, points meet by their places in X, before any sorting.

    `order` is the `sorting` of the training X.
    """
    check_grid(curves, trained)
    unlabelled = not isinstance(X, Curves | xr.DataArray) and not hasattr(X, "columns")
    if _has_grid(curves) == _has_grid(trained) and not unlabelled:
        return curves
    values = curves.values.reshape(len(curves), -1)
    if (own := sorting(X, curves)) is not None:
        values = values[:, np.argsort(own)]
    if order is not None and not _has_grid(curves):
        values = values[:, order]
    return replace(curves, values=values.reshape(curves.values.shape), grid=trained.grid)


def check_grid(curves: Curves, trained: Curves) -> None:
    """Refuse another grid. Where either has no grid of its own, only the shapes must agree."""
    found, wanted = curves.values.shape[1:], trained.values.shape[1:]
    if found != wanted:
        has, needs = (" x ".join(map(str, shape)) for shape in (found, wanted))
        raise InputError(
            f"X has {has} features, but FMMClassifier is expecting {needs} features as input. "
            "New curves need the training grid's length: interpolate them to that grid."
        )
    for new, old in zip(curves.axes, trained.axes, strict=True):
        if any(np.array_equal(axis, np.arange(len(axis))) for axis in (new, old)):
            continue
        if (new.dtype.kind == "M") != (old.dtype.kind == "M") or (
            len(old) > 1 and (np.abs(new - old) > np.diff(old).min() / 100).any()
        ):
            raise InputError(
                f"The curves are on another grid ({new[0]} to {new[-1]}) than in training "
                f"({old[0]} to {old[-1]}). Interpolate them to the training grid."
            )


def point_names(X: object, curves: Curves) -> list[str]:
    """A table's headers, where they are names and so give no grid that could be checked."""
    return [] if _has_grid(curves) else feature_names(X, curves) or []


def check_point_names(found: list[str], trained: list[str]) -> None:
    if moved := [new for new, old in zip(found, trained, strict=False) if new != old]:
        raise InputError(
            f"The columns {listing(moved)} of X are new, or in another order than in training."
        )


def _has_grid(curves: Curves) -> bool:
    return not all(np.array_equal(axis, np.arange(len(axis))) for axis in curves.axes)
