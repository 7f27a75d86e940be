"""Validate curves or readings, and lay them out by group and point, free of their units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import Curves, InputError, Observations, limits
from fmodels.data.errors import listing
from fmodels.data.grids import as_axis, positions
from fmodels.data.levels import lookalikes
from fmodels.data.tables import factor
from fmodels.models.dirichlet.prepare.scale_prior import USUAL, Belief

Bins: TypeAlias = int | Sequence[float] | np.ndarray | None

MAX_POINTS = 2500
MAX_LEVELS = 200
_UNBINNED, _DEFAULT_BINS = 60, 25


@dataclass(frozen=True)
class Groups:
    """The groups of a one-way or two-way layout.

    Attributes:
        codes: The group of each curve or reading.
        names: The groups that occur. A two-way cell is "a:b".
        terms: Weights over the groups: for each group, and for each margin of a two-way layout.
        notes: On levels that are spelt nearly alike.
    """

    codes: np.ndarray
    names: list[str]
    terms: dict[str, np.ndarray]
    notes: list[str]

    @classmethod
    def of(cls, table: pd.DataFrame, columns: tuple[str, ...]) -> "Groups":
        codes, names = factor(table, *columns)
        subject, remedy = f"Grouping by {listing(columns)}", "If it is an id, see FMM and (1 | id)."
        limits.check_size(subject, len(names), limits.GROUPS, remedy)
        limits.check_size(subject, len(names) * len(codes), limits.DESIGN, remedy)
        if len(set(names)) < len(names):
            raise InputError(f"Two groups of {listing(columns)} have the same name. Rename one.")
        terms = dict(zip(names, np.eye(len(names)), strict=True))
        for name in columns if len(columns) > 1 else ():
            margin, levels = factor(table, name)
            for code, level in enumerate(levels):
                cells = np.isin(np.arange(len(names)), codes[margin == code])
                terms[f"{name}[{level}]"] = cells / cells.sum()
        notes = [note for name in columns for note in lookalikes(name, factor(table, name)[1])]
        return cls(codes, names, terms, notes)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)


@dataclass(frozen=True)
class Layout:
    """Data as the samplers see them.

    Attributes:
        values: (data - origin) / unit: curves (n, T), or readings (N,).
        rows: The row label of each curve or reading.
        unit: The root mean square deviation from the pointwise mean.
        level: For readings, the point at which each was taken.
        profile: For readings, a code for the profile of each, if that is known.
    """

    values: np.ndarray
    rows: pd.Index
    groups: Groups
    domain: xr.DataArray
    origin: float
    unit: float
    notes: list[str]
    level: np.ndarray | None = None
    profile: np.ndarray | None = None
    belief: Belief = USUAL

    @property
    def points(self) -> np.ndarray:
        return coordinates(self.domain)

    def levels_of(self, data: Observations) -> np.ndarray:
        """The level of every reading. A missing one takes the nearest."""
        x, places = positions(as_axis(data.table[data.at[0]], data.at[0])), self.points[:, 0]
        level = np.searchsorted((places[1:] + places[:-1]) / 2, x)
        level[~np.isnan(data.values)] = np.asarray(self.level)
        return level


def coordinates(domain: xr.DataArray) -> np.ndarray:
    """A row of coordinates for each point of a domain."""
    axes = [positions(domain[dim].to_numpy()) for dim in domain.dims]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(domain.size, -1)


def lay_out_curves(curves: object, columns: tuple[str, ...]) -> Layout:
    if not isinstance(curves, Curves):
        raise InputError(
            f"This model takes Curves, not {type(curves).__name__}. "
            "For Observations, use NestedHDPAnova."
        )
    curves.check_flat("This model")
    values = curves.values.reshape(len(curves), -1)
    if len(values) < 2 or not 2 <= values.shape[1] <= MAX_POINTS:
        raise InputError(
            f"This model needs at least 2 curves of 2 to {MAX_POINTS} points, not {len(values)} of "
            f"{values.shape[1]}. For longer curves, thin the grid or use FMM."
        )
    groups, seen = Groups.of(curves.covariates, columns), ~np.isnan(values)
    _check_seen(groups, seen.any(axis=1))
    origin, unit = _units(values[seen], np.nonzero(seen)[1])
    notes = [f"{(~seen).sum()} missing values were sampled with the rest."] * (not seen.all())
    rows = curves.covariates.index
    return Layout((values - origin) / unit, rows, groups, curves.domain, origin, unit, notes)


def lay_out_readings(
    data: object, columns: tuple[str, ...], bins: Bins, profile: str | None
) -> Layout:
    if isinstance(data, Curves):
        raise InputError("NestedHDPAnova takes Observations. For Curves, use HDPAnova.")
    if not isinstance(data, Observations) or len(data.at) != 1:
        raise InputError("NestedHDPAnova takes Observations with one column in at=.")
    seen = ~np.isnan(data.values)
    _check_seen(Groups.of(data.table, columns), seen)
    table, at = data.table[seen], data.at[0]
    level, grid, notes = _levels(as_axis(table[at], at), bins)
    if not 2 <= len(grid) <= MAX_LEVELS:
        raise InputError(
            f"{at!r} must have 2 to {MAX_LEVELS} levels with readings, not {len(grid)}. "
            "See the option bins=."
        )
    notes += [f"{(~seen).sum()} missing readings carry no information."] * (not seen.all())
    origin, unit = _units(data.values[seen], level)
    domain = Curves(np.zeros((1, len(grid))), grid, grid_label=at, value_label=data.value).domain
    values, groups = (data.values[seen] - origin) / unit, Groups.of(table, columns)
    profiles = None if profile is None else factor(table, profile)[0]
    return Layout(values, table.index, groups, domain, origin, unit, notes, level, profiles)


def _check_seen(groups: Groups, seen: np.ndarray) -> None:
    if empty := [name for u, name in enumerate(groups.names) if not seen[groups.codes == u].any()]:
        raise InputError(f"Every value is missing in the groups {listing(empty)}. Drop them.")


def _units(values: np.ndarray, point: np.ndarray) -> tuple[float, float]:
    """The overall mean, and the spread about each point's mean, or failing that about the first."""
    if np.ptp(values) == 0:
        raise InputError(f"Every value is {values[0]:g}, so there is nothing to compare.")
    centred = values - values.mean()
    means = np.bincount(point, centred) / np.maximum(np.bincount(point), 1)
    spread = np.std(centred - means[point])
    return float(values.mean()), float(spread if spread > 1e-9 * centred.std() else centred.std())


def _levels(at: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each reading's level, and where the levels are: a bin lies at the mean of its readings."""
    grid, level = np.unique(at, return_inverse=True)
    if bins is None and len(grid) <= _UNBINNED:
        return level, grid, []
    x = positions(at)
    if bins is None:
        edges, how = np.quantile(x, np.linspace(0, 1, _DEFAULT_BINS + 1)), "of about equal counts"
    elif isinstance(bins, int | np.integer):
        edges, how = np.linspace(x.min(), x.max(), bins + 1), "of equal width"
    else:
        edges, how = np.array(bins), "at the given edges"
    if outside := np.sum((x < edges[0]) | (x > edges[-1])):
        raise InputError(f"{outside} readings lie outside the edges in bins=. Widen the edges.")
    level = np.unique(np.digitize(x, edges[1:-1]), return_inverse=True)[1]
    grid = np.bincount(level, x) / np.bincount(level)
    if at.dtype.kind == "M":
        grid = (grid * 86400).round().astype("datetime64[s]")
    return level, grid, [f"The readings were put into {len(grid)} bins {how}."]
