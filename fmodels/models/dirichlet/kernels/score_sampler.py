"""The HDP on a few scores of each curve, with heavy-tailed residuals.

    centre ~ N(0, v),   atom_k ~ N(centre, sigma^2 v),   score_i ~ t(atom_{z_i}, tau_u^2 I).

Over hundreds of points, any misfit of the residuals pays for another atom, and walls the partitions
off from each other. So only the scores choose the partition, and the atoms' rest is drawn given it.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import one_hot

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.elimination import conditional
from fmodels.models.dirichlet.kernels import partitions, weights
from fmodels.models.dirichlet.kernels.partitions import Items, Urn
from fmodels.models.dirichlet.kernels.weights import Concentration, Sharing
from fmodels.sampling import Clock, variates
from fmodels.sampling.metropolis import Walker, metropolis

DEGREES = 6.0  # of the residuals' t distribution
_ROUNDS = 12  # in a sweep, as each costs little beside one on whole curves


class ScoreData(NamedTuple):
    """Each curve is mean + scores @ loadings + rest.

    Attributes:
        variance: v, the prior variance of an atom's scores.
        root: A square root of the rest's covariance.
        prior: The means and sds of the logarithms of sigma and each tau.
        sizes: What a sigma or tau of 1 comes to in the curves, as a root mean square.
        blur: What is added to each squared residual, so that atoms do not slice ever finer.
    """

    scores: Annotated[Tensor, "n q"]
    group: Annotated[Tensor, "n"]
    variance: Annotated[Tensor, "q"]
    mean: Annotated[Tensor, "T"]
    loadings: Annotated[Tensor, "q T"]
    rest: Annotated[Tensor, "n T"]
    root: Annotated[Tensor, "r T"]
    prior: Annotated[Tensor, "2 1+U"]
    sizes: Annotated[Tensor, "1+U"]
    gamma: Concentration
    alpha: Concentration
    start: Tensor | int
    blur: Tensor | float


class State(NamedTuple):
    """`trust` multiplies each curve's precision, which makes a normal residual a t."""

    labels: Array
    sharing: Sharing
    log_scales: Walker
    trust: Array
    centre: Array
    atoms: Array


