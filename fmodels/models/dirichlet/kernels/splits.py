"""Split one atom's readings between two atoms, or merge two, together with their weights.

The pair's total weight stays as it is, in beta and in each group's pi. A proposal says which of its
readings go to the second atom, and then draws that atom's shares of the totals. The two atoms and
the local weights are integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, logsumexp, one_hot, sigmoid

from fmodels.likelihood.arrays import Tensor
from fmodels.models.dirichlet.kernels import levels
from fmodels.models.dirichlet.kernels.weights import Sharing, choose, draw_weights, log_rising
from fmodels.sampling import variates
from fmodels.sampling.metropolis import accepts

_ROUNDS = 4  # of EM, for the proposal
_SUREST = 12.0  # of its log odds


class Setting(NamedTuple):
    """What the move holds fixed.

    Attributes:
        value, group, level: One entry for each reading.
        noise, log_local: Variances (U, M), and each group's log alpha_local.
        centre, root: The atoms' prior mean, and a square root of their covariance.
    """

    value: Tensor
    group: Tensor
    level: Tensor
    noise: Array
    log_local: Array
    centre: Array
    root: Array


def split_or_merge(
    key: Array, labels: Array, atoms: Array, sharing: Sharing, fixed: Setting
) -> tuple[Array, Array, Sharing]:
    """A Metropolis-Hastings step of the labels, the atoms and the weights."""
    keys, slots = jax.random.split(key, 6), len(atoms)
    uniform, used = variates.uniform(keys[0], (4, 1)), one_hot(labels, slots).max(axis=0) > 0
    splitting, first = uniform[0, 0] < 0.5, choose(uniform[1], jnp.log(1.0 * used)[:, None])[0]
    partners = jnp.where(splitting, ~used, used).at[first].set(False)
    pair = jnp.stack([first, choose(uniform[2], jnp.log(partners + 1e-30)[:, None])[0]])
    member, away = (labels == pair[0]) | (labels == pair[1]), labels == pair[1]

    odds = _log_odds(keys[1], member, fixed)
    proposed = member & splitting & (variates.uniform(keys[2], labels.shape) < sigmoid(odds))
    apart = proposed | away
    allocation = jnp.where(member, log_sigmoid(jnp.where(apart, odds, -odds)), 0).sum()
    merged = used.sum() - 1 + splitting  # the atoms in use when the two are one
    hastings = jnp.log((slots - merged) / (merged + 1)) - allocation

    tallies = lax.map(lambda side: _tally(member, side, fixed), jnp.stack([away, proposed]))
    new = jax.tree.map(lambda part: part[1], tallies)
    shared = _reshare(keys[3], sharing, pair, new.size.sum(axis=2))
    both = tallies, jax.tree.map(lambda *parts: jnp.stack(parts), sharing, shared)
    now, then = lax.map(lambda each: _log_weight(each[0], each[1], pair, fixed), both)
    gain = then - now + jnp.where(splitting, hastings, -hastings)
    accept = partners.any() & apart.any() & (member & ~apart).any() & accepts(gain, uniform[3, 0])

    noise = variates.normal(keys[4], (2, 2, atoms.shape[1]))
    precision, mean = new.pooled(fixed.noise)
    curves = levels.smooth(precision, mean, fixed.centre, fixed.root, noise)
    moved = jnp.where(member, pair[proposed.astype(int)], labels).astype(labels.dtype)
    after, before = (moved, atoms.at[pair].set(curves), shared), (labels, atoms, sharing)
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), after, before)


def _tally(member: Array, away: Array, fixed: Setting) -> levels.Tally:
    (groups, size), side = fixed.noise.shape, jnp.where(member, away, 2)
    whole = levels.tally(fixed.value, side, fixed.group * size + fixed.level, (3, groups, size))
    return jax.tree.map(lambda part: part[:2], whole)


def _log_odds(key: Array, member: Array, fixed: Setting) -> Array:
    """That each reading goes to the second atom. It sees the pair's readings, not their labels.

    Two curves are fitted by EM, from a cut between high and low readings or between groups.
    """
    (groups, size), y, level = fixed.noise.shape, fixed.value, fixed.level
    precision, own = 1 / fixed.noise[fixed.group, level], one_hot(fixed.group, groups)

    def pooled(shares: Array) -> tuple[Array, Array]:
        total, pull = (
            jnp.zeros((2, 2, size))
            .at[..., level]
            .add(jnp.stack([shares * precision, shares * precision * y]))
        )
        return total, pull / jnp.maximum(total, 1e-20)

    def improve(_: int, odds: Array) -> Array:
        shares = member * sigmoid(jnp.stack([-odds, odds]))
        curves = levels.smooth(*pooled(shares), fixed.centre, fixed.root)
        fit = own @ jnp.log(shares @ own + 0.1).T - (precision * (y - curves[:, level]) ** 2).T / 2
        return jnp.clip(fit[:, 1] - fit[:, 0], -_SUREST, _SUREST)

    coins = variates.uniform(key, (groups + 2,))
    high = y > pooled(member * jnp.ones((2, 1)))[1][0, level]
    side = jnp.where(coins[-1] < 0.3, coins[fixed.group] < 0.5, high ^ (coins[-2] < 0.5))
    return lax.fori_loop(0, _ROUNDS, improve, jnp.where(side, _SUREST, -_SUREST))


def _reshare(key: Array, sharing: Sharing, pair: Array, counts: Array) -> Sharing:
    """Share out the pair's weights, as if each of its readings (2, U) had a table of its own."""
    beta_key, pi_key = jax.random.split(key)
    log_slot = sharing.gamma.value - np.log(len(sharing.log_beta))
    log_beta = draw_weights(beta_key, log_slot, (counts > 0).sum(axis=1))
    log_beta += logsumexp(sharing.log_beta[pair])
    log_pi = draw_weights(pi_key, sharing.alpha.value + log_beta, counts.T)
    log_pi += logsumexp(sharing.log_pi[:, pair], axis=1, keepdims=True)
    return sharing._replace(
        log_beta=sharing.log_beta.at[pair].set(log_beta),
        log_pi=sharing.log_pi.at[:, pair].set(log_pi),
    )


def _log_weight(two: levels.Tally, sharing: Sharing, pair: Array, fixed: Setting) -> Array:
    """The log of the target over the density of `_reshare`, whose beta priors cancel."""
    counts, log_pi = two.size.sum(axis=2), sharing.log_pi[:, pair].T
    users, log_slot = (counts > 0).sum(axis=1), sharing.gamma.value - np.log(len(sharing.log_beta))

    def over_proposal(log_mass: Array, counts: Array, log_weights: Array) -> Array:
        shares = jnp.where(counts > 0, log_weights - logsumexp(log_weights, axis=0), 0)
        whole = log_rising(logsumexp(log_mass, axis=0), counts.sum(axis=0))
        return (log_rising(log_mass, counts) - counts * shares).sum() - whole.sum()

    weights = over_proposal(jnp.full(2, log_slot), users, sharing.log_beta[pair])
    weights += over_proposal(sharing.log_mass[pair, None], counts, log_pi)
    seating = log_rising((fixed.log_local + log_pi)[..., None], two.size).sum()
    fit = levels.log_evidence(two, fixed.noise, fixed.centre, fixed.root @ fixed.root.T)
    return weights + seating + fit - (two.squares / fixed.noise).sum() / 2
