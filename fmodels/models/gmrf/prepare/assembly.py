"""Turn validated readings into the arrays of a problem, and choose its solver."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.data import Curves, Observations
from fmodels.data.errors import InputError, check_type
from fmodels.data.grids import is_even
from fmodels.models.gmrf.kernels.engine import Problem
from fmodels.models.gmrf.kernels.families import FAMILIES, Family, Nuisance
from fmodels.models.gmrf.kernels.hyper import Hyper, Priors
from fmodels.models.gmrf.kernels.laplace import Cells, Entries, Noise, SparseProblem
from fmodels.models.gmrf.kernels.solvers import Solver
from fmodels.models.gmrf.kernels.spectral import MAX_EFFECTS, SpectralProblem
from fmodels.models.gmrf.prepare.dispersion import Varying
from fmodels.models.gmrf.prepare.layout import Layout, lay_out, typical_mean
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.ordering import choose_solver
from fmodels.models.gmrf.prepare.readings import Readings, gather
from fmodels.models.gmrf.prepare.space import MAX_DENSE, Space


class Pooled(NamedTuple):
    """Readings grouped into cells, each of one design row (`pattern`) and one `place`."""

    loadings: list[sparse.csr_array]
    pattern: np.ndarray
    place: np.ndarray
    cell: np.ndarray  # of each reading


class Setup(NamedTuple):
    """A model on one data set. log p(y, theta) is the problem's value plus `constant`."""

    readings: Readings
    layout: Layout
    pooled: Pooled
    hypers: list[Hyper]
    problem: Problem
    constant: float
    varying: Varying | None = None

    def matrix(self) -> sparse.csr_array:
        """A, with a row for each cell."""
        return _cell_matrix(self.layout, self.readings, self.pooled)

    def nuisance(self, family: Family, thetas: np.ndarray, readings: Readings) -> Nuisance:
        """At the median of some `thetas`, in the data's units, for these readings."""
        own = np.median(thetas, axis=0)[self.problem.priors.starts[-1] :]
        log_sd = own[0] if family.dispersion else 0.0
        if self.varying is not None:
            columns = self.varying.at_readings(readings)
            log_sd = log_sd + columns @ own[1 : 1 + columns.shape[1]]
        phi = np.minimum(np.exp(-2 * log_sd), 1e10) / self.layout.scale**2
        return Nuisance(phi, own[-1] if family.inflated else np.zeros(()))


def set_up(model: Options, data: Curves | Observations, solver: str, dtype: str) -> Setup:
    """Validate the data, and make the latent Gaussian model of them."""
    check_type("data", data, Curves, Observations)
    if model.errors == "ar1" and not (isinstance(data, Curves) and len(data.axes) == 1):
        raise InputError("errors='ar1' needs Curves on a line. See Curves.from_long.")
    readings = gather(data, model)
    return _assemble(model, readings, lay_out(model, data, readings), solver, dtype)


