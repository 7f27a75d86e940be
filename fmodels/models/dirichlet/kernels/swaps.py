"""Exchange two atoms' readings in part of the layout.

Readings that move one at a time cannot undo a wrong join where two atoms cross, nor hand a whole
group to another atom. An exchange is its own inverse, and the pair is picked by beta, which it
leaves alone, so the proposals are symmetric. Tables travel with their readings.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmodels.models.dirichlet.kernels.levels import Tally, log_evidence
from fmodels.models.dirichlet.kernels.weights import Sharing, choose, log_rising
from fmodels.sampling import variates

CELL_ROUNDS, BLOCK_ROUNDS, RELINK_ROUNDS = 4, 4, 6
RELINKED = 5  # pairs in a round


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


def relink(key: Array, tally: Tally, atoms: Array, root: Array, sharing: Sharing) -> Tally:
    """With pi integrated out, let two atoms exchange their values and readings between two cuts.

    The likelihood is untouched, so after a random first cut every second one can be weighed at
    once. Seen from the chosen cut the candidates are the same states, so this is a Gibbs step.
    `root` is a square root of the atoms' covariance, with orthogonal columns.
    """
    slots, levels = atoms.shape
    count, whiten = min(RELINKED, slots // 2), root / (root**2).sum(axis=0)
    before = jnp.arange(levels) < jnp.arange(levels + 1)[:, None]  # the levels left of each cut

    def attempt(
        state: tuple[Array, Array, Array], chance: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array, Array], None]:
        (_, values, tables), (pairs, uniform) = state, chance
        first, second = pairs
        start = before[(uniform[0] * (levels + 1)).astype(int), None]
        runs = start ^ before
        roughness = ((jnp.where(runs, -1, 1) * (values[first] - values[second])) @ whiten) ** 2
        moved = runs.astype(float) @ (tables[second] - tables[first]).mT
        totals = tables[pairs].sum(axis=-1)[:, :, None] + _both(moved, -moved)
        seating = log_rising(sharing.log_mass[pairs, None, None], totals).sum(axis=(0, 3))
        run = start ^ before[choose(uniform[1], (seating - roughness.sum(axis=2) / 4).T), None]

        def exchange(part: Array) -> Array:
            return part.at[pairs].set(jnp.where(run, part[pairs[::-1]], part[pairs]))

        return jax.tree.map(exchange, state), None

    order_key, choice_key = jax.random.split(key)
    pairs = _orders(order_key, sharing, RELINK_ROUNDS)[:, : 2 * count].reshape(-1, count, 2).mT
    source = jnp.broadcast_to(jnp.arange(slots)[:, None, None], (slots, 1, levels))
    chances = pairs, variates.uniform(choice_key, pairs.shape)
    source = lax.scan(attempt, (source, atoms[:, None], tally.tables), chances)[0][0]
    return jax.tree.map(lambda part: jnp.take_along_axis(part, source, axis=0), tally)


def _orders(key: Array, sharing: Sharing, rounds: int) -> Array:
    """Random orders of the atoms, in which the heavy ones tend to come first."""
    waits = variates.exponential(key, (rounds, len(sharing.log_beta)))
    return jnp.argsort(jnp.log(waits) - sharing.log_beta / 2, axis=1)


def _both(first: Array, second: Array) -> Array:
    return jnp.stack([first, second])
