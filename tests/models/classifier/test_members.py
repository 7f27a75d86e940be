"""Each member and the pool, against scikit-learn, PyWavelets or dense algebra."""

import numpy as np
import pytest
import pywt
from scipy import stats
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import KernelCenterer

from fmodels.likelihood.learned import Replicates
from fmodels.models.classifier.kernels import members, pooling, shifts
from fmodels.models.classifier.kernels.adjustment import new_effects
from fmodels.models.classifier.kernels.calibration import splits
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates


def sample_and_new(n, d):
    rng, labels = np.random.default_rng(0), np.arange(n + 7) % 3
    x = rng.normal(size=(n + 7, d)) + rng.normal(size=(n + 7, 1)) + rng.normal(size=(3, d))[labels]
    return members.Sample(x[:n], labels[:n], 3, rng.uniform(0.1, 1, d), np.zeros(d, int)), x[n:]


def indicators(sample):
    return np.eye(3)[sample.labels] - 1 / 3


@pytest.mark.parametrize("d", [8, 50])
def test_ridge_is_scikit_learns(d):
    sample, new = sample_and_new(30, d)
    member = members.ridge(sample)
    v = member.standardised(sample.features)
    for share, found in zip(members.PENALTIES, member.scores(new), strict=True):
        peer = Ridge(share * np.square(v).sum()).fit(v, indicators(sample))
        np.testing.assert_allclose(found, peer.predict(member.standardised(new)), atol=1e-8)


def test_kernel_is_kernel_ridge_and_landmarks_come_near_it(monkeypatch):
    sample, new = sample_and_new(300, 4)
    member = members.kernel(sample)
    v, w = member.standardised(sample.features), member.standardised(new)
    centre = KernelCenterer().fit(rbf_kernel(v, gamma=1))
    inner, outer = (centre.transform(rbf_kernel(each, v, gamma=1)) for each in (v, w))
    peer = KernelRidge(members.PENALTIES[6] * inner.trace(), kernel="precomputed")
    expected = peer.fit(inner, indicators(sample)).predict(outer)
    np.testing.assert_allclose(member.scores(new)[6], expected, atol=1e-6)
    monkeypatch.setattr(members, "_LANDMARKS", 100)
    assert 1e-6 < abs(members.kernel(sample).scores(new)[6] - expected).max() < 0.05


@pytest.mark.parametrize("d", [8, 50])
def test_covariance_is_the_dense_normal_density(d):
    sample, new = sample_and_new(30, d)
    member, means = members.covariance(sample), sample.class_means(sample.features)
    curves = Replicates.of((sample.features - means[sample.labels]) / member.scale, 27)
    dense = (1 - curves.doubt) * curves.root.T @ curves.root + curves.doubt * np.eye(d)
    dense *= np.outer(member.scale, member.scale)
    expected = np.column_stack([stats.multivariate_normal(m, dense).logpdf(new) for m in means])
    found = member.scores(new)[list(members.DOUBTS).index(1)]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-8)


def test_variances_tend_to_the_true_densities():
    rng, labels, sd = np.random.default_rng(0), np.arange(40_000) % 2, np.array([[1, 2], [2, 1.0]])
    x = rng.normal(size=(40_000, 2)) * sd[labels] + labels[:, None]
    member = members.variances(members.Sample(x, labels, 2, np.ones(2), np.ones(2, int)))
    expected = np.column_stack([stats.norm(c, sd[c]).logpdf(x[:50]).sum(axis=1) for c in (0, 1)])
    np.testing.assert_allclose(np.diff(member.scores(x[:50])[0]), np.diff(expected), 0.04, 0.04)


def test_factored_tends_to_the_density_of_a_factor_model():
    rng, labels, d = np.random.default_rng(0), np.arange(20_000) % 2, 100
    loadings, shift = rng.normal(size=(2, d)), 1.0 * (np.arange(d) < 4)
    x = rng.normal(size=(20_000, 2)) @ loadings + rng.normal(size=(20_000, d))
    x += np.outer(labels, shift)
    member = members.factored(members.Sample(x, labels, 2, np.ones(d), np.ones(d, int)))
    expected = (x[:200] - shift / 2) @ np.linalg.solve(loadings.T @ loadings + np.eye(d), shift)
    # Principal components differ from factors by order rank / d, and the means err by sqrt(d / n).
    assert np.std(np.diff(member.scores(x[:200])[0])[:, 0] - expected) < 0.15 * expected.std()


