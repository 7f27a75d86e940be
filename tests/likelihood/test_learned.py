import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fmodels as fm
from fmodels.bases.scaling import ScaledTransform, adapted
from fmodels.data.formula import build_design
from fmodels.likelihood.learned import Posterior, Replicates, Source, error_strata, peaks
from fmodels.likelihood.learned.error_strata import apportion
from tests.checks import assert_follows, z_limit

T = 64
WAVELET = fm.Wavelet().build(np.zeros((1, T)), (np.arange(T),))


def rough_and_smooth(rng, n):
    return rng.normal(size=(n, T)) + rng.normal(size=(n, T)).cumsum(axis=1) / 4


@pytest.mark.parametrize(("rows", "dof"), [(5, 5), (8, 6.4), (3, 40)])
def test_a_source_has_t_marginals(rows, dof):
    root = np.random.default_rng(0).normal(size=(rows, 3))
    draws = Source(root, dof, 20_000, [1]).draws(root) / np.linalg.norm(root, axis=0)
    assert_follows(draws[:, 0], stats.t(dof).cdf)


def test_blended_sources_are_correlated_and_each_is_a_t():
    root, count = np.random.default_rng(0).normal(size=(5, 3)), 20_000
    first, second = (
        Source(root, 5, count, [1], np.tile(blend, (count, 1))).draws(root)[:, 0]
        for blend in ([1.0], [0.6, 0.8])
    )
    assert_follows(second / np.linalg.norm(root[:, 0]), stats.t(5).cdf)
    alike = 0.5 + np.arcsin(0.6) / np.pi  # the chance that two such normals have one sign
    assert abs(np.mean(first * second > 0) - alike) < z_limit(1) * 0.5 / np.sqrt(count)


@pytest.mark.parametrize("size", [3, 120])  # the longer curves are not remembered whole
def test_sources_of_the_same_curves_are_a_multivariate_t(size):
    root, sources = np.random.default_rng(0).normal(size=(5, size)), []
    for stream in range(3):
        sources.append(Source(root, 5, 20_000, [stream], after=sources[-1] if stream else None))
    for point in (0, 2):
        t = [source.draws(root, slice(point, point + 1))[:, 0] for source in sources[::-1]]
        t = np.array(t) / np.linalg.norm(root[:, point])
        assert_follows(t.sum(axis=0) / np.sqrt(3), stats.t(5).cdf)
        assert_follows(np.mean(t**2, axis=0), stats.f(3, 5).cdf)


def test_every_pair_of_few_curves_has_the_tails_of_a_t():
    """A sum of independent t's has about half as many draws that far out."""
    rng, table = np.random.default_rng(0), pd.DataFrame({"g": list("abc") * 3})
    values = rough_and_smooth(rng, 9) + np.tile(30 * rng.normal(size=(3, T)), (3, 1))
    fit = fm.FMM("~ g").fit(fm.Curves(values, covariates=table), progress=False)
    expected = 2 * stats.t.sf(6 * stats.t.isf(0.25, 6), 6)
    for effect in fit.contrasts("g").values():
        errors = np.abs(effect.draws - effect.mean).to_numpy()
        far = np.mean(errors > 6 * np.median(errors, axis=0), axis=1)
        assert abs(far.mean() - expected) < z_limit(3) * stats.sem(far)


@pytest.mark.parametrize("rows", [6, 24])
def test_the_largest_t_of_few_rough_curves_has_its_level(rows):
    """A multivariate t holds about 0.8 here. Terms that share rows have more than they span."""
    spread = np.linalg.qr(np.random.default_rng(1).normal(size=(rows, 6)))[0]
    rng, runs, dof, held = np.random.default_rng(0), 1500, 6, 0
    for run in range(runs):
        error, *residuals = rough_and_smooth(rng, dof + 1)
        curves = Replicates.of(np.array(residuals), dof)
        root = spread @ curves.root
        draws = Source(root, dof, 200, [run]).draws(root)
        largest = np.abs(np.vstack([error, draws]) / curves.sd).max(axis=1)
        held += np.mean(largest >= largest[0]) > 0.05
    assert abs(held / runs - 0.95) < z_limit(1) * np.sqrt(0.05 * 0.95 / runs)


def test_replicates_keep_the_cross_products():
    for shape in ((5, 12), (40, 6)):
        residuals = np.random.default_rng(0).normal(size=shape) * np.geomspace(1, 1e-5, shape[1])
        residuals -= residuals.mean(axis=0)
        root = Replicates.of(residuals, len(residuals) - 1).root
        assert len(root) == min(shape[0] - 1, shape[1])
        np.testing.assert_allclose(root.T @ root, np.cov(residuals.T), rtol=1e-7)


def test_variance_draws_are_scaled_inverse_chi_squares():
    curves = Replicates.of(rough_and_smooth(np.random.default_rng(0), 7), 7)
    draws = curves.variance_draws(np.random.default_rng(1), 5000)
    assert_follows(7 * curves.sd[9] ** 2 / draws[:, 9], stats.chi2(7).cdf)


