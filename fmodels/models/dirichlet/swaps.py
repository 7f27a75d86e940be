"""Exchange two atoms' readings in part of the layout.

Readings that move one at a time cannot undo a wrong join where two atoms cross, nor hand a whole
group to another atom. An exchange is its own inverse, and the pair is picked by beta, which it
leaves alone, so the proposals are symmetric. Tables travel with their readings.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmodels.models.dirichlet.levels import Tally, log_evidence
from fmodels.models.dirichlet.weights import Sharing, log_rising
from fmodels.sampling import variates

CELL_ROUNDS, BLOCK_ROUNDS = 4, 8


def swap_cells(key: Array, tally: Tally, atoms: Array, noise: Array, sharing: Sharing) -> Tally:
    """Given the atoms, pair them off, and let each group and level decide on each exchange."""
    slots = len(atoms)
    order_key, verdict_key = jax.random.split(key)
    neighbour = jnp.minimum(jnp.arange(slots) ^ 1, slots - 1)

    def fit(tally: Tally) -> Array:
        misfit = tally.size / noise * (tally.mean - atoms[:, None]) ** 2
        return tally.tables * sharing.log_pi.T[..., None] - misfit / 2

    def attempt(tally: Tally, chance: tuple[Array, Array]) -> tuple[Tally, None]:
        order, threshold = chance
        partner = jnp.zeros_like(order).at[order].set(order[neighbour])
        swapped = jax.tree.map(lambda part: part[partner], tally)
        gain = fit(swapped) - fit(tally)
        # One member of each pair decides for both.
        accept = (gain + gain[partner] > -threshold)[jnp.minimum(partner, jnp.arange(slots))]
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), swapped, tally), None

    thresholds = variates.exponential(verdict_key, (CELL_ROUNDS, *tally.size.shape))
    return lax.scan(attempt, tally, (_orders(order_key, sharing, CELL_ROUNDS), thresholds))[0]


def swap_blocks(
    key: Array, tally: Tally, centre: Array, covariance: Array, noise: Array, sharing: Sharing
) -> Tally:
    """With the atoms and pi integrated out, exchange over a run of levels, in some groups."""
    _, groups, levels = tally.size.shape
    order_key, block_key, verdict_key = jax.random.split(key, 3)

    def log_density(two: Tally, pair: Array) -> Array:
        seating = log_rising(sharing.log_mass[pair, None], two.tables.sum(axis=2)).sum()
        return seating + log_evidence(two, noise, centre, covariance)

    def attempt(tally: Tally, chance: tuple[Array, ...]) -> tuple[Tally, None]:
        pair, block, threshold = chance
        old = jax.tree.map(lambda part: part[pair], tally)
        new = jax.tree.map(lambda part: jnp.where(block, part[::-1], part), old)
        now, then = jax.vmap(log_density, (0, None))(jax.tree.map(_both, old, new), pair)
        kept = jax.tree.map(lambda a, b: jnp.where(then - now > -threshold, a, b), new, old)
        return jax.tree.map(lambda whole, part: whole.at[pair].set(part), tally, kept), None

    uniform = variates.uniform(block_key, (4, BLOCK_ROUNDS, 1, 1))
    ends = (2 * uniform[:2] - 0.5) * levels  # half the ends fall outside, which gives whole tails
    level = jnp.arange(levels) + 0.5
    run = (level > ends.min(axis=0)) & (level < ends.max(axis=0))
    which = (uniform[2] < 0.5) | (jnp.arange(groups)[:, None] == (groups * uniform[3]).astype(int))
    pairs = _orders(order_key, sharing, BLOCK_ROUNDS)[:, :2]
    thresholds = variates.exponential(verdict_key, (BLOCK_ROUNDS,))
    return lax.scan(attempt, tally, (pairs, run & which, thresholds))[0]


def _orders(key: Array, sharing: Sharing, rounds: int) -> Array:
    """Random orders of the atoms, in which the heavy ones tend to come first."""
    waits = variates.exponential(key, (rounds, len(sharing.log_beta)))
    return jnp.argsort(jnp.log(waits) - sharing.log_beta / 2, axis=1)


def _both(first: Array, second: Array) -> Array:
    return jnp.stack([first, second])