@dataclass(frozen=True)
class ScoreSampler:
    groups: int
    slots: int

    def init(self, key: Array, data: ScoreData) -> State:
        n, size = data.scores.shape
        labels = partitions.scatter(key, n, data.start, min(self.slots, 8))
        sharing = Sharing.even(data.gamma, data.alpha, self.groups, self.slots)
        scales, atoms = Walker.at(jnp.asarray(data.prior[0]), 0.2), jnp.zeros((self.slots, size))
        return State(labels, sharing, scales, jnp.ones(n), atoms[0], atoms)

    def step(self, key: Array, state: State, data: ScoreData, clock: Clock) -> State:
        def one(turn: Array, state: State) -> State:
            finer = Clock(_ROUNDS * clock.sweep + turn, _ROUNDS * clock.warmup)
            moved = self._round(jax.random.fold_in(key, turn), state, data, finer)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)

        return lax.fori_loop(0, _ROUNDS, one, state)

    def record(self, key: Array, state: State, data: ScoreData) -> tuple[dict, dict]:
        """An atom's rest has the prior of one curve's rest."""
        member = one_hot(state.labels, self.slots).T
        size = 1 + member.sum(axis=1, keepdims=True)
        noise = variates.normal(key, (self.slots + 1, len(data.root))) @ data.root
        atoms = state.atoms @ data.loadings + member @ data.rest / size + noise[1:] / size**0.5
        centre = state.centre @ data.loadings + noise[0] / len(data.rest) ** 0.5
        draws = {
            "centre": (data.mean + centre).astype(jnp.float32),
            "atoms": (data.mean + atoms).astype(jnp.float32),
            "scales": data.sizes * jnp.exp(state.log_scales.value),
            "labels": state.labels.astype(jnp.int16),
        }
        return draws | state.sharing.record(), {}

    def _round(self, key: Array, state: State, data: ScoreData, clock: Clock) -> State:
        keys, group = jax.random.split(key, 5), one_hot(data.group, self.groups)
        variances = jnp.exp(2 * state.log_scales.value)
        precision = (state.trust / variances[1:][data.group])[:, None] * jnp.ones_like(state.centre)
        deviations = jnp.asarray(data.scores) - state.centre
        items = Items(deviations, precision, group, variances[0] * data.variance)
        urn = Urn(state.sharing.log_mass, jnp.array(-jnp.inf))
        labels = partitions.split_or_merge(keys[0], state.labels, items, urn)
        counts = group.T @ one_hot(labels, self.slots)
        sharing = weights.update_sharing(keys[1], state.sharing, counts, data, len(labels), clock)
        state = state._replace(labels=labels, sharing=sharing)
        state = self._move_atoms(keys[2], state, data, precision, items.variance)
        state = self._move_scales(keys[3], state, data, clock)
        return self._move_curves(keys[4], state, data)

    def _move_atoms(
        self, key: Array, state: State, data: ScoreData, precision: Array, spread: Array
    ) -> State:
        """The centre with the atoms integrated out, and then the atoms."""
        member = one_hot(state.labels, self.slots).T
        total, pull = member @ precision, member @ (precision * data.scores)
        noise, damping = variates.normal(key, (self.slots + 1, len(spread))), 1 + spread * total
        evidence = (total / damping).sum(axis=0), (pull / damping).sum(axis=0)
        mean, variance = conditional(*evidence, jnp.zeros(()), jnp.asarray(data.variance))
        centre = mean + jnp.sqrt(variance) * noise[0]
        mean, variance = conditional(total, pull, centre, spread)
        return state._replace(centre=centre, atoms=mean + jnp.sqrt(variance) * noise[1:])

    def _move_scales(self, key: Array, state: State, data: ScoreData, clock: Clock) -> State:
        """With the trusts summed out. The vacant atoms stretch with sigma, and so say nothing."""
        used, size = one_hot(state.labels, self.slots).max(axis=0), len(state.centre)
        deviations = state.atoms - state.centre
        between = used @ (deviations**2 / data.variance).sum(axis=1)
        within = ((data.scores - state.atoms[state.labels]) ** 2 + data.blur).sum(axis=1)

        def log_density(x: Array) -> Array:
            atoms = -size * used.sum() * x[:1] - between * jnp.exp(-2 * x[:1]) / 2
            curves = _log_t(within, x[1:][data.group], size) @ one_hot(data.group, self.groups)
            return jnp.r_[atoms, curves] - ((x - data.prior[0]) / data.prior[1]) ** 2 / 2

        uniforms = variates.uniform(key, (2, 1 + self.groups))
        scales = metropolis(state.log_scales, log_density, uniforms, clock)
        stretch = jnp.exp((1 - used) * (scales.value - state.log_scales.value)[0])
        return state._replace(log_scales=scales, atoms=state.centre + stretch[:, None] * deviations)

    def _move_curves(self, key: Array, state: State, data: ScoreData) -> State:
        """Each curve's label with its trust summed out, and then its trust."""
        label_key, trust_key = jax.random.split(key)
        y, log_noise = jnp.asarray(data.scores), state.log_scales.value[1:][data.group]
        squares = (y**2).sum(axis=1) - 2 * state.atoms @ y.T + (state.atoms**2).sum(axis=1)[:, None]
        fit = _log_t(jnp.maximum(squares, 0) + y.shape[1] * data.blur, log_noise, y.shape[1])
        uniform = variates.uniform(label_key, data.group.shape)
        labels = weights.choose(uniform, fit + state.sharing.log_pi[data.group].T)
        misfit = ((y - state.atoms[labels]) ** 2 + data.blur).sum(axis=1) * jnp.exp(-2 * log_noise)
        trust = variates.gamma(trust_key, (DEGREES + y.shape[1]) / 2, labels.shape)
        return state._replace(labels=labels, trust=2 * trust / (DEGREES + misfit))


def _log_t(squares: Array, log_scale: Array, size: int) -> Array:
    """The log density of a residual of `size` scores, but for a constant."""
    tail = variates.quick_log(1 + squares * jnp.exp(-2 * log_scale) / DEGREES)
    return -size * log_scale - (DEGREES + size) / 2 * tail
