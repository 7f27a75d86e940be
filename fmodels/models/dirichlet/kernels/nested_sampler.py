"""The sampler of the nested hierarchical Dirichlet process.

Only the tally and the labels touch single readings. All else works on atoms, groups and levels.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fmodels.likelihood.arrays import Tensor
from fmodels.models.dirichlet.kernels import levels, splits, swaps, weights
from fmodels.models.dirichlet.kernels.correlations import Ladder
from fmodels.models.dirichlet.kernels.levels import Marginal, Tally
from fmodels.models.dirichlet.kernels.scales import ScalePrior, spectra
from fmodels.models.dirichlet.kernels.weights import Concentration, Sharing
from fmodels.sampling import Clock, variates
from fmodels.sampling.metropolis import Walker

# The noise variance is a product of inverse-gamma factors: for the group, the level, and the two
# together. These are their shapes and scales.
NOISE_PRIOR = ((1.0, 0.01), (1.0, 1.0), (2.0, 2.0))


class Readings(NamedTuple):
    value: Tensor
    group: Tensor
    level: Tensor


class ReadingData(NamedTuple):
    """What the sampler runs on.

    Attributes:
        value, group, level: One entry for each reading.
        height: Each reading's rank within its level, between 0 and 1, for the first partition.
        start: The number of clusters to start from, or 0 for a random number.
        pilot: The noise variances (U, M) that the warm-up starts with.
        blur: A variance (U, M) that the prior adds to each reading's squared residual.
        everything: All the readings, if the chain runs on a part. Each draw labels them.
    """

    value: Tensor
    group: Tensor
    level: Tensor
    height: Tensor
    ladder: Ladder
    prior: ScalePrior
    noise_prior: Tensor
    gamma: Concentration
    alpha: Concentration
    alpha_local: Concentration
    start: Tensor
    pilot: Tensor
    blur: Tensor
    everything: Readings | None = None


class State(NamedTuple):
    """Curves are on the levels. The noise's factors have shapes (U, 1), (1, M) and (U, M)."""

    rung: Array
    offsets: Array
    labels: Array
    sharing: Sharing
    alpha_local: Walker
    centre: Array
    atoms: Array
    factors: tuple[Array, ...]

    @property
    def noise(self) -> Array:
        return self.factors[0] * self.factors[1] * self.factors[2]


