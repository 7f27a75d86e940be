"""The density of new curves, given a fit to others."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from fmodels.bases import Identity, Transform, Wavelet
from fmodels.data import InputError
from fmodels.data.formula import RandomTerm
from fmodels.inference.study import Study, interpolated
from fmodels.likelihood.learned.replicates import independent_rows
from fmodels.likelihood.logdet import neighbour_counts

_WEIGHTS = np.exp(np.arange(-8.0, 12.0, 0.5))  # of the diagonal, in curves
_DENSE_UP_TO = 2500  # points


class Density(NamedTuple):
    """A multivariate t with the scale S (I + axes' diag(excess) axes) S, for S = diag(sd)."""

    sd: np.ndarray
    axes: np.ndarray
    excess: np.ndarray
    dof: float

    @classmethod
    def learned(cls, residuals: np.ndarray, dof: float) -> "Density":
        """Under an inverse-Wishart prior about the diagonal, at its most likely weight."""
        variance = np.square(residuals).sum(axis=0) / dof
        sd = np.sqrt(np.maximum(variance, 1e-10 * variance.mean() + 1e-300))
        _, sizes, axes = np.linalg.svd(independent_rows(residuals / sd, len(residuals)), False)
        size, weights = len(sd), _WEIGHTS[:, None]
        half = (weights + size + 1 - np.arange(size)) / 2
        evidence = (special.gammaln(half + dof / 2) - special.gammaln(half)).sum(axis=1)
        evidence -= (_WEIGHTS + size + 1 + dof) / 2 * np.log1p(sizes**2 / weights).sum(axis=1)
        weight = _WEIGHTS[np.argmax(evidence - dof * size / 2 * np.log(_WEIGHTS))]
        return cls(
            sd * np.sqrt(weight / (weight + dof + 2)), axes, sizes**2 / weight, weight + dof + 2
        )

    @classmethod
    def known(cls, covariance: np.ndarray) -> "Density":
        values, vectors = np.linalg.eigh(covariance)
        least = max(values[0], 1e-10 * values[-1])
        excess = np.maximum(values / least - 1, 0)
        return cls(np.full(len(values), least**0.5), vectors.T, excess, 1e8)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        rows = rows / self.sd
        return rows + rows @ self.axes.T * ((1 + self.excess) ** -0.5 - 1) @ self.axes

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Normal rows with this scale matrix."""
        noise = rng.normal(size=(count, len(self.sd)))
        return (noise + noise @ self.axes.T * (np.sqrt(1 + self.excess) - 1) @ self.axes) * self.sd

    def log_density(self, rows: np.ndarray, unknown: np.ndarray | None = None) -> np.ndarray:
        """Of each row. Any movement along the rows of `unknown` is integrated out."""
        white, size = self.whiten(rows), len(self.sd)
        log_scale = np.log(self.sd).sum() + np.log1p(self.excess).sum() / 2
        if unknown is not None and len(unknown):
            basis, triangle = linalg.qr(self.whiten(unknown).T, mode="economic")
            white, size = white - white @ basis @ basis.T, size - len(unknown)
            log_scale += np.log(np.abs(triangle.diagonal())).sum()
        constant = special.gammaln((self.dof + size) / 2) - special.gammaln(self.dof / 2)
        constant -= size / 2 * np.log(self.dof * np.pi) + log_scale
        return constant - (self.dof + size) / 2 * np.log1p(np.square(white).sum(axis=1) / self.dof)


def basis_for(study: Study) -> Transform:
    """Wavelets by position, whose coefficients are nearly independent on any grid."""
    axes = tuple(np.arange(size) for size in study.data.values.shape[1:])
    return Wavelet().build(np.zeros((1, study.data.values[0].size)), axes)


def gap_directions(transform: Transform, gaps: np.ndarray) -> np.ndarray:
    """How the coefficients move with each missing value of one curve."""
    return (
        transform.forward(1.0 * (np.flatnonzero(gaps)[:, None] == np.arange(len(gaps))))
        if gaps.any()
        else np.empty((0, 0))
    )


def residual_density(study: Study, residuals: np.ndarray, dof: float) -> tuple[Density, Transform]:
    """The fit's own residual covariance where that is fixed, and otherwise a learned one."""
    transform, size = basis_for(study), residuals.shape[1]
    if study.learned:
        return Density.learned(transform.forward(residuals), dof), transform
    if size > _DENSE_UP_TO:
        variance = np.square(transform.forward(residuals)).sum(axis=0) / dof
        return Density(np.sqrt(variance + 1e-300), np.zeros((0, size)), np.zeros(0), dof), transform
    identity = Identity().build(residuals, (np.arange(size),))
    return Density.known(study.fit.covariance_of().to_numpy()), identity


def held_out(trained: Study, whole: Study, tested: np.ndarray) -> np.ndarray:
    """The log density of each curve marked `tested`, under the fit to the others.

    A subject's curves are scored together, and on a map an area is scored given its neighbours.
    """
    values = whole.flat(whole.data.values)
    subjects = _subject_terms(whole)
    fixed = set[str]().union(*whole.design.variables.values())
    grouping = {name for term in whole.design.random for name in term.columns} - fixed
    try:
        means = trained.fit.predict(whole.table.drop(columns=sorted(grouping))).to_numpy()
    except InputError as error:
        raise InputError(f"Some curves cannot be predicted without themselves: {error}") from None
    missing = np.isnan(values)
    residuals = interpolated(values - means.reshape(values.shape))
    residuals, log_gain = _standardised(trained, whole, residuals, tested)
    terms, loads = np.full(len(values), -1), np.zeros(len(values))
    if subjects:
        residuals, terms, loads = _contrasts(residuals, subjects)
    own = ~tested & (terms < 0)
    density, transform = residual_density(trained, residuals[own], max(own.sum() - 1, 1))
    scores = (~missing).sum(axis=1) * log_gain
    for term in np.unique(terms[tested]):
        rows, basis, used = np.flatnonzero(tested & (terms == term)), transform, density
        ratios = np.ones((len(rows), 1))
        if term >= 0:
            basis, between = basis_for(trained), ~tested & (terms == term)
            used, ratios = _between(
                basis.forward(residuals[between]),
                basis.forward(residuals[own]),
                loads[rows] / loads[between].mean(),
            )
        coefficients = basis.forward(residuals[rows]) / ratios
        scores[rows] -= np.log(ratios).sum(axis=1)
        whole_rows = ~missing[rows].any(axis=1)
        scores[rows[whole_rows]] += used.log_density(coefficients[whole_rows])
        for index in np.flatnonzero(~whole_rows):
            gaps = gap_directions(basis, missing[rows[index]]) / ratios[index]
            scores[rows[index]] += used.log_density(coefficients[[index]], gaps)[0]
    return scores[tested]


def _subject_terms(study: Study) -> list[RandomTerm]:
    """Those of the factor with the most levels, the intercept first."""
    if not study.design.random:
        return []
    finest = max(study.design.random, key=lambda term: len(term.levels)).group
    terms = [term for term in study.design.random if term.group == finest]
    return sorted(terms, key=lambda term: np.ptp(term.values) > 0)


def _standardised(
    trained: Study, whole: Study, residuals: np.ndarray, tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals at one variance, given their neighbours, and the log of each curve's gain."""
    gain = np.ones(len(residuals))
    if whole.neighbours is not None and trained.neighbours is not None:
        adjacency = whole.neighbours.adjacency
        counts = neighbour_counts(adjacency)
        residuals = residuals - trained.neighbours.rho * (adjacency @ residuals) / counts[:, None]
        gain = np.sqrt(counts)
    if whole.groups.any():
        squares = np.square(residuals).sum(axis=1) * gain**2
        pooled, weights = squares[~tested].mean(), 1.0 * ~tested
        totals = np.bincount(whole.groups, squares * weights) + pooled
        gain *= np.sqrt(pooled * (np.bincount(whole.groups, weights) + 1) / totals)[whole.groups]
    return residuals * gain[:, None], np.log(gain)


def _contrasts(residuals: np.ndarray, terms: list[RandomTerm]) -> tuple[np.ndarray, ...]:
    """Rotate each subject's curves. Each new row has its term, or -1, and that term's load."""
    rotated, owners, loads = residuals.copy(), np.full(len(residuals), -1), np.zeros(len(residuals))
    z = np.column_stack([term.values for term in terms])
    order = np.argsort(terms[0].codes, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(terms[0].codes[order])) + 1):
        basis, triangle = np.linalg.qr(z[own], mode="complete")
        rotated[own], sizes = basis.T @ residuals[own], np.square(triangle.diagonal())
        used = np.flatnonzero(sizes > 1e-10 * sizes.max())
        owners[own[used]], loads[own[used]] = used, sizes[used]
    return rotated, owners, loads


def _between(rows: np.ndarray, within: np.ndarray, loads: np.ndarray) -> tuple[Density, np.ndarray]:
    """The density of a subject's contrast, and its scale for subjects of these relative loads."""
    total, noise = (np.mean(np.square(part), axis=0) + 1e-300 for part in (rows, within))
    share = np.maximum(1 - noise / total, 0)
    return Density.learned(rows, len(rows)), np.sqrt(1 + np.outer(loads - 1, share))
