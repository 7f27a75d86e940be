"""Every fast path against a plain one."""

import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import sparse, special, stats

import fmodels as fm
from fmodels.models.gmrf.kernels import engine
from fmodels.models.gmrf.kernels.families import log_gamma
from fmodels.models.gmrf.kernels.hyper import VAGUE_SD
from fmodels.models.gmrf.kernels.laplace import GRADIENT
from fmodels.models.gmrf.kernels.solvers import Banded, Dense
from fmodels.sampling.runtime import precision
from tests.models.gmrf.cases import case, each, fitted


def evaluate(problem, thetas):
    def ask():
        return (yield engine.Request(thetas, np.zeros(problem.n_latent), GRADIENT))

    with precision():
        return problem.on_nodes(engine.run([problem], [ask()], False)[0])


@pytest.mark.parametrize(
    ("n", "width", "border"),
    [(53, 5, 0), (53, 5, None), (90, 21, 3)]
    + [
        pytest.param(*shape, marks=pytest.mark.slow)
        for shape in [(53, 5, 3), (620, 290, 0), (620, 290, 7)]
    ],
)
def test_solvers_agree_with_numpy(n, width, border):
    rng = np.random.default_rng(0)
    order, index = rng.permutation(n), np.arange(n)
    inside = (np.abs(index - index[:, None]) <= width) | (
        np.maximum(index, index[:, None]) >= n - (border or 0)
    )
    matrix = np.zeros((n, n))
    matrix[np.ix_(order, order)] = np.tril(rng.normal(size=(n, n)) * inside)
    matrix += matrix.T + 10 * np.sqrt(width + 1) * np.eye(n)
    pattern = sparse.coo_array(np.tril(matrix))
    solver = Dense(n) if border is None else Banded.around(pattern, order[: n - border])
    slots, buffer = solver.slots(pattern.row, pattern.col), np.zeros(solver.n_slots)
    buffer[slots] = pattern.data

    @jax.jit
    def everything(solver, buffer):
        factor = solver.factorise(buffer)
        roots = solver.whiten(factor, np.eye(n)).T, solver.colour(factor, np.eye(solver.size))
        return solver.log_determinant(factor), solver.invert(factor), roots

    with precision():
        log_det, selected, roots = jax.device_get(everything(solver, buffer))
    inverse = np.linalg.inv(matrix)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(selected[slots], inverse[pattern.row, pattern.col], atol=1e-12)
    for root in roots:
        np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)


@pytest.mark.smoke
def test_the_spectral_solver_agrees_with_the_dense_one():
    images = fm.simulate.anova_surfaces(n=3, side=6)[0][1:]
    model = fm.GMRFAnova("~ group")
    fast, plain = (model.fit(images, solver=solver) for solver in ("spectral", "dense"))
    assert fast.log_marginal_likelihood == pytest.approx(plain.log_marginal_likelihood, abs=1e-6)
    np.testing.assert_allclose(fast.integral.means, plain.integral.means, atol=1e-6)
    np.testing.assert_allclose(fast.integral.sds, plain.integral.sds, rtol=1e-5)
    rows = sparse.eye_array(72, format="csr")
    one, other = (next(fit._mixture.covariances(rows, [5])) for fit in (fast, plain))
    np.testing.assert_allclose(one, other, atol=1e-7)