@dataclass(frozen=True)
class NestedSampler:
    groups: int
    slots: int
    noise_by_level: bool

    def init(self, key: Array, data: ReadingData) -> State:
        scale_key, label_key = jax.random.split(key)
        rung, offsets = data.prior.start(scale_key)
        some = jnp.ceil(self.slots * (0.5 + 0.25 * variates.uniform(label_key)))
        labels = (jnp.where(data.start > 0, data.start, some) * data.height).astype(jnp.int32)
        sharing = Sharing.even(data.gamma, data.alpha, self.groups, self.slots)
        local = data.alpha_local.start((self.groups,))
        ones = jnp.ones((self.groups, data.ladder.basis.shape[1]))
        by_group = jnp.mean(data.pilot, axis=1, keepdims=True)
        factors = (
            by_group,
            ones[:1],
            jnp.divide(data.pilot, by_group) if self.noise_by_level else ones,
        )
        tally = self._tally(labels, data)
        atoms = tally.pooled(ones)[1]
        centre = (tally.size * tally.mean).sum((0, 1)) / jnp.maximum(tally.size.sum((0, 1)), 1)
        return State(rung, offsets, labels, sharing, local, centre, atoms, factors)

    def step(self, key: Array, state: State, data: ReadingData, clock: Clock) -> State:
        keys, n = jax.random.split(key, 10), len(data.value)
        root = self._roots(data, state.rung, state.offsets)[0]
        splitting = partial(self._split_or_merge, keys[8], state, data, root)
        state = lax.cond(clock.sweep % 2 == 0, splitting, lambda: state)
        tally = self._tally(state.labels, data)
        log_mass = (state.alpha_local.value + state.sharing.log_pi.T)[..., None]
        tally = tally._replace(tables=weights.count_tables(keys[0], tally.size, log_mass, n))

        def fit(log_alpha: Array) -> Array:
            return weights.log_seating(log_alpha, tally.tables.sum(0), tally.size.sum(0))

        local = data.alpha_local.update(keys[1], state.alpha_local, fit, clock)
        tally = swaps.swap_cells(keys[2], tally, state.atoms, state.noise, state.sharing)
        relinking = partial(swaps.relink, keys[9], tally, state.atoms, root, state.sharing)
        tally = lax.cond(clock.sweep % 2 == 1, relinking, lambda: tally)
        tally = swaps.swap_blocks(
            keys[3], tally, state.centre, root @ root.T, state.noise, state.sharing
        )
        counts = tally.tables.sum(axis=2).T
        sharing = weights.update_sharing(keys[4], state.sharing, counts, data, n, clock)
        state = state._replace(sharing=sharing, alpha_local=local)
        state = self._move_curves(keys[5], state, tally, data)
        # At first the noise is held, or it would widen to cover for the atoms that are missing.
        moved, held = self._move_noise(keys[6], state, tally, data), 5 * clock.sweep < clock.warmup
        state = jax.tree.map(partial(jnp.where, held), state, moved)
        readings = Readings(*data[:3])
        return state._replace(labels=self._draw_labels(keys[7], state, tally, readings))

    def record(self, key: Array, state: State, data: ReadingData) -> tuple[dict, dict]:
        labels = state.labels
        if data.everything is not None:
            labels = self._draw_labels(key, state, self._tally(labels, data), data.everything)
        draws = {
            "centre": state.centre.astype(jnp.float32),
            "atoms": state.atoms.astype(jnp.float32),
            "noise": jnp.sqrt(state.noise).astype(jnp.float32),
            "labels": labels.astype(jnp.uint8),
            "scales": jnp.exp(data.prior.anchors[state.rung] + state.offsets),
            "range": data.ladder.ranges[state.rung],
            "alpha_local": jnp.exp(state.alpha_local.value),
        }
        return draws | state.sharing.record(), {}

    def _tally(self, labels: Array, data: ReadingData) -> Tally:
        shape = (self.slots, self.groups, data.ladder.basis.shape[1])
        return levels.tally(data.value, labels, data.group * shape[2] + data.level, shape)

    def _roots(self, data: ReadingData, rung: Array, offsets: Array) -> tuple[Array, Array]:
        spread = spectra(data.prior.anchors[rung] + offsets, data.ladder.eigenvalues[rung], 0)
        basis = data.ladder.basis[rung]
        return basis * jnp.sqrt(spread.atom), basis * jnp.sqrt(spread.centre)

    def _split_or_merge(self, key: Array, state: State, data: ReadingData, root: Array) -> State:
        fixed = splits.Setting(*data[:3], state.noise, state.alpha_local.value, state.centre, root)
        moved = splits.split_or_merge(key, state.labels, state.atoms, state.sharing, fixed)
        return state._replace(labels=moved[0], atoms=moved[1], sharing=moved[2])

    def _move_curves(self, key: Array, state: State, tally: Tally, data: ReadingData) -> State:
        """Move the range or the scales with the curves integrated out, then draw the curves."""
        keys = jax.random.split(key, 3)
        precision, mean = tally.pooled(state.noise)
        uniform = variates.uniform(keys[0], (3,))
        climbing = uniform[0] < 0.4
        step = variates.normal(keys[1], (3,)) * jnp.array([0.2, 0.4, 0.9])
        rung = jnp.where(climbing, data.prior.neighbour(state.rung, uniform[1]), state.rung)
        rungs = jnp.stack([state.rung, rung])
        offsets = jnp.stack([state.offsets, state.offsets + jnp.where(climbing, 0.2, 1) * step])

        def evaluate(rung: Array, offsets: Array) -> tuple[Array, Marginal]:
            marginal = levels.integrate(precision, mean, *self._roots(data, rung, offsets))
            prior = data.prior.log_density(data.prior.anchors[rung] + offsets)
            return prior + marginal.log_density, marginal

        (now, then), both = lax.map(lambda each: evaluate(*each), (rungs, offsets))
        chosen = (jnp.log(uniform[2]) < then - now).astype(int)
        marginal = jax.tree.map(lambda leaf: leaf[chosen], both)
        centre, atoms = levels.draw_atoms(keys[2], marginal, precision, mean)
        return state._replace(
            rung=rungs[chosen], offsets=offsets[chosen], centre=centre, atoms=atoms
        )

    def _move_noise(self, key: Array, state: State, tally: Tally, data: ReadingData) -> State:
        squares = (tally.squares + tally.size * (tally.mean - state.atoms[:, None]) ** 2).sum(0)
        count, factors = tally.size.sum(axis=0), list(state.factors)
        squares += count * data.blur
        pools = [(1,), (0,), ()][: 3 if self.noise_by_level else 1]
        shapes = [data.noise_prior[k, 0] + count.sum(axes) / 2 for k, axes in enumerate(pools)]
        flat, unravel = ravel_pytree(shapes)
        for k, gamma in enumerate(unravel(variates.gamma(key, flat))):
            scaled = (squares / state.noise).sum(pools[k], keepdims=True) * factors[k]
            factors[k] = (data.noise_prior[k, 1] + scaled / 2) / gamma.reshape(scaled.shape)
            state = state._replace(factors=tuple(factors))
        return state

    def _draw_labels(self, key: Array, state: State, tally: Tally, data: Readings) -> Array:
        weight_key, key = jax.random.split(key)
        log_mass = state.alpha_local.value[:, None] + state.sharing.log_pi
        local = weights.draw_weights(weight_key, log_mass[:, None], jnp.moveaxis(tally.size, 0, 2))
        gap = data.value[:, None] - state.atoms.T[data.level]
        misfit = gap**2 / state.noise[data.group, data.level, None]
        uniform = variates.uniform(key, data.value.shape)
        return weights.choose(uniform, (local[data.group, data.level] - misfit / 2).T)
