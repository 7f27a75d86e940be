"""Update the fixed effects, their prior's latent variables, and the dense random terms.

The effects are integrated out from the last to the first, then drawn from the first to the last.
Each one's spike or local scale is drawn on the way, with that effect and all later ones still
integrated out. For a normal prior this is an exact joint draw, so correlated effects cost nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.elimination import conditional, eliminate, substitute
from fmodels.likelihood.factors import cholesky, solve
from fmodels.likelihood.gaussian import Information
from fmodels.models.mixed.kernels.problem import EffectPrior, Problem
from fmodels.models.mixed.kernels.shrinkage import SHRINKAGE
from fmodels.sampling import Clock, variates
from fmodels.sampling.generator import for_all_columns
from fmodels.sampling.metropolis import Walker, metropolis
from fmodels.sampling.sweeps import POOLING

UNROLLED = 12  # more random columns than this are integrated out by Cholesky factorisations
LARGEST = 1e24  # a prior variance that float32 can still multiply


class Shrunk(NamedTuple):
    """The prior's latent variables. Those that a prior lacks are None."""

    slab: Array  # (p, K): the prior variance of each coefficient, if it is included
    included: Array | None = None  # (p, K)
    odds: Array | None = None  # (p, L): the log odds of inclusion
    log_local: Walker | None = None  # (p, K)


@dataclass(frozen=True)
class EffectsUpdate:
    """`shuffle` visits the effects in random order, so that collinear ones can swap spikes.

    Without `pooling`, each coefficient is updated alone, and the caller must `draw_odds`.
    """

    shrinkage: str
    shuffle: bool = False
    pooling: bool = True

    def init(self, key: Array, problem: Problem) -> Shrunk:
        prior, (log_density, spike, _) = problem.prior, SHRINKAGE[self.shrinkage]
        if log_density is None:
            return Shrunk(jnp.asarray(prior.scale))
        size = (prior.least_squares + problem.pilot.delta) ** 2 / prior.scale
        local = (1 + size) * jnp.exp(variates.normal(key, size.shape))
        slab = jnp.where(prior.level == 0, 1, local) * prior.scale
        if spike:
            odds = jnp.log(prior.inclusion[0] / prior.inclusion[1])
            return Shrunk(slab, jnp.ones(slab.shape, bool), odds)
        return Shrunk(slab, log_local=Walker.at(jnp.log(local)))

    def step(
        self,
        key: Array,
        shrunk: Shrunk,
        info: Information,
        prior: EffectPrior,
        random_variance: Tensor,
        clock: Clock,
    ) -> tuple[Array, Shrunk]:
        """Draw all P columns' coefficients. `random_variance` is the random columns' prior."""
        order_key, block_key, draw_key, odds_key = jax.random.split(key, 4)
        p, finish = len(prior.scale), None
        if len(random_variance) > UNROLLED:
            info, finish = _integrate_block(block_key, info, random_variance)
            random_variance = random_variance[:0]
        if self.shuffle:
            order = jnp.argsort(variates.uniform(for_all_columns(order_key), (p,)))
            full = jnp.concatenate([order, jnp.arange(p, len(info.shift))])
            moved = Information(info.precision[full][:, full], info.shift[full])
            parts = prior._replace(
                least_squares=prior.least_squares[order], scale=prior.scale[order]
            )
            visited = jax.tree.map(lambda leaf: leaf[order], shrunk)
            delta, shrunk = self._draw(draw_key, visited, moved, parts, random_variance, clock)
            delta = delta[jnp.argsort(full)]
            shrunk = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], shrunk)
        else:
            delta, shrunk = self._draw(draw_key, shrunk, info, prior, random_variance, clock)
        if self.pooling and shrunk.odds is not None:  # counting is slow, and the odds move little
            operands = (odds_key, shrunk.odds, shrunk.included, prior)
            odds = jax.lax.cond(clock.sweep % POOLING == 0, draw_odds, lambda *x: x[1], *operands)
            shrunk = shrunk._replace(odds=odds)
        return delta if finish is None else finish(delta), shrunk

    def _draw(
        self,
        key: Array,
        shrunk: Shrunk,
        info: Information,
        prior: EffectPrior,
        random_variance: Tensor,
        clock: Clock,
    ) -> tuple[Array, Shrunk]:
        p, rows = len(prior.scale), []
        current = shrunk.slab if shrunk.included is None else shrunk.slab * shrunk.included
        means = [*(-prior.least_squares), *jnp.zeros(len(random_variance))]
        variances = [*current, *random_variance]
        normal_key, uniform_key, spare_key = jax.random.split(key, 3)
        noise = variates.normal(normal_key, info.shift.shape)
        uniforms = variates.uniform(uniform_key, (p, 2, noise.shape[1]))
        spare = variates.normal(spare_key, prior.scale.shape)  # XLA drops what a prior does not use

        def choose(a: int, precision: Array, shift: Array) -> Array:
            variance = variances[a]
            if a < p:
                row = jax.tree.map(lambda leaf: leaf[a], shrunk)
                score = shift - precision * means[a]  # the likelihood's slope at b = 0
                row = self._latent(uniforms[a], row, precision, score, prior, a, clock)
                variance = row.slab if row.included is None else row.slab * row.included
            centre, spread = conditional(precision, shift, means[a], variance)
            if a < p:
                rows.append(row)
            return centre + jnp.sqrt(spread) * noise[a]

        delta = substitute(eliminate(info, means, variances), choose)
        shrunk = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)
        if shrunk.included is not None:
            size = (prior.least_squares + delta[:p]) ** 2 / prior.scale
            local = self._slab_mixing(size, shrunk.included, noise[:p], spare, uniforms[:, 1])
            slab = jnp.where(prior.level == 0, 1, local) * prior.scale
            shrunk = shrunk._replace(slab=jnp.minimum(slab, LARGEST))
        return delta, shrunk

    def _latent(
        self,
        uniforms: Array,
        row: Shrunk,
        precision: Array,
        score: Array,
        prior: EffectPrior,
        a: int,
        clock: Clock,
    ) -> Shrunk:
        """Draw effect a's spikes, or its local scales, with the effect itself integrated out."""
        log_density = SHRINKAGE[self.shrinkage].log_density

        def log_bayes_factor(slab: Array, handicap: Array | float = 1.0) -> Array:
            width = 1 + slab * precision
            return slab / width * score**2 / 2 - variates.quick_log(jnp.sqrt(width) * handicap)

        def slab_at(log_local: Array) -> Array:
            local = jnp.where(prior.level == 0, 1, jnp.exp(log_local))
            return jnp.minimum(prior.scale[a] * local, LARGEST)

        if row.odds is not None:
            u = uniforms[0]
            chosen = log_bayes_factor(row.slab, u / (1 - u)) + row.odds[prior.level] > 0
            return row._replace(included=chosen | (prior.level == 0))
        if log_density is None or row.log_local is None:
            return row
        walker = metropolis(
            row.log_local,
            lambda x: log_bayes_factor(slab_at(x)) + log_density(jnp, x),
            uniforms,
            clock,
        )
        return Shrunk(slab_at(walker.value), log_local=walker)

    def _slab_mixing(
        self, size: Array, included: Array, noise: Array, spare: Array, uniform: Array
    ) -> Array:
        """Draw `local` given b^2 / scale, or from its prior where b is in the spike."""
        exponential = -variates.quick_log(uniform)
        if self.shrinkage == "spike_slab":
            # `noise` played no part in an excluded coefficient, so it is free for this.
            return jnp.where(included, 1 + size, 1) / jnp.where(included, 2 * exponential, noise**2)
        return jnp.where(
            included, variates.laplace_mixing(jnp.sqrt(size), spare, uniform), exponential
        )