def test_strata_are_those_of_a_split_plot_anova():
    table = pd.DataFrame({"id": np.arange(48) // 4, "time": np.arange(48) % 2})
    table = table.assign(arm=table["id"] % 2, site=table["id"] // 4)
    design = build_design("~ arm + time + (time | id) + (1 | site)", table)
    x = design.fixed - np.r_[0, design.fixed.mean(axis=0)[1:]]
    y = np.random.default_rng(0).normal(size=(48, 2))
    strata = error_strata(x, y, design.random)
    assert [s.name for s in strata] == ["1|site", "1|id", "time|id", "residual"]
    np.testing.assert_allclose([s.size for s in strata], [3, 9, 12, 24])
    means = pd.DataFrame(y).groupby(table["id"]).transform("mean")
    within_sites = means - pd.DataFrame(y).groupby(table["site"]).transform("mean")
    np.testing.assert_allclose((strata[1].residuals ** 2).sum(axis=0), (within_sites**2).sum())
    dofs, shares = apportion(strata)
    np.testing.assert_allclose(dofs, [2, 8, 11, 24], atol=1e-6)
    np.testing.assert_allclose(shares[:3], np.eye(3), atol=1e-6)


def test_departures_match_quadrature_when_the_level_settles_the_prior():
    rng, share, slab = np.random.default_rng(0), 1 / (1 + np.e), np.exp(2.0)
    signal = (rng.random(200_000) < share) * slab**0.5 * rng.standard_cauchy(200_000)
    z = np.r_[np.sinh(0.02 * np.array([40, 80, 110])), np.abs(signal + rng.normal(size=200_000))]
    kept, variance = peaks._departures(z, trust=0.0)
    for index, score in enumerate(z[:3]):

        def moment(power, score=score):
            def density(b):
                return b**power * stats.cauchy.pdf(b, 0, slab**0.5) * stats.norm.pdf(score - b)

            return share * integrate.quad(density, score - 9, score + 9)[0]

        total = moment(0) + (1 - share) * stats.norm.pdf(score)
        mean = moment(1) / total
        expected = mean, moment(2) / total - mean**2
        np.testing.assert_allclose((kept[index] * score, variance[index]), expected, rtol=0.02)


def test_a_peak_that_a_prior_flattened_comes_back():
    rng, n = np.random.default_rng(0), 40
    truth = 8 / np.sqrt(n) * np.exp(-(((np.arange(T) - 30) / 1.5) ** 2) / 2)
    y = truth + rng.normal(size=(n, T))
    influence = (y - y.mean(axis=0))[:, None] / np.sqrt(n * (n - 1))
    flat, plain = np.zeros((1, T)), y.mean(axis=0)[None]
    posterior = Posterior.from_influence(
        WAVELET, flat, plain, influence, np.array([n - 1]), 2000, 0
    )
    draws = posterior.draws(np.ones(1))
    np.testing.assert_allclose(draws.mean(axis=0), posterior.mean[0], atol=1e-12)
    np.testing.assert_allclose(draws.std(axis=0), posterior.sd(np.ones(1)), rtol=0.08)
    assert abs(posterior.mean[0, 30] - truth[30]) < 3 / np.sqrt(n)
    assert np.mean((posterior.mean - truth) ** 2) < np.mean((plain - truth) ** 2)


def test_a_quiet_end_does_not_borrow_from_loud_neighbours():
    rng, n, sd = np.random.default_rng(0), 40, np.where(np.arange(T) == 0, 0.03, 1.0)
    worst = 0
    for _ in range(30):
        y = (rng.normal(size=(n, 1)) + 0.2 * rng.normal(size=(n, T))) * sd
        plain, influence = y.mean(axis=0), (y - y.mean(axis=0))[:, None] / np.sqrt(n * (n - 1))
        smooth = np.r_[plain[0] + 2 * sd[0] / np.sqrt(n), plain[1:]]
        posterior = Posterior.from_influence(
            WAVELET, smooth[None], plain[None], influence, np.array([n - 1]), 200, 0
        )
        worst = max(worst, abs(posterior.mean[0, 0] - plain[0]) * np.sqrt(n) / sd[0])
    assert worst < 3 * 0.2  # smoothing can remove no more than the white part of the noise


def test_the_scale_follows_a_quiet_stretch_and_leaves_even_noise_alone():
    rng, sd = np.random.default_rng(0), np.geomspace(0.01, 1, T)
    smooth = (rng.normal(size=(200, 1)) + rng.normal(size=(200, T)).cumsum(axis=1) / 3) * sd
    transform = adapted(WAVELET, smooth, 200, (T,))
    assert isinstance(transform, ScaledTransform)
    np.testing.assert_allclose(transform.inverse(transform.forward(smooth)), smooth, atol=1e-10)
    implied = transform.inverse_squared(transform.forward(smooth).var(axis=0)[None])[0]
    assert np.abs(np.log(implied / smooth.var(axis=0))).max() < np.log(4)
    assert not isinstance(adapted(WAVELET, rng.normal(size=(200, T)), 200, (T,)), ScaledTransform)
