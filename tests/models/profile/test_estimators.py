"""The estimators against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fmodels as fm
from benchmarks.profile import dense_alternating, irregular_graph
from fmodels.likelihood import logdet
from fmodels.models.profile import kernels as estimators
from fmodels.models.profile.model import kernel
from fmodels.sampling.runtime import stack
from tests.checks import assert_lowers_for_cuda, assert_mean

# Area 28 has one neighbour, and 29 has none.
GRAPH = fm.Graph.from_edges(
    [*np.transpose(irregular_graph(28).adjacency.nonzero()), (0, 28)], range(30)
)
W = GRAPH.adjacency.toarray()
X = np.column_stack([np.ones(30), np.random.default_rng(1).normal(2000, 5, 30)])


def sample(rho=0.7, points=5, weights="row", seed=0):
    curves = fm.simulate.fcar_curves(
        GRAPH, rho, points=points + 1, weights=weights, seed=seed
    ).curves
    return fm.Curves(curves.values[:, 1:], covariates={"x": X[:, 1]})


def precision(rho, weights="row"):
    return np.diag(np.maximum(W.sum(axis=1), 1) if weights == "row" else np.ones(30)) - rho * W


def dense_reml(rho, y, weights="row", rows=slice(None)):
    """The density of error contrasts, at the covariance that maximises it."""
    x, y, covariance = X[rows], y[rows], np.linalg.inv(precision(rho, weights))[rows][:, rows]
    contrasts = np.linalg.qr(x, mode="complete")[0][:, 2:].T
    errors, between = contrasts @ y, contrasts @ covariance @ contrasts.T
    gamma = errors.T @ np.linalg.solve(between, errors) / len(errors)
    return stats.matrix_normal(rowcov=between, colcov=gamma).logpdf(errors), gamma


@pytest.mark.smoke
@pytest.mark.parametrize(("weights", "rho"), [("row", 0.7), ("row", -0.6), ("binary", 0.12)])
def test_reml_matches_a_dense_likelihood(weights, rho):
    curves = sample(rho, weights=weights)
    fit = fm.ProfileFCAR("~ x", GRAPH, weights=weights).fit(curves)
    if weights == "binary":
        np.testing.assert_allclose(fit.admissible, 1 / np.linalg.eigvalsh(W)[[0, -1]])
    peak, gamma = dense_reml(fit.rho, curves.values, weights)
    rhos = np.linspace(*fit.admissible, 41)[1:-1]
    dense = np.array([dense_reml(rho, curves.values, weights)[0] - peak for rho in rhos])
    np.testing.assert_allclose(fit.log_likelihood(rhos), dense, atol=1e-4)
    assert dense.max() < 1e-4
    np.testing.assert_allclose(fit.covariance, gamma, atol=1e-9)
    for end in fit.interval(0.5):
        drop = peak - dense_reml(end, curves.values, weights)[0]
        assert 2 * drop == pytest.approx(stats.chi2(1).ppf(0.5), abs=1e-3)
    drop = peak - dense_reml(0, curves.values, weights)[0]
    assert fit.test().pvalue == pytest.approx(stats.chi2(1).sf(2 * drop), rel=1e-3)
    q = precision(fit.rho, weights)
    beta = np.linalg.solve(X.T @ q @ X, X.T @ q @ curves.values)
    np.testing.assert_allclose([fit.effect(name).mean for name in fit.terms], beta, rtol=1e-6)


@pytest.mark.slow
def test_unobserved_areas_are_integrated_out_exactly():
    curves, rows = sample(), np.delete(np.arange(30), [3, 4, 17])
    fit = fm.ProfileFCAR("~ x", GRAPH).fit(curves[rows])
    rhos = np.array([fit.rho, -0.5, 0, 0.5, 0.7, 0.9, 0.99])  # this likelihood has two modes
    dense = np.array([dense_reml(rho, curves.values, rows=rows)[0] for rho in rhos])
    np.testing.assert_allclose(fit.log_likelihood(rhos), dense - dense.max(), atol=1e-4)
    assert fit.interval(0.9)[0] < 0.7
    covariance = np.linalg.inv(precision(fit.rho))
    for area in (3, 9):
        known = rows[rows != area]
        gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, area])
        means = fit.predict(curves.covariates).values
        found = fit.predict_area(area, {"x": X[area, 1]})
        np.testing.assert_allclose(found.mean, means[area] + gain @ (curves.values - means)[known])
        share = covariance[area, area] - gain @ covariance[known, area]
        np.testing.assert_allclose(found.sd**2, share * np.diag(fit.covariance))
    assert "3 areas without a curve" in fit.notes[-1]
    other = fm.ProfileFCAR("~ x", GRAPH, method="alternating").fit(curves[rows])
    assert fit.interval()[0] < other.rho < fit.interval()[1]


@pytest.mark.parametrize("points", [5, 45])
def test_alternating_matches_a_dense_algorithm_1(points):
    curves = sample(points=points)
    fit = fm.ProfileFCAR("~ 1", GRAPH, method="alternating").fit(curves)
    rho, gamma, count, error = dense_alternating(curves.values, W, tolerance=1e-7)
    assert (fit.rho, fit.n_components) == (pytest.approx(rho, abs=1e-4), count)
    np.testing.assert_allclose(fit.covariance, gamma, atol=1e-3)
    assert fit.test().statistic == pytest.approx(rho / error, rel=1e-3)
    assert fit.interval(0.5)[0] == pytest.approx(rho - stats.norm.ppf(0.75) * error, abs=1e-4)


@pytest.mark.slow
def test_alternating_says_when_it_stops_short(monkeypatch):
    monkeypatch.setattr(estimators, "MAX_ITERATIONS", 2)
    with pytest.warns(fm.ConvergenceWarning, match="did not converge in 2"):
        fm.ProfileFCAR("~ 1", GRAPH, method="alternating").fit(sample(points=3))


@pytest.mark.parametrize("method", ["reml", "alternating"])
def test_a_mean_curve_units_and_order_change_nothing(method):
    model, curves = fm.ProfileFCAR("~ 1", GRAPH, method=method), sample(points=45)
    fit, mean = model.fit(curves), 1e5 * np.cos(np.arange(45))
    for scale in (1e-9, 1e9):
        moved = replace(curves, values=scale * (curves.values + mean))[
            np.random.default_rng(0).permutation(30)
        ]
        other = model.fit(moved)
        assert other.n_components == fit.n_components
        np.testing.assert_allclose(other.interval(), fit.interval(), atol=1e-5)
        np.testing.assert_allclose(other.covariance / scale**2, fit.covariance, atol=1e-4)


@pytest.mark.parametrize("method", ["reml", "alternating"])
@pytest.mark.slow
def test_float32_and_cuda(method):
    model, curves = fm.ProfileFCAR("~ x", GRAPH, method=method), sample()
    wide, narrow = model.fit(curves), model.fit(curves, dtype="float32")
    np.testing.assert_allclose(
        narrow.interval(), wide.interval(), atol=0.02 * np.ptp(wide.interval())
    )
    arguments = stack([model.prepare(curves).payload.arguments])
    assert_lowers_for_cuda(lambda arrays: kernel(method, arrays), arguments)


@pytest.mark.parametrize("row_weighted", [True, False])
def test_sparse_determinants_match_dense_ones(row_weighted, monkeypatch):
    monkeypatch.setattr(logdet, "DENSE_UP_TO", 0)
    table = logdet.log_determinant(GRAPH.adjacency, row_weighted, (-9, 14), 48)
    rhos = table.rho_at(np.linspace(-8, 12, 30), np)
    dense = [
        np.linalg.slogdet(precision(rho, "row" if row_weighted else "binary"))[1] for rho in rhos
    ]
    np.testing.assert_allclose(table.at(rhos, np), dense, atol=1e-4)


def test_the_simulator_has_the_models_covariance():
    draws = [
        fm.simulate.fcar_curves(GRAPH, 0.9, points=4, components=3, seed=s) for s in range(800)
    ]
    values = np.array([draw.curves.values[:, 1] for draw in draws])
    expected = np.linalg.inv(precision(0.9)) * draws[0].covariance[1, 1]
    assert_mean((values[:, :, None] * values[:, None])[None], expected)
    with pytest.raises(fm.InputError, match="admissible"):
        fm.simulate.fcar_curves(GRAPH, 0.5, weights="binary")