def test_details_are_the_stationary_wavelet_transform():
    curve = np.zeros((1, 256))
    curve[0, 120:136] = np.random.default_rng(0).normal(size=16)  # so the ends play no part
    ours = np.reshape(list(shifts.details(curve)), (3, 2, 8, 256))
    for name, own in zip(("haar", "db2", "db3"), ours, strict=True):
        for found, values in zip(own, (curve[0], np.diff(curve[0], prepend=0)), strict=True):
            wanted = [detail for _, detail in pywt.swt(values[::-1], name, 4)[::-1]]  # it convolves
            np.testing.assert_allclose(np.sort(found[:4]), np.sort(wanted), atol=1e-12)


def test_shift_features_are_extremes_and_shares():
    curves = np.random.default_rng(0).normal(size=(9, 6, 11))
    known, found = shifts.Shifts.of(curves)
    details = np.stack(list(shifts.details((curves - curves.mean()) / curves.std())), axis=1)
    shares = (details[..., None] > known.cuts[:, None]).mean(axis=2)
    expected = np.dstack([details.max(axis=2), details.min(axis=2), shares]).reshape(9, -1)
    np.testing.assert_allclose(found * known.scale + known.mean, expected, atol=1e-12)


def test_pool_recovers_known_weights_but_not_from_a_few_curves():
    rng, n, truth = np.random.default_rng(0), 20_000, np.array([1.0, 0.3, 0])
    scores, log_prior = rng.normal(size=(3, n, 2)), np.log([0.3, 0.7])
    labels = (np.tensordot(truth, scores, 1) + log_prior + rng.gumbel(size=(n, 2))).argmax(axis=1)
    weights = pooling.pool(scores, labels, log_prior, 1 / 3)[0]
    np.testing.assert_allclose(weights, truth, atol=4 * 2 / np.sqrt(n))
    few = [
        pooling.pool(scores[:, k::2500], labels[k::2500], log_prior, 1 / 3)[0] for k in range(40)
    ]
    assert np.min(few) > 0.05 and np.ptp(np.mean(few, axis=0)) < 0.5
    path = np.array([scores[2], 7 * np.tensordot(truth, scores, 1), scores[0]])
    place, slope = pooling.best_on_path(path, labels, log_prior)
    assert place == 1 and np.log(7 * slope) == pytest.approx(0, abs=0.15)  # half a step


def test_likeness_is_the_intraclass_correlation():
    rng, groups = np.random.default_rng(0), np.arange(20_000) // 4
    scores = rng.normal(size=(5000, 2))[groups] + np.sqrt(3) * rng.normal(size=(20_000, 2))
    found = pooling.likeness(scores + 9 * np.eye(2)[groups % 2], groups % 2, groups)
    assert found == pytest.approx(0.25, abs=4 * 0.008)


def test_a_new_effect_is_the_conditional_mean_given_the_other_units():
    rng, units, levels = np.random.default_rng(0), np.array([0, 0, 1, 2, 3]), [-1, -1, -1, -1, -2]
    y, z, x = rng.normal(size=(5, 1)), rng.normal(size=5), np.tile(np.eye(2), (5, 1, 1))
    b, one, chances = np.array([[1.0], [-2]]), np.ones((1, 1)), rng.dirichlet([1, 1], 5)
    fit = ClassEstimates(b, b, b[:, 0], 2 * one, 3 * one, [one], [one], 9)
    cases = Cases(y, x, z[:, None], np.array(levels)[:, None])
    found = new_effects(cases, fit, np.array([True]), units, chances)[:, 0]
    for row, others in ((0, [2, 3]), (2, [0, 1, 3])):
        dense = 3 * np.outer(z[others], z[others]) + 2 * np.eye(len(others))
        expected = 3 * z[row] * z[others] @ np.linalg.solve(dense, (y - chances @ b)[others, 0])
        assert found[row] == pytest.approx(expected)
    assert found[4] == 0


def test_folds_keep_units_and_levels_whole():
    rows, rng = np.arange(120), np.random.default_rng(0)
    units, blocks = rows // 3, rows // 12
    seen, new = splits(units % 2, blocks[:, None], units, rng)
    assert (
        not np.ptp(seen.reshape(-1, 3), axis=1).any() and not np.ptp(new.reshape(-1, 12), 1).any()
    )
    np.testing.assert_array_equal(np.bincount(seen, units % 2), 12)