@pytest.mark.slow
def test_the_banded_solver_agrees_with_the_dense_one_on_subject_curves():
    fit = fitted("beta")
    plain = fit.model.set_up(fit.data, "dense").problem
    assert isinstance(fit.setup.problem.solver, Banded)
    results = [evaluate(problem, fit.integral.thetas[:3]) for problem in (fit.setup.problem, plain)]
    for one, other in zip(*results, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_rounding_does_not_grow_over_many_panels(monkeypatch):
    monkeypatch.setattr("fmodels.models.gmrf.kernels.solvers._WIDEST_BLOCK", 32)
    model = fm.GMRFAnova("~ S(group)", fm.Matern(alpha=5, nodes=400))
    images = fm.simulate.anova_surfaces()[0]
    fast, plain = (model.set_up(images, solver) for solver in ("banded", "dense"))
    assert fast.problem.solver.reach > fast.problem.solver.block
    theta = np.array([[hyper.start for hyper in fast.hypers]])
    one, other = (evaluate(setup.problem, theta) for setup in (fast, plain))
    np.testing.assert_allclose(one.variance, other.variance, rtol=1e-6)
    np.testing.assert_allclose(one.gradient, other.gradient, atol=0.01)


def test_ar1_errors_with_gaps_give_the_normal_density_of_the_readings():
    model, curves = case("ar1")
    setup, theta = model.set_up(curves), np.array([-0.3, -1.0, -0.5, 0.8])
    space, (row, point) = setup.layout.space, np.nonzero(~np.isnan(curves.values))
    x = np.c_[np.ones(8), curves.covariates.dose] * [block.gain for block in setup.layout.blocks]
    rho, y = 2 * special.expit(theta[3]) - 1, curves.values[row, point]
    covariance = (
        np.exp(2 * theta[2]) * (row == row[:, None]) * rho ** np.abs(point - point[:, None])
    )
    for j in range(2):
        q = space.structure.toarray() * np.exp(-2 * theta[j]) + np.eye(16) / 16 / VAGUE_SD**2
        covariance += np.outer(x[row, j], x[row, j]) * np.linalg.inv(q)[np.ix_(point, point)]
    expected = stats.multivariate_normal.logpdf(y - y.mean(), cov=y.var() * covariance)
    expected += (stats.halfcauchy.logpdf(np.exp(theta[:3])) + theta[:3]).sum()
    expected += stats.logistic.logpdf(theta[3])
    value = evaluate(setup.problem, theta[None]).value[0] + setup.constant
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "name",
    each(
        "ar1",
        "binomial",
        "beta",
        "poisson",
        "negative_binomial",
        "gamma",
        "bym2",
        "space_time",
        "varying_noise",
        "varying_shape",
    ),
)
def test_the_gradient_matches_differences(name):
    fit = fitted(name)
    theta = np.median(fit.integral.quantiles, axis=0) + 0.3
    steps = 0.02 * np.eye(len(theta))
    result = evaluate(fit.setup.problem, np.vstack([theta, theta + steps, theta - steps]))
    up, down = result.value[1:].reshape(2, -1)
    np.testing.assert_allclose(result.gradient[0], (up - down) / 0.04, rtol=0.002, atol=0.005)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_derivatives_of_log_gamma(n):
    x = np.logspace(-4, 7, 50)
    with precision():
        ours = jax.jit(jax.vmap(jax.grad(lambda at: log_gamma(at, n - 1))))(x)
        values = jax.jit(log_gamma)(x)
    np.testing.assert_allclose(ours, special.polygamma(n - 1, x), rtol=1e-8)
    np.testing.assert_allclose(values, special.gammaln(x), atol=1e-11)


def test_binary_replicates_pool_into_a_binomial():
    model, curves = case("bernoulli")
    totals = curves.values.reshape(2, 8, -1).sum(axis=1)
    pooled = fm.Curves(totals, curves.grid, {"group": ["a", "b"], "n": [8, 8]})
    fit = replace(model, family="binomial", trials="n").fit(pooled)
    np.testing.assert_allclose(fit.integral.means, fitted("bernoulli").integral.means, atol=1e-8)
    gap = fit.log_marginal_likelihood - fitted("bernoulli").log_marginal_likelihood
    assert gap == pytest.approx(np.log(special.comb(8, totals)).sum())


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
@pytest.mark.slow
def test_a_band_without_a_border_compiles_on_one_core():
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import fmodels as fm
images = fm.simulate.anova_surfaces(n=2, side=12)[0]
fit = fm.GMRFAnova("~ S(group)", fm.Matern(nodes=100)).fit(images, solver="banded")
fit.effect("Intercept").band()
solver = fit.setup.problem.solver
assert solver.size == solver.n_blocks * solver.block
"""
    subprocess.run([sys.executable, "-c", script], check=True)