def _assemble(model: Options, readings: Readings, layout: Layout, solver: str, dtype: str) -> Setup:
    pooled, family, y = pool(readings, layout), FAMILIES[model.family], readings.y
    noise_sd = 0.3
    if model.family == "gaussian":
        y = (y - layout.centre) / layout.scale
        noise_sd = _sd_within(y, pooled.cell)
    mean = typical_mean(readings.y, readings.size, model.family)
    information = len(y) * family.information(mean, readings.size.mean())
    information /= noise_sd**2 if family.dispersion else 1
    hypers = [hyper for block in layout.blocks for hyper in block.hypers(layout.scale)]
    varying = None if model.dispersion is None else Varying.of(model.dispersion, readings)
    if family.dispersion:
        kind, unit = ("sd", layout.scale) if model.family == "gaussian" else ("precision", 1.0)
        hypers.append(Hyper(family.dispersion, kind, 1.0, np.log(noise_sd), unit))
        hypers += varying.hypers(family.dispersion) if varying else []
    if family.inflated:
        hypers.append(Hyper("zero probability", "correlation", 1.0, -2.0, 0.0))
    if model.errors == "ar1":
        lowest = -1.0 if is_even(readings.region.places[:, 0]) else 0.0
        hypers.append(Hyper("correlation", "correlation", 1.0, 0.5, lowest))
    spectral = solver in ("auto", "spectral") and _diagonalises(model, readings, layout, pooled)
    if solver == "spectral" and not spectral:
        raise InputError(
            "solver='spectral' needs complete Gaussian curves, no AR(1) errors, an intrinsic prior "
            f"and at most {MAX_EFFECTS} independent functional effects. Use solver='auto'."
        )
    dimension = 0 if getattr(model.lead, "sphere", False) else readings.region.places.shape[1]
    batches = [block.precision(dimension, information, spectral) for block in layout.blocks]
    medians, kinds = np.array([h.median for h in hypers]), tuple(h.kind for h in hypers)
    priors = Priors(tuple(batches), medians, kinds)
    constant = family.constant(y, readings.size).sum() - len(y) * np.log(layout.scale)
    if spectral:
        return Setup(
            readings, layout, pooled, hypers, _spectral(priors, layout, pooled, y), constant
        )

    a = _cell_matrix(layout, readings, pooled)
    terms = _prior_terms(layout)
    noise = cells = None
    if model.family == "gaussian" and varying is None:
        limit = hypers[-1].unit if model.errors == "ar1" else None
        noise, grams = _gaussian_terms(a, pooled.cell, y, readings, limit)
        terms += grams
    pattern = sparse.coo_array(sum(map(abs, terms), start=abs(a).T @ abs(a)))
    chosen = choose_solver(pattern, layout, readings.region.places, solver)
    if noise is None:
        offset, dtype = (0.0, "float64") if model.family == "gaussian" else (layout.centre, dtype)
        columns, standard = varying and varying.at_readings(readings), readings._replace(y=y)
        cells = _cells(a, pooled.cell, standard, family, columns, chosen, offset, dtype)
    diagonal = chosen.slots(*[np.arange(a.shape[1])] * 2)
    name = "binomial" if model.family == "bernoulli" else model.family
    problem = SparseProblem(priors, chosen, _entries(terms, chosen), diagonal, noise, cells, name)
    constant += sum(block.log_volume for block in layout.blocks) / 2
    return Setup(readings, layout, pooled, hypers, problem, constant, varying)


