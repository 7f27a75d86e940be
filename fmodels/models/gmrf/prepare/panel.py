"""Arrange the readings as replicate curves: a regression at each station, on independent units."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fmodels.likelihood.learned import LEAST_DOF
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.blocks import Block
from fmodels.models.gmrf.prepare.layout import Layout
from fmodels.models.gmrf.prepare.priors import Prior
from fmodels.models.gmrf.prepare.space import Space
from fmodels.models.gmrf.prepare.stations import Stations, binned, stations_at

_MANY = 10  # levels, from which a grouping's own spread is worth its few degrees of freedom
_LARGEST = 100_000_000  # rows times bins


class Panel(NamedTuple):
    """A row is a curve or, among `Observations`, the readings that share their covariates.

    Attributes:
        row, bin: Of each reading.
        loadings: Each block's, for the rows.
        flat: By block, the directions in which a constant or a smooth is estimated anew.
        x: The regression's design: the functional terms and then those directions, times `mixing`,
            which makes an overall mean and differences of them.
        unit: Each row's independent unit: a curve or a subject.
        inner, outer: The random blocks whose levels are the units, and those that span units.
    """

    row: np.ndarray
    bin: np.ndarray
    n_bins: int
    stations: Stations
    loadings: list[sparse.csr_array]
    flat: dict[int, np.ndarray]
    x: np.ndarray
    mixing: np.ndarray
    unit: np.ndarray
    inner: list[int]
    outer: list[int]

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """(rows, stations): the sums of a value for each reading."""
        size = len(self.x) * self.n_bins
        sums = np.bincount(self.row * self.n_bins + self.bin, values, size)
        return sums.reshape(len(self.x), -1)[:, self.stations.bins]


def arrange(setup: Setup, prior: Prior, curves: bool) -> Panel | None:
    """None if the data have too few replicates. `curves` says whether the table's rows are."""
    readings, layout, pooled = setup.readings, setup.layout, setup.pooled
    keys = readings.row if curves else pooled.pattern[pooled.cell]
    _, firsts, row = np.unique(keys, return_index=True, return_inverse=True)
    table_rows = readings.row[firsts]
    groupings = {
        index: np.unique(codes[table_rows], return_inverse=True)[1]
        for index, block in enumerate(layout.blocks)
        if isinstance(block.source, int)
        for codes in [layout.designs[block.role].random[block.source].codes]
    }
    if not (curves or groupings):
        return None
    loadings, unit = layout.loadings(readings.table, table_rows), np.arange(len(firsts))
    coarsest = sorted(groupings.values(), key=np.max)
    if many := [codes for codes in coarsest if codes.max() + 1 >= _MANY]:
        unit = many[0]
    elif not curves:
        unit = coarsest[-1]
    outer = [index for index, codes in groupings.items() if not _nested(codes, unit)]
    inner = [i for i, codes in groupings.items() if i not in outer and _nested(unit, codes)]

    n_units, functional = unit.max() + 1, columns(layout, loadings, {})
    bins, places = binned(readings, min(n_units, 30 * functional.shape[1]))
    if n_units <= LEAST_DOF or len(unit) * len(places) > _LARGEST:
        return None
    seen = np.zeros((len(places), len(unit)), bool)
    seen[bins, row] = True
    wanted = {
        index: _directions(block, n_units)
        for index, block in enumerate(layout.blocks)
        if block.role != "function" and not block.is_random
    }
    for flat in (wanted, {i: d for i, d in wanted.items() if d.size == 1}, {}):
        x = columns(layout, loadings, flat)
        mixing = _mean_and_differences(x, functional.shape[1])
        usable = _usable(x @ mixing, seen, unit)
        if usable.sum() > 1 and usable[bins].mean() >= 0.5 and len(x) - x.shape[1] >= LEAST_DOF:
            stations = stations_at(places, usable, prior, readings.region)
            design = loadings, flat, x @ mixing, mixing
            return Panel(row, bins, len(places), stations, *design, unit, inner, outer)
    return None


def columns(
    layout: Layout, loadings: list[sparse.csr_array], flat: dict[int, np.ndarray]
) -> np.ndarray:
    """The regression's design for any loadings, before its mixing."""
    parts = [part.toarray() for part in loadings[: len(layout.designs["function"].batches)]]
    return np.hstack(parts + [loadings[index] @ basis for index, basis in flat.items()])


def _nested(fine: np.ndarray, coarse: np.ndarray) -> bool:
    return len(np.unique(fine * (coarse.max() + 1) + coarse)) == fine.max() + 1


def _directions(block: Block, n_units: int) -> np.ndarray:
    """For a smooth, as many of its prior's smoothest shapes as the units can bear."""
    if block.role == "constant":
        return np.ones((1, 1))
    assert isinstance(block.space, Space)
    count = min(max(n_units // (5 * len(block.labels)), 2), 15, len(block.space) - 1)
    return linalg.block_diag(*[block.space.eigen[1][:, :count]] * len(block.labels))


def _mean_and_differences(x: np.ndarray, functional: int) -> np.ndarray:
    """The matrix that makes the first possible column all ones, and centres the others."""
    shares, mixing = np.zeros(x.shape[1]), np.eye(x.shape[1])
    shares[:functional] = np.linalg.lstsq(x[:, :functional], np.ones(len(x)))[0]
    if np.allclose(x @ shares, 1):
        shares *= np.abs(shares) * np.abs(x).max(axis=0) > 1e-8
        mixing -= np.outer(shares, x.mean(axis=0))
        mixing[:, np.flatnonzero(shares)[0]] = shares
    return mixing


def _usable(x: np.ndarray, seen: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The bins at which the regression can be solved, with something left over."""
    packed = np.packbits(seen, axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    solvable = [
        rows.sum() >= x.shape[1] + 2
        and len(np.unique(unit[rows])) >= LEAST_DOF
        and np.linalg.eigvalsh(x[rows].T @ x[rows])[0] > 1e-10
        for rows in seen[firsts]
    ]
    return np.array(solvable)[kinds]