def update_dense(
    key: Array,
    q: Array,
    delta: Array,
    info: Information,
    members: Tensor,
    mixing: Array | float = 1.0,
) -> tuple[Array, Array]:
    """Draw the dense terms' q. `mixing` multiplies each level's variance, in the robust model.

    sqrt(q) is half-Cauchy if q ~ InverseGamma(1/2, gain^2 / 2) and gain ~ Normal(0, 1). Three
    conjugate draws follow: the gain given q; the gain again, rescaling the whole term with it,
    which frees a chain from q near 0; and q given the levels.
    """
    p = len(delta) - members.shape[1]
    for h, member in enumerate(members):
        normal_key, exponential_key = jax.random.split(jax.random.fold_in(key, h))
        noise = variates.normal(normal_key, (2, q.shape[1]))
        exponential = variates.exponential(exponential_key, noise.shape)
        gain = jnp.sqrt(2 * exponential[0] / (1 + 1 / q[h]))
        own = jnp.pad(member, (p, 0))[:, None]
        unit, rest = own * delta / gain, (1 - own) * delta
        pushed = (info.precision * unit).sum(axis=1)
        precision = 1 + (pushed * unit).sum(axis=0)
        shift = (info.shift * unit - pushed * rest).sum(axis=0)
        drawn = shift / precision + noise[0] / jnp.sqrt(precision)
        gamma, valid = variates.gamma_attempt((1 + member.sum()) / 2, noise[1], exponential[1])
        fresh = (1 + (unit[p:] ** 2 / mixing).sum(axis=0)) / (2 * gamma)
        updated = drawn**2 * jnp.where(valid, fresh, q[h] / gain**2)
        delta, q = rest + drawn * unit, q.at[h].set(jnp.maximum(updated, 1 / LARGEST))
    return delta, q


def draw_odds(key: Array, odds: Array, included: Array, prior: EffectPrior) -> Array:
    """A Beta draw as the ratio of two gammas. If either attempt fails, the odds stay."""
    ones = jax.vmap(lambda row: jnp.zeros(odds.shape[1], jnp.int32).at[prior.level].add(row))(
        included.astype(jnp.int32)
    )
    counts = jnp.stack([ones, prior.sizes - ones])
    u = variates.uniform(key, (2, *counts.shape))
    gammas, valid = variates.gamma_attempt(
        prior.inclusion + counts, 2**0.5 * jax.lax.erf_inv(2 * u[0] - 1), -jnp.log(u[1])
    )
    return jnp.where(valid.all(axis=0), jnp.log(gammas[0] / gammas[1]), odds)


def _integrate_block(
    key: Array, info: Information, variance: Tensor
) -> tuple[Information, Callable[[Array], Array]]:
    """Integrate out the random columns, and return a function that then draws them."""
    m = len(variance)
    precision, root = jnp.moveaxis(info.precision, -1, 0), jnp.sqrt(variance.T)[..., None]
    inner = jnp.eye(m) + root * precision[:, -m:, -m:] * root.swapaxes(1, 2)
    lower = cholesky(inner)
    sides = jnp.concatenate([precision[:, -m:, :-m], info.shift.T[:, -m:, None]], axis=2)
    solved = solve(lower, root * sides)
    removed = jnp.einsum("kma,kmb->abk", solved[..., :-1], solved)

    def finish(delta: Array) -> Array:
        left = solved[..., -1] - jnp.einsum("kma,ak->km", solved[..., :-1], delta)
        left += variates.normal(key, left.T.shape).T
        levels = root * solve(lower, left[..., None], transposed=True)
        return jnp.concatenate([delta, levels[..., 0].T])

    kept = info.precision[:-m, :-m] - removed[:, :-1], info.shift[:-m] - removed[:, -1]
    return Information(*kept), finish
