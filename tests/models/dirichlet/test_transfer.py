"""The joint move of a label and the noise, on a target that can be sampled exactly."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from fmodels.models.dirichlet.kernels.partitions import Items, Urn
from fmodels.models.dirichlet.kernels.transfer import transfer
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import FALSE_ALARM, assert_follows

GROUP, MASS = np.array([0, 1, 1]), np.array([0.3, 1.0, 0.6])
STATES = np.array(list(product(range(3), repeat=3)))
RNG = np.random.default_rng(0)
VALUES, HEIGHTS = 4 * RNG.normal(size=(3, 4)), RNG.normal(size=27)
# Given the labels, exp(offset - place) is Gamma. Only the moved curve's group feels a change.
SHAPES = np.array([6.0, 9.0, 20.0])


def place_and_shape(labels):
    own = jnp.array([labels[0], (labels[1] + 2 * labels[2]) % 3])
    return jnp.r_[jnp.zeros(3), 0.3 * own, -0.2 * own], jnp.array(SHAPES)[jnp.r_[0, 0, 0, own, own]]


def log_density(labels, offsets):
    place, shape = place_and_shape(labels)
    x = offsets - place
    gammas = shape * x - jnp.exp(x) - jax.scipy.special.gammaln(shape)
    return jnp.array(HEIGHTS)[labels @ np.array([9, 3, 1])] + gammas.sum()


def items_at(offsets):
    weight = jnp.exp(offsets[3 + GROUP, None] - 2) * jnp.ones(4)
    return Items(jnp.array(VALUES), weight, jnp.eye(2)[GROUP], jnp.ones(4))


@pytest.mark.slow
def test_a_transfer_keeps_its_target():
    counts = np.eye(2)[GROUP].T @ np.eye(3)[STATES]
    exact = special.softmax(HEIGHTS + special.gammaln(MASS + counts).sum(axis=(1, 2)))
    rng = np.random.default_rng(1)
    start = STATES[rng.choice(27, 20_000, p=exact)]

    def run(key, labels, offsets):
        def step(state, key):
            urn = Urn(jnp.log(MASS), -jnp.inf)
            return transfer(key, *state, urn, log_density, items_at), None

        return jax.lax.scan(step, (labels, offsets), jax.random.split(key, 10))[0]

    with precision():
        place, shape = jax.device_get(jax.vmap(place_and_shape)(start))
        keys = jax.random.split(wrap_key(key_data(0)), len(start))
        labels, offsets = jax.jit(jax.vmap(run))(keys, start, place + np.log(rng.gamma(shape)))
        place, shape = jax.device_get(jax.vmap(place_and_shape)(labels))
        labels, offsets = jax.device_get((labels, offsets))
    assert (labels != start).any(axis=1).mean() > 0.5
    found = np.bincount(labels @ [9, 3, 1], minlength=27)
    assert stats.chisquare(found, len(start) * exact).pvalue > FALSE_ALARM
    assert_follows(stats.loggamma.cdf(offsets - place, shape)[:, 3:], stats.uniform.cdf)
