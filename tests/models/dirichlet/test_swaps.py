"""Each exchange between two atoms, against an enumeration of the states that it can reach."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import special, stats

from fmodels.models.dirichlet.kernels import swaps
from fmodels.models.dirichlet.kernels.levels import Tally
from fmodels.models.dirichlet.kernels.weights import Sharing
from fmodels.sampling.metropolis import Walker
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import FALSE_ALARM
from tests.models.dirichlet import dense

SIZE = np.array([[[2, 1, 1], [1, 1, 2]], [[1, 2, 3], [1, 1, 1]]], float)  # atom, group, level
TABLES = np.minimum(SIZE, 2)
ATOMS, CENTRE = np.array([[0.5, 0.3, 0.6], [-0.4, -0.1, -0.3]]), np.array([0.1, 0.0, 0.2])
MEAN = ATOMS[:, None] + np.array([[0.1], [-0.2]])
NOISE, COVARIANCE = np.full((2, 3), 0.4), 0.5 * dense.squared_exponential(np.arange(3.0), 1.2)
MASS, PI = np.array([0.4, 2.0]), np.array([[0.3, 0.7], [0.55, 0.45]])
SHARING = Sharing(None, Walker(np.log(MASS.sum()), 0, 1), np.log(MASS / MASS.sum()), np.log(PI))


def exchanged(flips, part):
    return np.where(flips, part[::-1], part)


def log_seating(flips):
    return special.gammaln(MASS[:, None] + exchanged(flips, TABLES).sum(axis=2)).sum()


def given_the_atoms(flips):
    size, mean, tables = (exchanged(flips, part) for part in (SIZE, MEAN, TABLES))
    misfit = size * (mean - ATOMS[:, None]) ** 2 / NOISE
    return (tables * np.log(PI.T[..., None]) - misfit / 2).sum()


def without_the_atoms(flips):
    total = log_seating(flips)
    for size, mean in zip(exchanged(flips, SIZE), exchanged(flips, MEAN), strict=True):
        covariance = np.tile(COVARIANCE, (2, 2)) + np.diag((NOISE / size).ravel())
        total += stats.multivariate_normal.logpdf((mean - CENTRE).ravel(), cov=covariance)
    return total


def with_the_atoms_exchanged_too(flips):
    atoms = exchanged(flips[0], ATOMS)
    return log_seating(flips) + stats.multivariate_normal.logpdf(atoms, CENTRE, COVARIANCE).sum()


def cells(key, tally, sharing):
    return swaps.swap_cells(key, tally, ATOMS, NOISE, sharing)


def blocks(key, tally, sharing):
    return swaps.swap_blocks(key, tally, CENTRE, COVARIANCE, NOISE, sharing)


def relink(key, tally, sharing):
    values, vectors = np.linalg.eigh(COVARIANCE)
    return swaps.relink(key, tally, tally.mean[:, 0] - 0.1, vectors * np.sqrt(values), sharing)


@pytest.mark.parametrize(
    ("move", "log_density", "groups_apart"),
    [
        (cells, given_the_atoms, 2),
        (blocks, without_the_atoms, 2),
        (relink, with_the_atoms_exchanged_too, 1),
    ],
)
@pytest.mark.slow
def test_an_exchange_keeps_its_target(move, log_density, groups_apart):
    patterns = np.reshape(
        list(product([False, True], repeat=3 * groups_apart)), (-1, groups_apart, 3)
    )
    states = np.broadcast_to(patterns, (len(patterns), 2, 3))
    exact = special.softmax([log_density(flips) for flips in states])
    start = states[np.random.default_rng(0).choice(len(states), 20_000, p=exact)]
    parts = (SIZE, MEAN, 0 * SIZE, TABLES)
    tallies = Tally(*(exchanged(start[:, None], part) for part in parts))
    with precision():
        keys = jax.random.split(wrap_key(key_data(0)), len(start))
        flips = (
            np.asarray(jax.jit(jax.vmap(move, (0, 0, None)))(keys, tallies, SHARING).mean)[:, 0]
            != MEAN[0]
        )
    assert (flips != start).any(axis=(1, 2)).mean() > 0.2
    counts = (flips[:, None] == states).all(axis=(2, 3)).sum(axis=0)
    assert counts.sum() == len(start)
    tails = [stats.binomtest(n, len(start), p).pvalue for n, p in zip(counts, exact, strict=True)]
    assert min(tails) > FALSE_ALARM / len(states)
