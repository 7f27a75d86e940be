import numpy as np
import pytest
from scipy import sparse, stats

import fmodels as fm
from fmodels.likelihood import elimination, gaussian
from fmodels.likelihood.distribution import BasisNormal
from fmodels.likelihood.logdet import log_determinant, neighbour_counts
from fmodels.likelihood.strata import independent_strata, spatial_strata, statistics
from fmodels.sampling.runtime import precision

pytestmark = pytest.mark.smoke
N, P, K = 12, 3, 4


@pytest.fixture(autouse=True)
def float64():
    with precision():
        yield


def layout(kind, rng):
    """Strata, their parameters, and each coefficient's covariance built by dense algebra."""
    groups = np.repeat([0, 1, 2], 4) if "groups" in kind else np.zeros(N, int)
    s, q, rho = rng.gamma(2, size=(groups.max() + 1, K)), rng.gamma(2, size=K), rng.random(K)
    rho[0] = 0.9999
    if "graph" in kind:
        pairs = [(0, 1), (1, 2), (2, 3), (0, 2), (3, 4), (4, 5), (2, 8), (6, 7), (9, 10)]
        w = fm.Graph.from_edges(pairs, range(N), rng.gamma(3, size=len(pairs))).adjacency
        d = np.diag(np.where(w.sum(axis=1) > 0, w.sum(axis=1), 1))
        roots = np.sqrt(s[groups])
        dense = [np.linalg.inv(d - rho[k] * w) * np.outer(*[roots[:, k]] * 2) for k in range(K)]
        return *spatial_strata(groups, w), gaussian.Variances(s, rho=rho), dense
    z = np.eye(6)[[0, 0, 0, 1, 2, 2, 3, 3, 4, 4, 4, 5]] * (
        rng.normal(size=(N, 1)) ** ("slope" in kind)
    )
    z *= "random" in kind
    dense = [q[k] * z @ z.T + np.diag(s[groups, k]) for k in range(K)]
    factor = sparse.csr_array(z) if "random" in kind else None
    return *independent_strata(groups, factor), gaussian.Variances(s, q), dense


@pytest.mark.parametrize(
    "kind", ["plain", "groups", "random", "random slope groups", "graph", "graph groups"]
)
def test_matches_a_dense_normal(kind):
    rng = np.random.default_rng(0)
    strata, contrasts, variances, dense = layout(kind, rng)
    x, y, b = rng.normal(size=(N, P)), rng.normal(size=(N, K)), rng.normal(size=(P, K))
    sums = statistics(contrasts, x, y)
    expected = [stats.multivariate_normal(x @ b[:, k], dense[k]).logpdf(y[:, k]) for k in range(K)]
    found = BasisNormal(b, variances, strata, sums.xx).log_prob(BasisNormal.pack(sums))
    np.testing.assert_allclose(found, expected, atol=1e-5)

    info = gaussian.information(sums, gaussian.weights(strata, variances))
    mean, prior = rng.normal(size=(P, K)), rng.gamma(2, size=(P, K)) * [[1], [0], [1]]
    at_zero = gaussian.log_likelihood(strata, sums.yy, variances)
    marginal = at_zero + elimination.log_evidence(info, prior, mean)
    centre = elimination.draw_effects(info, mean, prior, np.zeros((P, K)))
    root = np.array([elimination.draw_effects(info, mean, prior, e) - centre for e in np.eye(P)])
    for k in range(K):
        total = dense[k] + (x * prior[:, k]) @ x.T
        gain = (x * prior[:, k]).T @ np.linalg.inv(total)
        assert marginal[k] == pytest.approx(
            stats.multivariate_normal(x @ mean[:, k], total).logpdf(y[:, k])
        )
        np.testing.assert_allclose(centre[:, k], mean[:, k] + gain @ (y[:, k] - x @ mean[:, k]))
        covariance = (np.eye(P) - gain @ x) * prior[:, k]
        np.testing.assert_allclose(root[..., k].T @ root[..., k], covariance, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 40), (6, 7), (30, 30)])
def test_log_determinant_matches_a_dense_one(shape):
    w = fm.Graph.lattice(*shape).adjacency
    rhos = np.array([0, 0.3, 0.9, 0.999, 1 - 1e-6])
    expected = [np.linalg.slogdet(np.diag(neighbour_counts(w)) - rho * w)[1] for rho in rhos]
    np.testing.assert_allclose(log_determinant(w).at(rhos), expected, atol=1e-4)
