"""The fast likelihoods and the collapsed moves against dense algebra and enumeration."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from fmodels.models.dirichlet.kernels import correlations, gaps, levels, partitions, weights
from fmodels.models.dirichlet.kernels.marginal import gather, log_marginal
from fmodels.models.dirichlet.kernels.scales import spectra
from fmodels.models.dirichlet.prepare.missing import find_gaps
from fmodels.models.dirichlet.prepare.ranges import eigenbasis
from fmodels.sampling.runtime import precision
from tests.checks import assert_mean
from tests.models.dirichlet import dense

X = np.array([0.0, 0.4, 1.0, 1.1, 3.0])
R = dense.squared_exponential(X, 1.5)
VALUES, BASIS = eigenbasis("squared_exponential", X[:, None], 1.5)
SCALES = np.array([0.8, 1.3, 0.1, 0.3, 0.5, 0.2, 0.6, 0.05, 0.4])


@pytest.fixture(autouse=True)
def float64():
    with precision():
        yield


@pytest.mark.smoke
def test_the_marginal_likelihood_is_the_dense_one():
    group, atom = np.array([0, 0, 0, 1, 1, 2]), np.array([3, 3, 3, 3, 3, 0])
    y = np.random.default_rng(0).normal(size=(6, 5))
    cells = gather(y @ BASIS, group, np.eye(3), np.eye(4)[[3, 3, 0]])
    fast = jax.jit(log_marginal)(cells, spectra(np.log(SCALES), VALUES, 3, np))
    assert fast == pytest.approx(
        dense.log_density(y, dense.curve_covariance(atom, group, R, SCALES))
    )


@pytest.mark.parametrize(("name", "nu"), [("matern12", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_matern_kernels_match_the_bessel_form(name, nu):
    z = np.sqrt(2 * nu) * X[1:] / 1.5
    expected = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    np.testing.assert_allclose(correlations.correlation(name, X[1:], 1.5), expected)


def test_gaps_are_integrated_out_exactly():
    rng = np.random.default_rng(0)
    y, atoms, noise = rng.normal(size=(2, 5)), rng.normal(size=(3, 5)), 0.1 + VALUES
    holed = np.where([[0, 1, 1, 0, 0], [1, 0, 0, 0, 0]], np.nan, y)
    weight = np.tile(1 / noise, (2, 1))
    hidden = jax.jit(gaps.condition)(find_gaps(holed), y @ BASIS, weight, atoms @ BASIS, BASIS)
    fast = hidden.credit - (((y[:, None] - atoms) @ BASIS) ** 2 / noise).sum(axis=2) / 2
    slow = [[dense.log_density(row - atom, R + 0.1 * np.eye(5)) for atom in atoms] for row in holed]
    np.testing.assert_allclose(np.diff(fast), np.diff(slow))


def test_the_likelihoods_of_readings_are_the_dense_ones():
    rng = np.random.default_rng(0)
    value, group, level = rng.normal(size=14), rng.integers(2, size=14), rng.integers(4, size=14)
    noise, centre = rng.uniform(0.1, 1, (2, 5)), rng.normal(size=5)
    errors, tally = np.diag(noise[group, level]), jax.jit(levels.tally, static_argnums=3)
    given_centre = []
    for labels in rng.integers(3, size=(3, 14)):
        counted = tally(value, labels, group * 5 + level, (3, 2, 5))
        fast = jax.jit(levels.log_evidence)(counted, noise, centre, R)
        fast -= (counted.squares / noise).sum() / 2
        covariance = np.equal.outer(labels, labels) * R[np.ix_(level, level)] + errors
        given_centre.append(fast - dense.log_density(value - centre[level], covariance))
    assert np.ptp(given_centre) < 1e-9
    integrated, where = [], np.ix_(*[labels * 5 + level] * 2)
    for scales in rng.uniform(0.1, 2, (3, 3)):
        roots = (BASIS * np.sqrt(v) for v in spectra(np.log(scales), VALUES, 0, np)[:2])
        fast = jax.jit(levels.integrate)(*counted.pooled(noise), *roots).log_density
        covariance = dense.atom_covariance(np.arange(3), R, scales)[where] + errors
        integrated.append(fast - dense.log_density(value, covariance))
    assert np.ptp(integrated) < 1e-9


@pytest.mark.parametrize("move", [partitions.split_or_merge, partitions.reseat])
@pytest.mark.slow
def test_each_move_alone_matches_enumeration(move):
    rng = np.random.default_rng(0)
    value, noise, group = (
        rng.normal(size=(4, 2)),
        rng.uniform(0.2, 1, (4, 2)),
        np.array([0, 0, 1, 1]),
    )

    def likelihood(labels):
        same = np.equal.outer(labels, labels)
        return sum(
            dense.log_density(value[:, j], 1.5 * same + np.diag(noise[:, j])) for j in (0, 1)
        )

    @jax.jit
    def run(urn, member):
        items = partitions.Items(*map(jnp.array, (value, 1 / noise, member, [1.5, 1.5])))
        keys = jax.random.split(jax.random.key(0), 40_000)
        return jax.lax.scan(lambda z, key: (move(key, z, items, urn),) * 2, jnp.arange(4), keys)[1]

    def check(urn, member, states, log_prior):
        exact = special.softmax([log_prior(labels) + likelihood(labels) for labels in states])
        chain = np.asarray(run(urn, member))
        assert_mean(dense.together(chain)[None], exact @ dense.together(states))

    def restaurant(labels):
        return (np.log(0.7) + special.gammaln(np.bincount(labels))).sum()

    def franchise(labels):
        counts = np.eye(2)[group].T @ np.eye(4)[labels]
        return (special.gammaln(mass + counts) - special.gammaln(mass)).sum()

    mass = np.array([1.2, 0.5, 0.1, 0.3])
    one_urn = np.eye(2)[[0, 0, 0, 0]]
    check(
        partitions.Urn(np.full(4, -np.inf), np.log(0.7)), one_urn, dense.partitions(4), restaurant
    )
    states = np.array(list(product(range(4), repeat=4)))
    check(partitions.Urn(np.log(mass), np.float64(-np.inf)), np.eye(2)[group], states, franchise)


def test_tables_have_their_expected_number():
    customers, mass = np.array([[0, 1, 7], [30, 0, 4]]), np.array([0.2, 1e-200, 3])
    count = jax.vmap(lambda key: weights.count_tables(key, jnp.array(customers), np.log(mass), 50))
    tables = jax.jit(count)(jax.random.split(jax.random.key(0), 4000))
    chances = mass[:, None] / (mass[:, None] + np.arange(30))
    assert_mean(tables[None], (chances * (np.arange(30) < customers[..., None])).sum(axis=2))
