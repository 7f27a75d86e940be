"""Each closed form against dense algebra, quadrature or enumeration."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from fmodels.models.classifier.kernels.calibration import temper
from fmodels.models.classifier.kernels.densities import log_density
from fmodels.models.classifier.kernels.estimates import Forecast
from fmodels.models.classifier.kernels.labelling import enumerated, sampled
from fmodels.models.classifier.kernels.linked import OneEffectBlock, PairwiseBlock
from fmodels.models.classifier.prepare.priors import class_prior
from tests.checks import z_limit

UNITS = np.array([0, 0, 1, 2, 3])
LABELLINGS = np.array(list(product(range(2), repeat=4)))


def laplace(x, variance):
    return stats.laplace.pdf(x, scale=np.sqrt(variance / 2))


def block_of_five(terms, variances):
    """A block's intercept, then a nested intercept and a slope."""
    rng = np.random.default_rng(0)
    z = np.column_stack([np.full(5, 1.3), np.ones(5), rng.normal(size=5)])
    levels = -np.array([[1] * 5, [1, 1, 2, 2, 3], [1] * 5]).T
    own, q = rng.uniform(0.5, 2, (5, variances, 3)), rng.uniform(0.5, 2, (terms, 3))
    return Forecast(rng.normal(size=(5, 2, 3)), own, z[:, :terms], levels[:, :terms], q)


def dense_normal(forecast, labelling):
    at, total = (np.arange(5), labelling[UNITS]), 0
    own = np.broadcast_to(forecast.own, forecast.residuals.shape)[at]
    for k in range(3):
        covariance = np.diag(own[:, k])
        for z, levels, q in zip(forecast.z.T, forecast.levels.T, forecast.q[:, k], strict=True):
            covariance = covariance + q * np.outer(z, z) * (levels[:, None] == levels)
        total += stats.multivariate_normal(cov=covariance).logpdf(forecast.residuals[at][:, k])
    return total


def assert_equal_up_to_a_constant(first, second, atol=1e-9):
    np.testing.assert_allclose(first - first[0], np.subtract(second, second[0]), atol=atol)


@pytest.mark.parametrize("shared", [0.01, 1.5, 1.5 + 1e-12, 20])
@pytest.mark.parametrize("x", [0, 0.7, -9])
def test_sum_of_laplaces_is_their_convolution(x, shared):
    w = np.linspace(-50, 50, 200_001)
    expected = np.log(np.trapezoid(laplace(w, shared) * laplace(x - w, 1.5), w))
    assert log_density(*np.array([[x], [1.5], [shared]]), True) == pytest.approx(expected, abs=1e-4)


def test_laplace_density_holds_in_the_far_tail_and_without_a_block():
    found = log_density(np.array([1e6, 3.0]), np.full(2, 2.0), np.array([0.5, 0]), True)
    np.testing.assert_allclose(found, [-1e6 + np.log(2 / 3), -3 - np.log(2)], rtol=1e-12)


def test_pairwise_block_is_the_dense_normal_density():
    forecast = block_of_five(terms=3, variances=1)
    block = PairwiseBlock(forecast, UNITS)
    expected = [dense_normal(forecast, labelling) for labelling in LABELLINGS]
    assert_equal_up_to_a_constant(block.log_density(LABELLINGS), expected)
    assert_equal_up_to_a_constant(block.varying(LABELLINGS[9], 0), [expected[1], expected[9]])


def test_block_with_variances_by_class_is_the_dense_normal_density():
    forecast = block_of_five(terms=1, variances=2)
    expected = [dense_normal(forecast, labelling) for labelling in LABELLINGS]
    block = OneEffectBlock(forecast, UNITS, 0, robust=False)
    assert_equal_up_to_a_constant(block.log_density(LABELLINGS), expected)


def test_robust_block_matches_quadrature():
    forecast, w = block_of_five(terms=1, variances=2), np.linspace(-12, 12, 24_001)[:, None]
    expected = []
    for labelling in LABELLINGS:
        at = np.arange(5), labelling[UNITS]
        fits = laplace(forecast.residuals[at][:, None] - 1.3 * w, forecast.own[at][:, None])
        areas = integrate.trapezoid(fits.prod(axis=0) * laplace(w, forecast.q[0]), w, axis=0)
        expected.append(np.log(areas).sum())
    block = OneEffectBlock(forecast, UNITS, 0, robust=True)
    assert_equal_up_to_a_constant(block.log_density(LABELLINGS), expected, atol=1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_sampling_and_enumeration_give_the_marginals(robust):
    forecast, rng = block_of_five(terms=1, variances=1), np.random.default_rng(1)
    block = OneEffectBlock(forecast, UNITS, 0, True) if robust else PairwiseBlock(forecast, UNITS)
    log_prior = np.log(rng.dirichlet([3, 3], 4))
    joint = block.log_density(LABELLINGS) + log_prior[np.arange(4), LABELLINGS].sum(axis=1)
    expected = special.softmax(joint) @ LABELLINGS
    np.testing.assert_allclose(
        special.softmax(enumerated(block, log_prior), axis=1)[:, 1], expected
    )
    runs = [sampled(block, log_prior, np.zeros(4, int), rng) for _ in range(40)]
    found = special.softmax(runs, axis=2)[..., 1]
    assert (abs(found.mean(axis=0) - expected) < z_limit(4) * stats.sem(found)).all()


def test_tempering_recovers_a_known_overconfidence():
    rng, n = np.random.default_rng(0), 20_000
    truth, log_prior = rng.normal(size=(n, 3)), np.log([0.2, 0.3, 0.5])
    labels = (truth + log_prior + rng.gumbel(size=(n, 3))).argmax(axis=1)
    found = temper(50 * (truth - [1, 0, -1]), labels, log_prior)
    error = 2 / np.sqrt(n)  # of a logistic coefficient with about n / 4 of information
    np.testing.assert_allclose(np.r_[50 * found.slope, found.offset], [1, 1, 0, -1], atol=4 * error)


def test_prior_from_covariates_is_the_posterior_predictive():
    rng = np.random.default_rng(0)
    x = stats.zscore(rng.normal(size=200))
    labels = (x + rng.logistic(size=200) > 0).astype(int)
    table, new = pd.DataFrame({"age": 50 + 10 * x}), np.array([-3.0, 0, 2])
    prior = class_prior("~ age", np.arange(2), labels, table, [])
    found = np.exp(prior.log_probabilities(pd.DataFrame({"age": 50 + 10 * new}), table))[:, 1]
    a, b = (axis.reshape(-1, 1) for axis in np.mgrid[-1.5:1.5:80j, -0.5:2.5:80j])
    log_likelihood = special.log_expit((2 * labels - 1) * (a + b * x)).sum(axis=1)
    posterior = special.softmax(log_likelihood - (a**2 + b**2).ravel() / (2 * 2.5**2))
    # The normal approximation errs by order 1 / n.
    np.testing.assert_allclose(found, posterior @ special.expit(a + b * new), atol=2 / 200)
