"""Moves between partitions, with the atoms and the groups' weights integrated out.

An atom drawn from the prior almost never fits a long curve, so a sampler that conditions on the
atoms cannot open a cluster. These moves compare marginal likelihoods instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp, one_hot

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.elimination import conditional
from fmodels.sampling import variates

VISITS = 24  # items that one sweep reseats one by one


class Items(NamedTuple):
    """The n things to cluster: curves, or the mean curves of groups.

    Attributes:
        value, precision: Coefficients about the common mean, and their precisions, (n, T).
        group: Indicators (n, U) of the urn from which each draws its atom.
        variance: An atom's prior variances, (T,).
    """

    value: Array
    precision: Array
    group: Array
    variance: Array

    def log_predictive(self, i: Array, sums: Array) -> Array:
        """The log density of item i in each cluster, whose `sums` are of `terms`."""
        mean, variance = conditional(sums[:, 0], sums[:, 1], jnp.zeros(()), self.variance)
        total = variance + 1 / self.precision[i]
        return -(variates.quick_log(total) + (self.value[i] - mean) ** 2 / total).sum(axis=-1) / 2

    def terms(self, i: Array) -> Array:
        return jnp.stack([self.precision[i], self.precision[i] * self.value[i]], axis=-2)


class Urn(NamedTuple):
    """An item joins slot k with weight (its group's count there) + mass_k.

    The vacant slots also share the weight `fresh`. A Dirichlet process has no mass and
    fresh = gamma. A hierarchical one has mass = alpha beta and nothing fresh. Both are logarithms.
    """

    log_mass: Array
    log_fresh: Array

    def log_opening(self, vacant: Array) -> Array:
        """The weight of each vacant slot."""
        share = self.log_fresh - jnp.log(jnp.maximum(vacant.sum(), 1))
        return jnp.where(vacant, jnp.logaddexp(self.log_mass, share), -jnp.inf)

    def log_seats(self, counts: Array, group: Array) -> Array:
        """The weight of every slot for an item of `group`, given the others' `counts` (K, U)."""
        vacant = counts.sum(axis=1) == 0
        joining = jnp.logaddexp(jnp.log(counts @ group), self.log_mass)
        return jnp.where(vacant, self.log_opening(vacant), joining)


def scatter(key: Array, n: int, start: Tensor | int, most: int) -> Array:
    """Deal n items in turn to `start` clusters or, if that is 0, to between 1 and `most`."""
    clusters = jnp.where(start > 0, start, 1 + (most * variates.uniform(key)).astype(int))
    return (jnp.arange(n) % clusters).astype(jnp.int32)


def reseat(key: Array, labels: Array, items: Items, urn: Urn) -> Array:
    """Gibbs updates of a run of items, one at a time."""
    n, slots = len(labels), len(urn.log_mass)
    start_key, noise_key = jax.random.split(key)
    start = jax.random.randint(start_key, (), 0, n)
    gumbel = -jnp.log(variates.exponential(noise_key, (min(n, VISITS), slots)))

    def visit(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, sums, counts = carry
        i = (start + turn) % n
        terms, group = items.terms(i), items.group[i]
        sums, counts = sums.at[labels[i]].add(-terms), counts.at[labels[i]].add(-group)
        vacant = counts.sum(axis=1) == 0
        fit = items.log_predictive(i, jnp.where(vacant[:, None, None], 0, sums))
        k = jnp.argmax(urn.log_seats(counts, group) + fit + gumbel[turn]).astype(labels.dtype)
        return labels.at[i].set(k), sums.at[k].add(terms), counts.at[k].add(group)

    member = one_hot(labels, slots).T
    sums = jnp.tensordot(member, items.terms(jnp.arange(n)), 1)
    return lax.fori_loop(0, len(gumbel), visit, (labels, sums, member @ items.group))[0]


def split_or_merge(key: Array, labels: Array, items: Items, urn: Urn) -> Array:
    """Pick two items. Propose to split their cluster if they share one, and otherwise to merge.

    The other members are seated in random order, each given those before it. Three clusters grow
    side by side: the two halves, and their union. The Metropolis-Hastings ratio of the split is
    the product, over members, of (the predictive weight of either half) / (that of the union).
    """
    n, slots = len(labels), len(urn.log_mass)
    uniform = variates.uniform(key, (2 * n + slots + 1,))
    order, coins, lots, verdict = jnp.split(uniform, [n, 2 * n, 2 * n + slots])
    order = jnp.argsort(order)
    i, j = order[0], order[1]
    first, splitting = labels[i], labels[i] == labels[j]
    member = (labels == first) | (labels == labels[j])
    merged = jnp.where(member, first, labels)
    opening = urn.log_opening(one_hot(merged, slots).sum(axis=0) == 0)
    second = jnp.where(splitting, jnp.argmax(opening - jnp.log(-jnp.log(lots))), labels[j])
    log_mass = urn.log_mass[jnp.stack([first, second, first])]
    queue = order[jnp.nonzero(member[order], size=n)[0]]

    def seat(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        moved, sums, counts, ratio = carry
        m = queue[turn]
        prior = jnp.logaddexp(jnp.log(counts @ items.group[m]), log_mass)
        founding = jnp.array([-jnp.inf, logsumexp(opening), prior[2]])  # j opens the second half
        weight = jnp.where(turn == 1, founding, prior) + items.log_predictive(m, sums)
        either = jnp.logaddexp(weight[0], weight[1])
        away = jnp.where(splitting, jnp.log(coins[turn]) < weight[1] - either, labels[m] != first)
        joins = jnp.array([~away, away, True])[:, None]
        sums, counts = sums + joins[..., None] * items.terms(m), counts + joins * items.group[m]
        return moved.at[m].set(away), sums, counts, ratio + either - weight[2]

    founder = jnp.array([1.0, 0.0, 1.0])[:, None]
    start = jnp.zeros(n, bool), founder[..., None] * items.terms(i), founder * items.group[i]
    moved, _, _, ratio = lax.fori_loop(1, member.sum(), seat, (*start, jnp.zeros(())))
    # With no vacant slot the ratio is -inf or NaN, and either refuses the split.
    accept = jnp.log(verdict[0]) < jnp.where(splitting, ratio, -ratio)
    proposal = jnp.where(splitting & moved, second, merged)
    return jnp.where(accept, proposal, labels).astype(labels.dtype)