def pool(readings: Readings, layout: Layout) -> Pooled:
    table, n_places = readings.table, len(readings.region.places)
    patterns = np.zeros(len(table), int)
    if layout.variables:
        patterns = table.groupby(layout.variables, sort=False, observed=True).ngroup().to_numpy()
    firsts = np.unique(patterns, return_index=True)[1]
    keys, cell = np.unique(patterns[readings.row] * n_places + readings.place, return_inverse=True)
    return Pooled(layout.loadings(table, firsts), keys // n_places, keys % n_places, cell)


def _cell_matrix(layout: Layout, readings: Readings, pooled: Pooled) -> sparse.csr_array:
    places = readings.region.places
    return layout.matrix(
        pooled.loadings, pooled.pattern, lambda space: space.interpolate(places)[pooled.place]
    )


def _sd_within(y: np.ndarray, cell: np.ndarray) -> float:
    """A first guess at the noise, from replicates if there are any."""
    counts = np.bincount(cell)
    if (spare := len(y) - len(counts)) < 10:
        return 0.3
    residuals = y - (np.bincount(cell, y) / counts)[cell]
    return max(np.sqrt(residuals @ residuals / spare), 0.01)


def _diagonalises(model: Options, readings: Readings, layout: Layout, pooled: Pooled) -> bool:
    space, size = layout.space, len(layout.space)
    plain = all(
        b.role == "function" and b.kind == "intrinsic" and b.coupling is None and b.space is space
        for b in layout.blocks
    )
    white = model.family == "gaussian" and model.errors != "ar1" and model.dispersion is None
    if not (plain and white and isinstance(space, Space)):
        return False
    if size > MAX_DENSE or np.ptp(space.mass) or layout.starts[-1] > MAX_EFFECTS * size:
        return False
    reader = layout.space.interpolate(readings.region.places)
    on_nodes = reader.shape[0] == size and np.array_equal(reader.indices, np.arange(size))
    if not on_nodes or len(pooled.place) != len(np.unique(pooled.pattern)) * size:
        return False
    return not np.ptp(np.bincount(pooled.cell).reshape(-1, size), axis=1).any()


def _spectral(priors: Priors, layout: Layout, pooled: Pooled, y: np.ndarray) -> SpectralProblem:
    space = layout.space
    assert isinstance(space, Space)
    x = np.hstack([part.toarray() for part in pooled.loadings])[pooled.pattern[:: len(space)]]
    counts = np.bincount(pooled.cell)[:: len(space)]
    vectors, mass = space.eigen[1], space.mass
    xy = x.T @ np.bincount(pooled.cell, y).reshape(len(x), -1) @ vectors
    owners = tuple(index for index, block in enumerate(layout.blocks) for _ in block.labels)
    return SpectralProblem(priors, vectors, mass, x.T * counts @ x, xy, y @ y, 1.0 * len(y), owners)


def _prior_terms(layout: Layout) -> list[sparse.coo_array]:
    shape = (layout.starts[-1],) * 2
    return [
        sparse.coo_array((own.data, (own.row + start, own.col + start)), shape)
        for block, start in zip(layout.blocks, layout.starts, strict=False)
        for own in block.matrices()
    ]


def lags_between(readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    """The readings that follow another on the same curve, and by how many typical steps."""
    grid = readings.region.places[:, 0]
    steps = np.arange(len(grid)) if is_even(grid) else grid / np.median(np.diff(grid))
    later = np.flatnonzero(np.diff(readings.row) == 0) + 1
    lags = steps[readings.place[later]] - steps[readings.place[later - 1]]
    # Two digits of a lag's logarithm keep the number of distinct terms small.
    return later, 1.0 * lags if is_even(grid) else np.exp(np.log(lags).round(2))


def _gaussian_terms(
    a: sparse.csr_array, cell: np.ndarray, y: np.ndarray, readings: Readings, lowest: float | None
) -> tuple[Noise, list[sparse.coo_array]]:
    """Sum (a_i x - y_i) (a_j x - y_j) over each set of pairs (i, j) that shares a coefficient."""
    later, lags = (np.zeros(0, int), np.zeros(0)) if lowest is None else lags_between(readings)
    distinct, kind, counts = np.unique(lags, return_inverse=True, return_counts=True)
    first = np.delete(np.arange(len(y)), later)
    pairs = [(first, first)]
    for index in range(len(distinct)):
        now = later[kind == index]
        pairs += [(now, now), (np.r_[now, now - 1], np.r_[now - 1, now]), (now - 1, now - 1)]
    n = a.shape[0]
    grams = [
        a.T @ sparse.csr_array((np.ones(len(i)), (cell[i], cell[j])), (n, n)) @ a for i, j in pairs
    ]
    linear = np.array([np.bincount(cell[i], y[j], n) @ a for i, j in pairs])
    squares = np.array([y[i] @ y[j] for i, j in pairs])
    return Noise(linear, squares, 1.0 * len(first), distinct, 1.0 * counts, lowest or 0.0), grams


def _entries(terms: list[sparse.coo_array], solver: Solver) -> Entries:
    lower = [sparse.tril(term, format="coo") for term in terms]
    row, column, value = (
        np.concatenate([getattr(part, name) for part in lower]) for name in ("row", "col", "data")
    )
    term = np.repeat(np.arange(len(lower), dtype=np.int32), [part.nnz for part in lower])
    return Entries(row, column, solver.slots(row, column), term, value)


def _cells(
    a: sparse.csr_array,
    cell: np.ndarray,
    readings: Readings,
    family: Family,
    columns: np.ndarray | None,
    solver: Solver,
    offset: float,
    dtype: str,
) -> Cells:
    """`columns` are those of a dispersion that varies, for each reading."""
    apart = [] if family.additive else [readings.y, readings.size]
    apart += [] if columns is None else list(columns.T)
    varying = None
    if apart:
        keys, cell = np.unique([cell, *apart], axis=1, return_inverse=True)
        a, cell = a[keys[0].astype(int)], cell.ravel()
        varying = None if columns is None else keys[-columns.shape[1] :].T
    statistics = family.statistics(readings.y, readings.size)
    sums = np.array([np.bincount(cell, values) for values in statistics], dtype)
    # Short rows are padded with weight 0 on their own first column, which adds no new pair to H.
    lengths = np.diff(a.indptr)
    rank = np.arange(lengths.max())[:, None]
    index = np.minimum(a.indptr[:-1] + rank * (rank < lengths), a.nnz - 1)
    nodes, weights = a.indices[index], a.data[index] * (rank < lengths)
    pairs = zip(*np.tril_indices(len(rank)), strict=True)
    slots = np.array([solver.slots(nodes[i], nodes[j]) for i, j in pairs])
    return Cells(nodes, weights, slots, offset, sums, varying)
