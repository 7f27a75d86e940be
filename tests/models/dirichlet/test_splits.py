"""The nested model's split and merge alone, on exact draws of the joint distribution."""

import jax
import numpy as np
import pytest

from fmodels.models.dirichlet.kernels import splits
from fmodels.models.dirichlet.kernels.weights import Sharing
from fmodels.sampling.metropolis import Walker
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import z_limit
from tests.models.dirichlet import dense
from tests.models.dirichlet.test_geweke import categorical, dirichlet

GROUP, LEVEL = np.array([[0, 0, 0, 0, 1, 1, 1], [0, 0, 1, 2, 0, 1, 1]])
COUNT, SLOTS, GAMMA, ALPHA, LOCAL = 20_000, 4, 3.0, 2.0, np.array([1.5, 6.0])
NOISE, CENTRE = np.array([[0.2, 0.4, 0.3], [0.5, 0.2, 0.3]]), np.array([0.3, 0.0, -0.2])
ROOT = np.linalg.cholesky(dense.squared_exponential(np.arange(3.0), 1.2))


def features(labels, atoms, beta, pi, value):
    draws, first = np.arange(COUNT), labels[:, 0]
    used = (labels[..., None] == np.arange(SLOTS)).any(axis=1).sum(axis=1)
    misfit = (value - atoms[draws[:, None], labels, LEVEL]) ** 2
    rough = np.square((atoms - CENTRE) @ np.linalg.inv(ROOT).T).sum(axis=(1, 2))
    weights = beta[draws, first], pi[draws, :, first], (beta**2).sum(axis=1), (pi**2).sum(axis=2)
    together = labels[:, 1:] == labels[:, :1]
    return np.column_stack([used[:, None] == [1, 2, 3], together, misfit, rough, *weights])


@pytest.mark.slow
def test_splits_and_merges_keep_the_joint_distribution():
    rng = np.random.default_rng(0)
    beta = dirichlet(rng, np.full((COUNT, SLOTS), GAMMA / SLOTS))
    pi = np.maximum(dirichlet(rng, ALPHA * beta[:, None].repeat(2, axis=1)), 1e-300)
    local = dirichlet(rng, (LOCAL[:, None] * pi)[:, :, None].repeat(3, axis=2))
    labels = categorical(rng, local[:, GROUP, LEVEL]).astype(np.int32)
    atoms = CENTRE + rng.normal(size=(COUNT, SLOTS, 3)) @ ROOT.T
    value = rng.normal(atoms[np.arange(COUNT)[:, None], labels, LEVEL], NOISE[GROUP, LEVEL] ** 0.5)

    def moves(each):
        key, labels, atoms, beta, pi, value = each
        gamma, alpha = (Walker(np.log(x), 0.0, 1.0) for x in (GAMMA, ALPHA))
        fixed = splits.Setting(value, GROUP, LEVEL, NOISE, np.log(LOCAL), CENTRE, ROOT)

        def move(state, key):
            return splits.split_or_merge(key, *state, fixed), None

        start = labels, atoms, Sharing(gamma, alpha, beta, pi)
        return jax.lax.scan(move, start, jax.random.split(key, 6))[0]

    with precision():
        keys = jax.random.split(wrap_key(key_data(0)), COUNT)
        moved = jax.lax.map(moves, (keys, labels, atoms, np.log(beta), np.log(pi), value))
        new, curves, sharing = jax.tree.map(np.asarray, moved)
    assert (new != labels).any(axis=1).mean() > 0.1
    after = features(new, curves, np.exp(sharing.log_beta), np.exp(sharing.log_pi), value)
    change = after - features(labels, atoms, beta, pi, value)
    z = change.mean(axis=0) / change.std(axis=0) * COUNT**0.5
    assert np.abs(z).max() < z_limit(z.size)
