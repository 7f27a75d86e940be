"""Move one curve to another atom together with its group's noise.

Long curves fix a small group's noise sharply, at a value that depends on the partition. Two
partitions can then both be likely although each is hopeless at the other's noise.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_softmax, one_hot

from fmodels.likelihood.factors import cholesky, log_det, solve, solve_both
from fmodels.models.dirichlet.kernels.partitions import VISITS, Items, Urn
from fmodels.models.dirichlet.kernels.scales import noise_positions
from fmodels.models.dirichlet.kernels.weights import choose, log_rising
from fmodels.sampling import variates
from fmodels.sampling.metropolis import accepts

_FLATTENING = 0.05  # of the proposal's log likelihoods, which cannot see that the noise will adapt
_CLIMBS = 3


def transfer(
    key: Array,
    labels: Array,
    offsets: Array,
    urn: Urn,
    log_density: Callable[[Array, Array], Array],
    items_at: Callable[[Array], Items],
) -> tuple[Array, Array]:
    """A Metropolis-Hastings step of the labels and the scales' offsets.

    It proposes one of the likelier transfers, and then the noise by Newton's method.

    Args:
        urn: A hierarchical one, with nothing fresh.
        log_density: Of (labels, offsets), without the labels' prior.
        items_at: The curves, with their precisions at some offsets. They only guide the proposal.
    """
    uniform_key, normal_key = jax.random.split(key)
    uniform, n, slots = variates.uniform(uniform_key, (3,)), len(labels), len(urn.log_mass)
    window = ((n * uniform[0]).astype(int) + jnp.arange(min(n, VISITS))) % n
    items = items_at(offsets)
    forth = _log_choices(labels, items, urn, window)
    turn, slot = jnp.divmod(choose(uniform[1:2], forth.reshape(-1, 1))[0], slots)
    i, groups = window[turn], items.group.shape[1]
    moved = labels.at[i].set(slot.astype(labels.dtype))
    own = noise_positions(items.group[i].argmax(), groups, len(offsets))

    def follow(here: Array, there: Array, offsets: Array) -> tuple[Array, Array]:
        """The best noise for the labels `there`, and the root of its precision for those `here`.

        The curvature is taken here because there, far from the mode, it can have the wrong sign.
        """

        def slope(labels: Array, noise: Array) -> Array:
            return jax.grad(log_density, 1)(labels, offsets.at[own].set(noise))[own]

        root = cholesky(-jax.jacfwd(slope, 1)(here, offsets[own]))  # a NaN refuses the move

        def climb(_: int, noise: Array) -> Array:
            return noise + solve_both(root, slope(there, noise))

        return lax.fori_loop(0, _CLIMBS, climb, offsets[own]), root

    def log_target(state: tuple[Array, Array]) -> Array:
        counts = items.group.T @ one_hot(state[0], slots)
        return log_density(*state) + log_rising(urn.log_mass, counts).sum()

    mean, root = follow(labels, moved, offsets)
    noise = variates.normal(normal_key, own.shape)
    shifted = offsets.at[own].set(mean + solve(root, noise[:, None], transposed=True)[:, 0])
    back_mean, back_root = follow(moved, labels, shifted)
    undoing = (offsets[own] - back_mean) @ back_root
    back = _log_choices(moved, items_at(shifted), urn, window)
    hastings = back[turn, labels[i]] - forth[turn, slot] + log_det(back_root) - log_det(root)
    hastings += (noise @ noise - undoing @ undoing) / 2
    now, then = lax.map(log_target, (jnp.stack([labels, moved]), jnp.stack([offsets, shifted])))
    accept = accepts(then - now + hastings, uniform[2])
    return jnp.where(accept, moved, labels), jnp.where(accept, shifted, offsets)


def _log_choices(labels: Array, items: Items, urn: Urn, window: Array) -> Array:
    """The log probability of proposing each curve of the window for each slot."""
    member = one_hot(labels, len(urn.log_mass))
    sums = jnp.tensordot(member.T, items.terms(jnp.arange(len(labels))), 1)
    counts = member.T @ items.group

    def gains(i: Array) -> Array:
        others = counts - jnp.outer(member[i], items.group[i])
        vacant = others.sum(axis=1) == 0
        rest = jnp.where(vacant[:, None, None], 0, sums - member[i, :, None, None] * items.terms(i))
        weight = urn.log_seats(others, items.group[i]) + _FLATTENING * items.log_predictive(i, rest)
        same = (member[i] > 0) | (vacant & vacant[labels[i]])  # the partition would not change
        return jnp.where(same, -jnp.inf, jnp.minimum(weight - weight[labels[i]], 0))

    return log_softmax(lax.map(gains, window), axis=(0, 1))
