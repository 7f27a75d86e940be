"""The Laplace approximation at one value of the hyperparameters, for any design and family.

With x* the mode of the latent vector and H the precision there,

    log p(y, theta) = log p(y, x*, theta) - log det H / 2 + constant,

which is exact for Gaussian readings. H = sum_k c_k(theta) M_k + A' diag(w) A, where the fixed
matrices M_k make up the prior, and a Gaussian likelihood too.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, nn
from jax.tree_util import register_dataclass

from fmodels.likelihood.arrays import Tensor
from fmodels.models.gmrf.kernels.families import FAMILIES, Nuisance
from fmodels.models.gmrf.kernels.hyper import Priors, dispersion, static
from fmodels.models.gmrf.kernels.propagation import Normal, propagate
from fmodels.models.gmrf.kernels.solvers import Factor

# The depths of an evaluation: the value; also its gradient and the moments of x; or the value and
# the moments by expectation propagation.
VALUE, GRADIENT, REFINED = range(3)
_MAX_STEPS = 60
_CLOSE = 1e-9


class Evaluation(NamedTuple):
    """log p(y, theta), its gradient, and the moments of x given theta.

    Attributes:
        widest: The largest variance of a cell's linear predictor.
        curvature, third: Minus the second derivative of each cell's log likelihood, and its third.
    """

    value: Tensor
    gradient: Tensor
    mode: Tensor
    mean: Tensor
    variance: Tensor
    converged: Tensor
    widest: Tensor = np.zeros(())
    curvature: Tensor = np.zeros(0)
    third: Tensor = np.zeros(0)


class Given(NamedTuple):
    """All that theta decides: every c_k, the family's parameters, and the terms free of x."""

    coefficients: Array
    nuisance: Nuisance
    constant: Array


class Newton(NamedTuple):
    """The search for x*. `gain` is the squared distance to it, in posterior sds.

    `steps` counts the factorisations, and `age` the steps that the last one has served.
    """

    x: Array
    value: Array
    gain: Array
    fresh: Array  # the gain when the factor was new
    going: Array
    steps: Array
    age: Array


class Entries(NamedTuple):
    """The lower triangles of all the M_k, as one list. `term` is k."""

    row: Tensor
    column: Tensor
    slot: Tensor
    term: Tensor
    value: Tensor

    def paired(self, coefficients: Array, products: Array) -> Array:
        """The trace of (sum_k c_k M_k) S, from the symmetric S's values at these entries."""
        return (coefficients[self.term] * self.value * (1 + (self.row != self.column))) @ products


class Noise(NamedTuple):
    """Gaussian readings, reduced to x' M_k x - 2 linear_k x + squares_k for each of their terms.

    The first term holds the `n_first` readings that follow no other. AR(1) errors add three for
    each distinct lag between readings: the later ones, the products and the earlier ones.
    """

    linear: Tensor
    squares: Tensor
    n_first: float
    lags: Tensor
    counts: Tensor
    lowest: float  # the correlation's lower limit

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        """c for these terms, and the log determinant of the errors' precision."""
        phi = dispersion(theta, "gaussian")
        if len(theta) == 1:
            return phi[None], self.n_first * jnp.log(phi)
        r = (self.lowest + (1 - self.lowest) * nn.sigmoid(theta[1])) ** self.lags
        innovation = phi / (1 - r**2)
        triples = jnp.stack([innovation, -r * innovation, r**2 * innovation], axis=1)
        log_det = self.n_first * jnp.log(phi) + self.counts @ jnp.log(innovation)
        return jnp.append(phi, triples), log_det


class Cells(NamedTuple):
    """Other readings, pooled where they share a row of A.

    `slots` places each row's pairs in H. `varying` is the design of a dispersion that varies.
    """

    columns: Tensor
    weights: Tensor
    slots: Tensor
    offset: float
    sums: Tensor
    varying: Tensor | None = None

    def times(self, x: Array) -> Array:
        """A x."""
        return jnp.einsum("kn,kn...->n...", self.weights, x[self.columns])

    def products(self) -> Tensor:
        first, second = np.tril_indices(len(self.weights))
        return self.weights[first] * self.weights[second]

    def variances(self, inverse: Array) -> Array:
        """The diagonal of A H^-1 A'."""
        first, second = np.tril_indices(len(self.weights))
        return (1.0 + (first != second)) @ (self.products() * inverse[self.slots])


