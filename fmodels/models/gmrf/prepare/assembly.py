"""Turn validated readings into the arrays of a problem, and choose its solver."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.data import Curves, Observations
from fmodels.data.errors import InputError, check_type
from fmodels.data.grids import is_even
from fmodels.models.gmrf.kernels.engine import Problem
from fmodels.models.gmrf.kernels.families import FAMILIES
from fmodels.models.gmrf.kernels.hyper import Batch, Hyper, Priors
from fmodels.models.gmrf.kernels.laplace import Cells, Entries, Noise, SparseProblem
from fmodels.models.gmrf.kernels.solvers import Banded, Dense, Solver
from fmodels.models.gmrf.kernels.spectral import MAX_EFFECTS, SpectralProblem
from fmodels.models.gmrf.prepare.layout import Block, Layout, lay_out, typical_mean
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.priors import Matern, Prior
from fmodels.models.gmrf.prepare.readings import Readings, gather
from fmodels.models.gmrf.prepare.space import MAX_DENSE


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

    def matrix(self) -> sparse.csr_array:
        """A, with a row for each cell."""
        return _cell_matrix(self.layout, self.readings, self.pooled)


def set_up(model: Options, data: Curves | Observations, solver: str, dtype: str) -> Setup:
    """Validate the data, and make the latent Gaussian model of them."""
    check_type("data", data, Curves, Observations)
    if model.errors == "ar1" and not (isinstance(data, Curves) and len(data.axes) == 1):
        raise InputError("errors='ar1' needs Curves on a line. See Curves.from_long.")
    readings = gather(data, model.prior, model.family, model.trials or model.exposure)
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
    hypers = [hyper for block in layout.blocks for hyper in _hypers(block, model.prior, layout)]
    if family.dispersion:
        kind, unit = ("sd", layout.scale) if model.family == "gaussian" else ("precision", 1.0)
        hypers.append(Hyper(family.dispersion, kind, 1.0, np.log(noise_sd), unit))
    if model.errors == "ar1":
        lowest = -1.0 if is_even(readings.region.places[:, 0]) else 0.0
        hypers.append(Hyper("correlation", "correlation", 1.0, 0.5, lowest))
    spectral = solver in ("auto", "spectral") and _diagonalises(model, readings, layout, pooled)
    if solver == "spectral" and not spectral:
        raise InputError(
            "solver='spectral' needs complete Gaussian curves, no AR(1) errors, an intrinsic prior "
            f"and at most {MAX_EFFECTS} independent functional effects. Use solver='auto'."
        )
    dimension = 0 if getattr(model.prior, "sphere", False) else readings.region.places.shape[1]
    batches = [_batch(b, model.prior, dimension, information, spectral) for b in layout.blocks]
    medians, kinds = np.array([h.median for h in hypers]), tuple(h.kind for h in hypers)
    priors = Priors(tuple(batches), medians, kinds)
    constant = family.constant(y, readings.size).sum() - len(y) * np.log(layout.scale)
    if spectral:
        return Setup(
            readings, layout, pooled, hypers, _spectral(priors, layout, pooled, y), constant
        )

    a = _cell_matrix(layout, readings, pooled)
    terms = _prior_terms(layout, batches)
    noise = cells = None
    if model.family == "gaussian":
        limit = hypers[-1].unit if model.errors == "ar1" else None
        noise, grams = _gaussian_terms(a, pooled.cell, y, readings, limit)
        terms += grams
    pattern = sparse.coo_array(sum(map(abs, terms), start=abs(a).T @ abs(a)))
    chosen = _choose_solver(pattern, layout, solver)
    if noise is None:
        cells = _cells(a, pooled.cell, readings, model.family, chosen, layout.centre, dtype)
    diagonal = chosen.slots(*[np.arange(a.shape[1])] * 2)
    name = "binomial" if model.family == "bernoulli" else model.family
    problem = SparseProblem(priors, chosen, _entries(terms, chosen), diagonal, noise, cells, name)
    return Setup(readings, layout, pooled, hypers, problem, constant + _log_volume(layout))


def pool(readings: Readings, layout: Layout) -> Pooled:
    table, n_places = readings.table, len(readings.region.places)
    patterns = np.zeros(len(table), int)
    if layout.variables:
        patterns = table.groupby(layout.variables, sort=False, observed=True).ngroup().to_numpy()
    firsts = np.unique(patterns, return_index=True)[1]
    keys, cell = np.unique(patterns[readings.row] * n_places + readings.place, return_inverse=True)
    return Pooled(layout.loadings(table, firsts), keys // n_places, keys % n_places, cell)


def _cell_matrix(layout: Layout, readings: Readings, pooled: Pooled) -> sparse.csr_array:
    reader = layout.space.interpolate(readings.region.places)
    return layout.matrix(pooled.loadings, pooled.pattern, reader[pooled.place])


def _sd_within(y: np.ndarray, cell: np.ndarray) -> float:
    """A first guess at the noise, from replicates if there are any."""
    counts = np.bincount(cell)
    if (spare := len(y) - len(counts)) < 10:
        return 0.3
    residuals = y - (np.bincount(cell, y) / counts)[cell]
    return max(np.sqrt(residuals @ residuals / spare), 0.01)


def _hypers(block: Block, prior: Prior, layout: Layout) -> list[Hyper]:
    median = prior.sd if block.role == "function" else 1.0
    sd = Hyper(f"sd({block.name})", "sd", median, np.log(median / 2), layout.scale * block.gain)
    if block.kind == "proper":
        return [sd, sd._replace(name=f"level sd({block.name})")]
    if block.kind == "matern" and isinstance(prior, Matern):
        reach = (prior.range or (60 if prior.sphere else block.space.unit / 2)) / block.space.unit
        return [sd, Hyper(f"range({block.name})", "range", reach, np.log(reach), block.space.unit)]
    return [] if block.kind == "vague" else [sd]


def _batch(block: Block, prior: Prior, dimension: int, information: float, spectral: bool) -> Batch:
    space = block.space
    degree = {"vague": 0, "exchangeable": 0, "matern": getattr(prior, "alpha", 2)}.get(
        block.kind, 1
    )
    values, counts = (space.eigen[0], np.ones(len(space))) if spectral else space.spectrum
    floor = 1e-13 * space.largest**degree * space.mass.min() * block.size / information
    return Batch(values, counts, float(len(block.labels)), floor, block.kind, degree, dimension)


def _diagonalises(model: Options, readings: Readings, layout: Layout, pooled: Pooled) -> bool:
    blocks, size = layout.blocks, len(layout.space)
    plain = all(
        b.role == "function" and b.kind == "intrinsic" and b.coupling is None for b in blocks
    )
    if not (plain and model.family == "gaussian" and model.errors != "ar1"):
        return False
    if size > MAX_DENSE or np.ptp(layout.space.mass) or layout.starts[-1] > MAX_EFFECTS * size:
        return False
    reader = layout.space.interpolate(readings.region.places)
    on_nodes = reader.shape[0] == size and np.array_equal(reader.indices, np.arange(size))
    if not on_nodes or len(pooled.place) != len(np.unique(pooled.pattern)) * size:
        return False
    return not np.ptp(np.bincount(pooled.cell).reshape(-1, size), axis=1).any()


def _spectral(priors: Priors, layout: Layout, pooled: Pooled, y: np.ndarray) -> SpectralProblem:
    space = layout.space
    x = np.hstack([part.toarray() for part in pooled.loadings])[pooled.pattern[:: len(space)]]
    counts = np.bincount(pooled.cell)[:: len(space)]
    vectors, mass = space.eigen[1], space.mass
    xy = x.T @ np.bincount(pooled.cell, y).reshape(len(x), -1) @ vectors
    owners = tuple(index for index, block in enumerate(layout.blocks) for _ in block.labels)
    return SpectralProblem(priors, vectors, mass, x.T * counts @ x, xy, y @ y, 1.0 * len(y), owners)


def _prior_terms(layout: Layout, batches: list[Batch]) -> list[sparse.coo_array]:
    terms, shape = [], (layout.starts[-1],) * 2
    for block, batch, start in zip(layout.blocks, batches, layout.starts, strict=False):
        coupling = sparse.eye_array(len(block.labels)) if block.coupling is None else block.coupling
        for power in block.space.powers(batch.degree):
            own = sparse.kron(coupling, power, format="coo")
            terms.append(sparse.coo_array((own.data, (own.row + start, own.col + start)), shape))
    return terms


def _log_volume(layout: Layout) -> float:
    """The part of log det Q / 2 that does not depend on the hyperparameters."""
    total = 0.0
    for block in layout.blocks:
        total += len(block.labels) * np.log(block.space.mass).sum()
        if block.coupling is not None:
            total += len(block.space) * np.linalg.slogdet(block.coupling)[1]
    return total / 2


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


def _choose_solver(pattern: sparse.coo_array, layout: Layout, name: str) -> Solver:
    """The cheapest way to order x: node by node, or one random term's curves one by one."""
    if name == "dense":
        return Dense(pattern.shape[0])
    nodes = [
        (block, start + np.arange(block.size).reshape(len(block.labels), -1)[:, block.space.order])
        for block, start in zip(layout.blocks, layout.starts, strict=False)
    ]
    bands = [np.vstack([index for block, index in nodes if block.role == "function"]).T.ravel()]
    bands += [index.ravel() for block, index in nodes if block.is_random]
    options: list[Solver] = [Banded.around(pattern, band) for band in bands]
    if name == "auto":
        options.append(Dense(pattern.shape[0]))
    return min(options, key=lambda solver: solver.flops)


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
    family: str,
    solver: Solver,
    offset: float,
    dtype: str,
) -> Cells:
    if not FAMILIES[family].additive:
        keys, cell = np.unique([cell, readings.y, readings.size], axis=1, return_inverse=True)
        a, cell = a[keys[0].astype(int)], cell.ravel()
    statistics = FAMILIES[family].statistics(readings.y, readings.size)
    sums = np.array([np.bincount(cell, values) for values in statistics], dtype)
    # Short rows are padded with weight 0 on their own first column, which adds no new pair to H.
    lengths = np.diff(a.indptr)
    rank = np.arange(lengths.max())[:, None]
    index = np.minimum(a.indptr[:-1] + rank * (rank < lengths), a.nnz - 1)
    columns, weights = a.indices[index], a.data[index] * (rank < lengths)
    pairs = zip(*np.tril_indices(len(rank)), strict=True)
    slots = np.array([solver.slots(columns[i], columns[j]) for i, j in pairs])
    return Cells(columns, weights, slots, offset, sums)
