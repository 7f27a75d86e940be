"""The search and the rules, on a skewed, correlated density whose integrals are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from fmodels.models.gmrf.fit import reports
from fmodels.models.gmrf.kernels.hyper import Hyper
from fmodels.models.gmrf.kernels.integration import integrate
from fmodels.models.gmrf.kernels.laplace import Evaluation
from fmodels.sampling.runtime import precision


def solve(density, d, rule, cheap=True):
    problem = SimpleNamespace(
        flops=0 if cheap else 1e12, n_latent=1, on_nodes=lambda result: result
    )
    routine = integrate(problem, [Hyper("h", "sd")] * d, 0, rule, 0)
    with precision(), pytest.raises(StopIteration) as stop:
        request = next(routine)
        while True:
            ones = np.ones((len(request.thetas), 1))
            value, gradient = density(request.thetas)
            rest = ones[:, 0] > 0, 0 * value, ones, ones
            request = routine.send(Evaluation(value, gradient, ones, ones, ones, *rest))
    return stop.value.value


@pytest.mark.parametrize(
    ("rule", "d", "tolerance"),
    [
        ("grid", 1, 0.03),
        ("grid", 3, 0.05),
        ("ccd", 6, 0.1),
        ("sample", 6, 0.1),
        ("sample", 20, 0.15),
    ],
)
def test_rules_recover_the_moments_and_the_normaliser(rule, d, tolerance):
    shapes = np.geomspace(1.5, 1e5, d)
    spreads = np.sqrt(special.polygamma(1, shapes))
    mixing = np.eye(d) + np.diag(0.4 * spreads[1:] / spreads[:-1], -1)  # its determinant is 1
    unmix = np.linalg.inv(mixing)

    def density(thetas):
        u = (thetas - 2) @ unmix.T + np.log(shapes)
        return 7 + stats.loggamma.logpdf(u, shapes).sum(axis=1), (shapes - np.exp(u)) @ unmix

    result = solve(density, d, rule)
    mean = 2 + mixing @ (special.digamma(shapes) - np.log(shapes))
    sd = np.sqrt(mixing**2 @ spreads**2)
    assert result.log_evidence == pytest.approx(7, abs=tolerance)
    assert np.abs((result.weights @ result.thetas - mean) / sd).max() < tolerance
    np.testing.assert_allclose(result.quantiles.std(axis=0), sd, rtol=tolerance)
    assert not reports.problems(result)


def test_a_search_that_never_reaches_a_mode_says_so():
    result = solve(lambda thetas: (5 * thetas.sum(axis=1), 5 + 0 * thetas), 2, "mode")
    assert "did not converge" in reports.problems(result)[0]


@pytest.mark.parametrize(("shape", "cheap"), [(12.0, True), (20.0, False)])
def test_a_sharp_posterior_needs_few_nodes(shape, cheap):
    shapes = np.array([shape, 40.0])

    def density(thetas):
        return stats.loggamma.logpdf(thetas, shapes).sum(axis=1), shapes - np.exp(thetas)

    result = solve(density, 2, "grid", cheap)
    assert len(result.weights) == 9
    assert result.log_evidence == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(result.weights @ np.exp(result.thetas), shapes, rtol=0.003)
    sds = np.sqrt(special.polygamma(1, shapes))
    np.testing.assert_allclose(result.quantiles.std(axis=0), sds, rtol=0.03)
    ends = np.quantile(result.quantiles, [0.025, 0.975], axis=0)
    assert np.abs((ends - stats.loggamma.ppf([[0.025], [0.975]], shapes)) / sds).max() < 0.2