@register_dataclass
@dataclass(frozen=True)
class SparseProblem:
    """A latent Gaussian model. It has `noise` or `cells`. `diagonal` holds the slots of H_ii."""

    priors: Priors
    solver: Any  # a `Solver`, whose kind decides that of its `Factor`
    entries: Entries
    diagonal: Tensor
    noise: Noise | None
    cells: Cells | None
    family: str = static()

    @property
    def n_latent(self) -> int:
        return self.diagonal.shape[-1]

    @property
    def n_noise(self) -> int:
        return self.solver.size

    @property
    def flops(self) -> float:
        if self.cells is None:
            return self.solver.flops
        return 2 * self.solver.flops + 500 * self.cells.slots.size

    def evaluate(self, theta: Array, start: Array, depth: Array) -> Evaluation:
        """Search for the mode from `start`, and compute as much as `depth` asks for."""
        given, to_theta = jax.vjp(self._given, theta)
        x, factor, value, converged = self._mode(given, start)
        value -= self.solver.log_determinant(factor) / 2
        gradient, mean, variance, widest = lax.cond(
            depth == GRADIENT, lambda: self._moments(given, x, factor), lambda: (given, x, x, value)
        )
        result = Evaluation(value, to_theta(gradient)[0], x, mean, variance, converged, widest)
        if self.cells is None:
            return result
        curvature, third = self._curvature(given, x), self._derivative(3, given, x)
        result = result._replace(curvature=curvature, third=third)
        if self.family == "gaussian":
            return result._replace(widest=jnp.zeros(()), third=jnp.zeros(0))
        return lax.cond(depth == REFINED, lambda: self._refine(given, result), lambda: result)

    def log_joint(self, theta: Array, x: Array) -> Array:
        return self._log_joint(self._given(theta), x)

    def factorise(self, theta: Array, curvature: Array) -> Factor:
        return self._factorise(self._given(theta), curvature)

    def whiten(self, factor: Factor, vectors: Array) -> Array:
        return self.solver.whiten(factor, vectors)

    def colour(self, factor: Factor, noise: Array) -> Array:
        return self.solver.colour(factor, noise)

    def third_cumulants(self, third: Array, factor: Factor, vectors: Array) -> Array:
        """Of v'x for each column v, to first order: the sum over cells of l''' Cov(eta, v'x)^3."""
        cells = self.cells
        assert cells is not None
        covariances = self.colour(factor, self.whiten(factor, vectors))
        return lax.map(lambda column: third @ cells.times(column) ** 3, covariances.T)

    def on_nodes(self, result: Evaluation) -> Evaluation:
        return result

    def _given(self, theta: Array) -> Given:
        parts, own = self.priors.split(theta)
        log_det = self.priors.log_determinant(theta)
        if self.noise is not None:
            last, more = self.noise.coefficients(own)
            parts, log_det = [*parts, last], log_det + more
        constant = self.priors.log_density(theta) + log_det / 2
        nuisance = FAMILIES[self.family].nuisance(own, self.cells and self.cells.varying)
        return Given(jnp.concatenate(parts), nuisance, constant)

    def _log_joint(self, given: Given, x: Array) -> Array:
        entries = self.entries
        squares = entries.paired(given.coefficients, x[entries.row] * x[entries.column])
        total = given.constant - squares / 2
        if self.noise is not None:
            last = given.coefficients[-len(self.noise.squares) :]
            return total + last @ (self.noise.linear @ x - self.noise.squares / 2)
        return total + self._derivative(0, given, x).sum()

    def _factorise(self, given: Given, curvature: Array | None) -> Factor:
        values = given.coefficients[self.entries.term] * self.entries.value
        buffer = jnp.zeros(self.solver.n_slots).at[self.entries.slot].add(values)
        if self.cells is not None and curvature is not None:
            buffer = buffer.at[self.cells.slots].add(self.cells.products() * curvature)
        return self.solver.factorise(buffer)

    def _derivative(self, order: int, given: Given, x: Array) -> Array:
        """A derivative of each cell's log likelihood with respect to its linear predictor."""
        assert self.cells is not None
        sums = jnp.asarray(self.cells.sums)

        def nth(n: int, eta: Array) -> Array:
            if n == 0:
                return FAMILIES[self.family].score(eta, sums, given.nuisance)
            return jax.jvp(lambda at: nth(n - 1, at), (eta,), (jnp.ones_like(eta),))[1]

        eta = self.cells.times(x) + self.cells.offset
        return nth(order, eta.astype(sums.dtype)).astype(x.dtype)

    def _curvature(self, given: Given, x: Array) -> Array:
        # The beta and zero-inflated likelihoods are not log-concave far from their peaks.
        return jnp.maximum(-self._derivative(2, given, x), 0)

    def _solve(self, factor: Factor, vector: Array) -> Array:
        return self.colour(factor, self.whiten(factor, vector[:, None]))[:, 0]

    def _mode(self, given: Given, start: Array) -> tuple[Array, Factor, Array, Array]:
        """Newton's method, halving any step that overshoots. Also H's factor and the value."""
        height = partial(self._log_joint, given)
        if self.cells is None:
            factor = self._factorise(given, None)
            x = start + self._solve(factor, jax.grad(height)(start))
            return x, factor, height(x), jnp.array(True)

        def descend(factor: Factor, state: Newton) -> Newton:
            x = state.x
            value, slope = jax.value_and_grad(height)(x)
            step = self._solve(factor, slope)
            gain = slope @ step
            # Near the mode the full step is safe, and rounding would confuse a comparison.
            length = lax.while_loop(
                lambda t: (gain > 0.1) & (t > 1e-6) & ~(height(x + t * step) > value),
                lambda t: t / 2,
                1.0,
            )
            stalled = (gain < 1e-3) & (gain > 0.8 * state.fresh)
            found = (state.age == 0) & ~((gain > _CLOSE) & ~stalled & (state.steps < _MAX_STEPS))
            quick = (state.age == 0) | ((gain < state.gain / 8) & (gain > 10 * _CLOSE))
            age = jnp.where(quick & ~found & self._reuses_factors, state.age + 1, 0)
            x = jnp.where(found, x, x + length * step)
            fresh = jnp.where(state.age == 0, gain, state.fresh)
            return Newton(x, value, gain, fresh, ~found, state.steps + (state.age == 0), age)

        def advance(carried: tuple[Newton, Factor]) -> tuple[Newton, Factor]:
            state = carried[0]
            factor = self._factorise(given, self._curvature(given, state.x))
            return lax.while_loop(
                lambda now: (now.steps == state.steps) | (now.age > 0),
                partial(descend, factor),
                state,
            ), factor

        shapes = jax.eval_shape(self._factorise, given, self.cells.sums[0])
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
        first = Newton(start, *map(jnp.asarray, (0.0, jnp.inf, jnp.inf, True, 0, 0)))
        last, factor = lax.while_loop(lambda carried: carried[0].going, advance, (first, blank))
        return last.x, factor, last.value, last.gain < 1e-3

    @property
    def _reuses_factors(self) -> bool:
        """Where a solve is far cheaper than a factor, one serves while its steps shrink fast."""
        return self.solver.flops > 1e4 * self.solver.size

    def _moments(self, given: Given, x: Array, factor: Factor) -> tuple[Given, Array, Array, Array]:
        """The gradient of log p(y, theta), the mean and variance of x, and eta's largest variance.

        d log det H = trace(H^-1 dH), so holding H^-1 fixed gives the gradient without
        differentiating the factorisation. H also moves with the mode. The vector that accounts for
        that, H^-1 A' (l''' Var eta) / 2, is the first-order step from the mode to the mean as well.
        """
        inverse, cells = self.solver.invert(factor), self.cells
        spread = jnp.zeros(1) if cells is None else cells.variances(inverse)

        def penalty(given: Given, x: Array) -> Array:
            trace = self.entries.paired(given.coefficients, inverse[self.entries.slot])
            return (trace if cells is None else trace + spread @ self._curvature(given, x)) / 2

        shift = 0 * x if cells is None else -self._solve(factor, jax.grad(penalty, 1)(given, x))

        def surrogate(given: Given) -> Array:
            value, moved = jax.jvp(partial(self._log_joint, given), (x,), (shift,))
            return value + moved - penalty(given, x)

        return jax.grad(surrogate)(given), x + shift, inverse[self.diagonal], spread.max()

    def _refine(self, given: Given, laplace: Evaluation) -> Evaluation:
        cells = self.cells
        assert cells is not None

        def posterior_of(curvature: Array, shift: Array) -> Normal:
            factor = self._factorise(given, curvature)
            pull = jnp.zeros(self.n_latent).at[cells.columns].add(cells.weights * shift)
            x, inverse = self._solve(factor, pull), self.solver.invert(factor)
            value = given.constant + (pull @ x - self.solver.log_determinant(factor)) / 2
            return Normal(
                value, x, inverse[self.diagonal], cells.times(x), cells.variances(inverse)
            )

        def log_likelihood(eta: Array) -> Array:
            sums = jnp.asarray(cells.sums, eta.dtype)
            return FAMILIES[self.family].score(eta + cells.offset, sums, given.nuisance)

        x, curvature = jnp.asarray(laplace.mode), jnp.asarray(laplace.curvature)
        eta = cells.times(x)
        shift = curvature * eta + self._derivative(1, given, x)
        last = propagate(
            posterior_of, log_likelihood, curvature, shift, Normal(jnp.zeros(()), x, x, eta, eta**2)
        )
        value, mean, variance = last.posterior[:3]
        refined = laplace._replace(value=value, mean=mean, variance=variance)
        return refined._replace(
            converged=jnp.less(last.change, 0.1), curvature=last.used, third=last.third
        )
