"""NUTS and variational inference, as kernels for the common sampling loop."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from fmodels.sampling.chains import Clock, DataT

if TYPE_CHECKING:
    from blackjax.adaptation.mass_matrix import MassMatrixAdaptationState
    from blackjax.adaptation.step_size import DualAveragingAdaptationState
    from blackjax.mcmc.hmc import HMCState

PositionT = TypeVar("PositionT")

_SCHEDULED = 500  # BlackJAX's windows for this many sweeps are stretched to the warm-up's length


class Target(Protocol[PositionT, DataT]):
    """A differentiable density on unconstrained values. Like a kernel, it is hashable."""

    def initial(self, key: Array, data: DataT) -> PositionT:
        """A dispersed starting position: any pytree of arrays."""

    def log_density(self, position: PositionT, data: DataT) -> Array: ...

    def record(self, key: Array, position: PositionT, data: DataT) -> tuple[dict, dict]:
        """As `Kernel.record`."""


class NutsState(NamedTuple):
    point: "HMCState"
    averaging: "DualAveragingAdaptationState"
    moments: "MassMatrixAdaptationState"
    diverging: Array


@dataclass(frozen=True)
class Nuts:
    """BlackJAX's No-U-Turn sampler, with its step size and mass matrix adapted in warm-up."""

    target: Target
    dense_mass: bool = False
    acceptance: float = 0.85

    def init(self, key: Array, data: object) -> NutsState:
        from blackjax import nuts

        position = self.target.initial(key, data)
        point = nuts.init(position, lambda x: self.target.log_density(x, data))
        (start_step, _, _), (start_mass, _, _) = self._adaptation()
        size = ravel_pytree(position)[0].size
        return NutsState(point, start_step(0.1), start_mass(size), jnp.array(False))

    def step(self, key: Array, state: NutsState, data: object, clock: Clock) -> NutsState:
        from blackjax import nuts

        (start_step, tune_step, final_step), (_, tune_mass, final_mass) = self._adaptation()
        _, averaging, moments, _ = state
        tuned = ~clock.adapting & (clock.warmup > 0)
        point, info = nuts.build_kernel()(
            key,
            state.point,
            lambda x: self.target.log_density(x, data),
            jnp.where(tuned, final_step(averaging), jnp.exp(averaging.log_step_size)),
            moments.inverse_mass_matrix,
        )
        learning, closing = _window(clock)
        averaging = _pick(clock.adapting, tune_step(averaging, info.acceptance_rate), averaging)
        moments = _pick(learning, tune_mass(moments, point.position), moments)
        averaging = _pick(closing, start_step(final_step(averaging)), averaging)
        moments = _pick(closing, final_mass(moments), moments)
        return NutsState(point, averaging, moments, info.is_divergent)

    def record(self, key: Array, state: NutsState, data: object) -> tuple[dict, dict]:
        draws, averages = self.target.record(key, state.point.position, data)
        return draws | {"diverging": state.diverging}, averages

    def _adaptation(self) -> tuple[tuple, tuple]:
        from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        return (
            dual_averaging_adaptation(self.acceptance),
            mass_matrix_adaptation(is_diagonal_matrix=not self.dense_mass),
        )


class Guide(NamedTuple):
    """A normal distribution: location + exp(log_scale) * noise, with some of the noise mixed."""

    location: dict
    log_scale: dict
    mixing: dict


@dataclass(frozen=True)
class Svi:
    """Stochastic variational inference with optax: warm-up fits a normal guide, then it is sampled.

    The target's position is a dict. The guide is mean-field, except that each site named in
    `correlated`, of shape (p, K), has a full covariance within each column.
    """

    # NumPyro's autoguides give this family too. On a horseshoe model with two collinear effects
    # they took four times as long to compile and run, and came no closer to the Gibbs posterior.

    target: Target
    correlated: tuple[str, ...] = ()

    def init(self, key: Array, data: object) -> tuple[Guide, tuple]:
        import optax

        location = self.target.initial(key, data)
        log_scale = jax.tree.map(lambda leaf: jnp.full_like(leaf, -2), location)
        mixing = {k: jnp.zeros((len(location[k]), *location[k].shape)) for k in self.correlated}
        guide = Guide(location, log_scale, mixing)
        return guide, optax.scale_by_adam().init(guide)

    def step(
        self, key: Array, state: tuple[Guide, tuple], data: object, clock: Clock
    ) -> tuple[Guide, tuple]:
        import optax

        def elbo(guide: Guide) -> Array:
            entropy = sum(leaf.sum() for leaf in guide.log_scale.values())
            pair = [self._draw(key, guide, sign) for sign in (1, -1)]  # antithetic noise
            return jnp.array([self.target.log_density(x, data) for x in pair]).mean() + entropy

        def climb() -> tuple:
            guide, moments = state
            slope = jax.tree.map(jnp.nan_to_num, jax.grad(elbo)(guide))
            steps, moments = optax.scale_by_adam().update(slope, moments)
            rate = 0.05 * jnp.cos(jnp.pi / 2 * clock.sweep / clock.warmup) ** 2
            return optax.apply_updates(guide, jax.tree.map(lambda x: rate * x, steps)), moments

        return jax.lax.cond(clock.adapting, climb, lambda: state)

    def record(self, key: Array, state: tuple[Guide, tuple], data: object) -> tuple[dict, dict]:
        draw_key, record_key = jax.random.split(key)
        return self.target.record(record_key, self._draw(draw_key, state[0], 1), data)

    @staticmethod
    def _draw(key: Array, guide: Guide, sign: int) -> dict:
        position = {}
        for index, (name, location) in enumerate(sorted(guide.location.items())):
            noise = sign * jax.random.normal(jax.random.fold_in(key, index), location.shape)
            if name in guide.mixing:
                below = jnp.tri(len(noise), k=-1)[..., None]
                noise = noise + (below * guide.mixing[name] * noise).sum(axis=1)
            position[name] = location + jnp.exp(guide.log_scale[name]) * noise
        return position


def _window(clock: Clock) -> tuple[Array, Array]:
    """Whether this sweep informs the mass matrix, and whether it ends one of BlackJAX's windows.

    `window_adaptation` itself wants a fixed density and length. Here the length is traced, a run
    can pause, and a Gibbs sampler changes the density between steps.
    """
    from blackjax.adaptation.window_adaptation import build_schedule

    with jax.ensure_compile_time_eval():
        slow, ends = np.asarray(build_schedule(_SCHEDULED), dtype=bool).T
    edges = np.r_[slow.argmax(), np.flatnonzero(ends) + 1] / _SCHEDULED
    first, *_, last = sweeps = (jnp.asarray(edges) * clock.warmup).astype(int)
    learning = (clock.warmup >= 100) & (first < clock.sweep) & (clock.sweep <= last)
    return learning, learning & (clock.sweep == sweeps).any()


def _pick(condition: Array, chosen: PositionT, otherwise: PositionT) -> PositionT:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
