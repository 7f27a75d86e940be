"""Geweke's test: a sweep, then fresh data given the parameters, must leave the prior unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from fmodels.models.dirichlet.kernels import correlations
from fmodels.models.dirichlet.kernels.curve_samplers import (
    CurveData,
    GPSampler,
    HDPSampler,
    SDPSampler,
)
from fmodels.models.dirichlet.kernels.nested_sampler import NestedSampler, ReadingData
from fmodels.models.dirichlet.kernels.scales import ScalePrior, spectra
from fmodels.models.dirichlet.kernels.score_sampler import DEGREES, ScoreData, ScoreSampler
from fmodels.models.dirichlet.kernels.weights import Concentration
from fmodels.models.dirichlet.prepare.missing import find_gaps
from fmodels.models.dirichlet.prepare.ranges import build_ladder
from fmodels.sampling import Clock, variates
from fmodels.sampling.loop import begin
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import assert_mean, mean_and_error, z_limit

pytestmark = pytest.mark.slow

POINTS = np.array([[0.0], [1.0], [2.5]])
LADDER = build_ladder("matern32", POINTS, (0.5, 6), stride=8)
RUNGS, SD, SWEEPS, WARMUP, PRIOR_DRAWS = len(LADDER.ranges), 0.4, 20_000, 500, 200_000
GAMMA, ALPHA, LOCAL = (Concentration.of(pair) for pair in [(4, 2), (3, 2), (3, 3)])


def scale_prior(size):
    """Uneven anchors, which must not show in the result."""
    anchors = np.random.default_rng(0).normal(0, 0.2, (RUNGS, size))
    return ScalePrior(np.zeros(size), np.eye(size) / SD**2, anchors, np.zeros(RUNGS))


def alternate(sampler, data, refresh):
    """The recorded draws of a chain in which `refresh` redraws the data after every sweep."""

    def sweep(carry, number):
        state, data = carry
        keys = jax.random.split(jax.random.fold_in(wrap_key(key_data(1)), number))
        moved = sampler.step(keys[0], state, data, Clock(number, WARMUP))
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)
        return refresh(keys[1], state, data), sampler.record(keys[0], state, data)[0]

    def run(data):
        return lax.scan(sweep, (begin(sampler, key_data(0), data), data), jnp.arange(SWEEPS))[1]

    with precision():
        return {k: np.asarray(v[WARMUP:]) for k, v in jax.jit(run)(data).items()}


def curve_chain(sampler, group, missing, **process):
    values = np.zeros((len(group), len(POINTS)))
    values[missing] = np.nan
    prior = scale_prior(3 + 2 * sampler.groups)
    gaps, values = find_gaps(values), np.nan_to_num(values)
    data = CurveData(values, group, None, gaps, LADDER, prior, start=0, **process)

    def refresh(key, state, data):
        log_scales = data.prior.anchors[state.rung] + state.nuts.point.position
        noise = spectra(log_scales, data.ladder.eigenvalues[state.rung], sampler.groups).noise
        atom = state.labels if isinstance(sampler, HDPSampler) else state.labels[group]
        y = state.atoms[atom] + jnp.sqrt(noise[group]) * variates.normal(key, values.shape)
        y = y @ data.ladder.basis[state.rung].T
        if gaps is None:
            return state, data._replace(values=y)
        # The gaps keep the sampler's own values, and the rest is drawn given them.
        covariance = (data.ladder.basis[state.rung] * noise[group, None]) @ data.ladder.basis[
            state.rung
        ].T
        for row, points, real in zip(*gaps, strict=True):
            gap = points[real]
            pull = jnp.linalg.solve(covariance[row][np.ix_(gap, gap)], (state.filled - y)[row, gap])
            y = y.at[row].add(covariance[row][:, gap] @ pull)
        return state._replace(filled=y), data

    return alternate(sampler, data, refresh)


def assert_curves_follow_the_prior(draws):
    standard = np.log(draws["scales"]) / SD
    assert_mean(standard[None], 0 * standard[0])
    assert_mean(standard[None] ** 2, 1 + 0 * standard[0])
    assert_mean((draws["range"][:, None] == LADDER.ranges)[None], np.full(RUNGS, 1 / RUNGS))
    # Whitened by their prior covariances, the common mean and the atoms are standard normal.
    distance = np.abs(POINTS - POINTS.T)
    correlation = correlations.correlation("matern32", distance, draws["range"][:, None, None])
    sigma, scale, nugget = draws["scales"].T[:3, :, None, None] ** 2
    pairs = [
        (sigma * correlation, (draws["atoms"] - draws["centre"][:, None]).swapaxes(1, 2)),
        (scale * correlation + nugget * np.eye(len(POINTS)), draws["centre"][..., None]),
    ]
    for covariance, curves in pairs:
        white = np.linalg.solve(np.linalg.cholesky(covariance), curves)
        assert_mean((white**2).mean(axis=2)[None], np.ones(len(POINTS)))


def assert_gamma(draws, prior):
    ones = np.ones(draws.shape[1:])
    assert_mean(draws[None], ones * prior.shape / prior.rate)
    assert_mean(np.log(draws)[None], ones * (special.digamma(prior.shape) - np.log(prior.rate)))


def assert_same_partitions(chain, simulated):
    """The chances that each pair is together, and of each number of clusters, agree."""

    def features(labels):
        first, second = np.triu_indices(labels.shape[1], 1)
        count = 1 + (np.diff(np.sort(labels), axis=1) > 0).sum(axis=1)
        return np.c_[labels[:, first] == labels[:, second], count[:, None] == [1, 2, 3]]

    mean, error = mean_and_error(features(chain)[None])
    exact = features(simulated)
    z = (mean - exact.mean(axis=0)) / np.sqrt(error**2 + exact.var(axis=0) / len(exact))
    assert np.abs(z).max() < z_limit(z.size)


def dirichlet(rng, mass):
    mass = np.maximum(mass, 1e-30)
    return special.softmax(np.log(rng.gamma(mass + 1)) - rng.exponential(1 / mass), axis=-1)


def categorical(rng, weights):
    return (weights.cumsum(axis=-1) < rng.uniform(size=(*weights.shape[:-1], 1))).sum(axis=-1)


def prior_weights(rng, slots):
    beta = dirichlet(rng, GAMMA.sample(rng, PRIOR_DRAWS, 1, 1) * np.ones(slots) / slots)
    return dirichlet(rng, ALPHA.sample(rng, PRIOR_DRAWS, 1, 1) * beta.repeat(2, axis=1))


def test_gp_sampler():
    assert_curves_follow_the_prior(curve_chain(GPSampler(2, 2), np.array([0, 0, 1]), np.s_[:0]))


def test_sdp_sampler():
    draws = curve_chain(SDPSampler(4, 4), np.array([0, 0, 1, 2, 3]), np.s_[:0], gamma=GAMMA)
    assert_curves_follow_the_prior(draws)
    assert_gamma(draws["gamma"], GAMMA)
    rng = np.random.default_rng(0)
    gamma, labels = GAMMA.sample(rng, PRIOR_DRAWS), np.zeros((PRIOR_DRAWS, 4), int)
    for u in range(1, 4):
        earlier = labels[np.arange(PRIOR_DRAWS), rng.integers(u, size=PRIOR_DRAWS)]
        labels[:, u] = np.where(rng.uniform(size=PRIOR_DRAWS) < gamma / (u + gamma), u, earlier)
    assert_same_partitions(draws["labels"], labels)


def test_hdp_sampler_with_gaps():
    group, missing = np.array([0, 0, 0, 0, 1, 1, 1]), ([0, 0, 5], [0, 2, 1])
    draws = curve_chain(HDPSampler(2, 3), group, missing, gamma=GAMMA, alpha=ALPHA)
    assert_curves_follow_the_prior(draws)
    assert_gamma(draws["gamma"], GAMMA)
    assert_gamma(draws["alpha"], ALPHA)
    rng = np.random.default_rng(0)
    assert_same_partitions(draws["labels"], categorical(rng, prior_weights(rng, 3)[:, group]))


def test_score_sampler():
    group, variance = np.array([0, 0, 0, 0, 1, 1, 1]), np.array([2.0, 0.5])
    zeros, prior = np.zeros((len(group), 2)), np.array([[0.0], [SD]]).repeat(3, axis=1)
    curves = zeros[0], np.eye(2), zeros, zeros
    data = ScoreData(zeros, group, variance, *curves, prior, np.ones(3), GAMMA, ALPHA, 0, 0.0)

    def refresh(key, state, data):
        trust_key, noise_key = jax.random.split(key)
        trust = variates.gamma(trust_key, DEGREES / 2, group.shape) * 2 / DEGREES
        sd = jnp.exp(state.log_scales.value[1:][group]) / jnp.sqrt(trust)
        scores = state.atoms[state.labels] + sd[:, None] * variates.normal(noise_key, zeros.shape)
        return state._replace(trust=trust), data._replace(scores=scores)

    draws = alternate(ScoreSampler(2, 3), data, refresh)
    deviations = (draws["atoms"] - draws["centre"][:, None]) / draws["scales"][:, :1, None]
    standard = np.c_[
        np.log(draws["scales"]) / SD,
        draws["centre"] / variance**0.5,
        (deviations / variance**0.5).reshape(len(deviations), -1),
    ]
    assert_mean(standard[None], 0 * standard[0])
    assert_mean(standard[None] ** 2, 1 + 0 * standard[0])
    assert_gamma(draws["gamma"], GAMMA)
    assert_gamma(draws["alpha"], ALPHA)
    rng = np.random.default_rng(0)
    assert_same_partitions(draws["labels"], categorical(rng, prior_weights(rng, 3)[:, group]))


def test_nested_sampler():
    group, level = np.array([[0, 0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 1, 2, 0, 0, 1, 1]])
    noise_prior, zeros = np.array([[6.0, 4.0], [5.0, 5.0], [7.0, 7.0]]), np.zeros(len(group))
    priors = LADDER, scale_prior(3), noise_prior, GAMMA, ALPHA, LOCAL
    data = ReadingData(zeros, group, level, zeros, *priors, 0, np.ones((2, 3)), np.zeros((2, 3)))

    def refresh(key, state, data):
        noise = jnp.sqrt(state.noise[group, level]) * variates.normal(key, group.shape)
        return state, data._replace(value=state.atoms[state.labels, level] + noise)

    draws = alternate(NestedSampler(2, 3, True), data, refresh)
    assert_curves_follow_the_prior(draws)
    for name, prior in {"gamma": GAMMA, "alpha": ALPHA, "alpha_local": LOCAL}.items():
        assert_gamma(draws[name], prior)
    assert_mean(draws["noise"][None] ** -2.0, np.full((2, 3), 6 / 4))
    rng = np.random.default_rng(0)
    mass = LOCAL.sample(rng, PRIOR_DRAWS, 2, 1) * prior_weights(rng, 3)
    local = dirichlet(rng, mass[:, :, None].repeat(3, axis=2))
    assert_same_partitions(draws["labels"], categorical(rng, local[:, group, level]))
