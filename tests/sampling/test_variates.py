from itertools import combinations

import jax
import numpy as np
import pytest
from scipy import stats

from fmodels.sampling import variates
from fmodels.sampling.diagnostics import complaint, diagnose, rhat_and_ess
from fmodels.sampling.generator import from_column
from fmodels.sampling.metropolis import accepts
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import FALSE_ALARM, assert_follows

SHAPE = (200_000,)


@pytest.fixture(params=["float64", "float32"])
def key(request):
    with precision(request.param):
        yield wrap_key(key_data(0))


def test_simple_variates(key):
    assert_follows(variates.uniform(key, SHAPE), stats.uniform.cdf)
    assert_follows(variates.normal(key, SHAPE), stats.norm.cdf)
    assert_follows(variates.exponential(key, SHAPE), stats.expon.cdf)


@pytest.mark.smoke
def test_the_generator_is_splitmix64(key):
    """The published first words from the seed 1234567. Narrower bits are their leading ones."""
    words = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], np.uint64)
    known = wrap_key(np.array([0, 1234567], np.uint32))
    np.testing.assert_array_equal(jax.random.bits(known, (3,), np.uint32), words >> 32)


def test_related_keys_give_independent_streams():
    """Across sweeps, the first words of a key, its children and its grandchildren."""

    def streams(number):
        parent = jax.random.fold_in(wrap_key(key_data(0)), number)
        children = [*jax.random.split(parent, 3), *(jax.random.fold_in(parent, i) for i in (0, 1))]
        family = [parent, *children, *jax.random.split(children[0]), *jax.random.split(children[1])]
        return jax.numpy.concatenate([variates.uniform(member, (3,)) for member in family])

    draws = np.asarray(jax.jit(jax.vmap(streams))(np.arange(SHAPE[0])))
    cells = (np.c_[draws[1:], draws[:-1]].T * 16).astype(int, order="C")
    pairs = list(combinations(cells, 2))
    worst = min(stats.chisquare(np.bincount(16 * a + b, minlength=256)).pvalue for a, b in pairs)
    assert worst > FALSE_ALARM / len(pairs)


def test_columns_keep_their_noise_and_are_independent(key):
    def noise(first, width):
        own = jax.random.split(jax.random.fold_in(from_column(key, first), 3))
        return np.concatenate([variates.uniform(part, (3, 3, width)) for part in own])

    whole = noise(0, SHAPE[0])
    np.testing.assert_array_equal(noise(1234, 5), whole[..., 1234:1239])
    rows = whole.reshape(18, -1)
    cells = (np.r_[rows[:, 1:], rows[:, :-1]] * 16).astype(int)
    pairs = list(combinations(cells, 2))
    worst = min(stats.chisquare(np.bincount(16 * a + b, minlength=256)).pvalue for a, b in pairs)
    assert worst > FALSE_ALARM / len(pairs)


def test_gamma_and_dirichlet(key):
    draw = jax.jit(variates.log_gamma, static_argnums=2)
    for concentration in (0.01, 0.5, 1.0, 17.0, 5e4):
        assert_follows(draw(key, concentration, SHAPE), stats.loggamma(concentration).cdf)
    pairs = jax.jit(variates.log_dirichlet)(key, np.tile([0.4, 3.0], (*SHAPE, 1)))
    assert_follows(np.exp(pairs[:, 0]), stats.beta(0.4, 3).cdf)


@pytest.mark.parametrize("size", [0.0, 0.01, 1.0, 30.0])
def test_laplace_mixing(key, size):
    first, second = jax.random.split(key)
    v = variates.laplace_mixing(
        size, variates.normal(first, SHAPE), variates.uniform(second, SHAPE)
    )
    if size == 0:
        assert_follows(v, stats.gamma(0.5).cdf)
    else:
        assert_follows(1 / v, stats.invgauss(2**-0.5 / size, scale=2).cdf)


@pytest.mark.smoke
def test_diagnostics_match_arviz():
    import arviz

    draws = np.random.default_rng(0).normal(size=(3, 2000, 3))
    for index in range(1, 2000):
        draws[:, index] += [0, 0.8, 0.5] * draws[:, index - 1]
    draws[..., 2] = draws[..., 2].round()
    draws[0, :, 1] += 0.3
    draws[0, :, 0] *= 3  # only the folded half sees this
    rhat, ess = rhat_and_ess(draws)
    assert rhat[0] > 1.1
    for index in range(3):
        assert rhat[index] == pytest.approx(arviz.rhat(draws[..., index]), 1e-5)
        assert ess[index] == pytest.approx(arviz.ess(draws[..., index], method="bulk"), rel=0.03)


def test_poor_chains_are_named():
    good = np.random.default_rng(0).normal(size=(2, 500, 4))
    assert complaint(diagnose({"a": good, "fixed": 0 * good})) is None
    apart = good + np.array([0, 2])[:, None, None]
    assert "disagree on b" in complaint(diagnose({"a": good, "b": apart}))
    assert "disagree on b" in complaint(diagnose({"a": good, "b": good * np.nan}))


def test_an_overflowing_candidate_is_refused():
    gains = np.array([np.inf, np.nan, -np.inf, 0.0, 500.0])
    assert accepts(gains, 0.5).tolist() == [False, False, False, True, True]
