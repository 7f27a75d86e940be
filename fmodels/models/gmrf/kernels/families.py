"""The response distributions, each written in terms of sums over replicates.

`size` is a reading's trials or exposure, and `phi` the precision, shape or size parameter. The log
likelihood of a set of readings with one linear predictor eta is

    log_likelihood(eta, sum of their statistics, phi) + sum of their constants.
"""

from collections.abc import Callable
from functools import partial
from math import factorial, log, pi
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, custom_jvp, nn
from scipy import special

from fmodels.likelihood.arrays import Tensor
from fmodels.models.gmrf.kernels.hyper import dispersion


class Nuisance(NamedTuple):
    """phi, for all readings or for each, and the log odds of an extra zero."""

    phi: Tensor
    zero: Tensor


class Family(NamedTuple):
    """What the model needs to know of a distribution.

    Attributes:
        support: The values allowed, in words. `allows` tests them.
        dispersion: The name of phi, if there is one.
        information: The typical curvature of one reading's log likelihood, from the mean and size.
        variance: Of a reading over its size, from the mean, the size and phi.
        additive: Whether the statistics of unequal readings may be added.
        inflated: Whether there are extra zeros. `score` and `spread` add them to the plain family.
    """

    link: str
    support: str
    allows: Callable[[np.ndarray, np.ndarray], np.ndarray]
    statistics: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
    constant: Callable[[np.ndarray, np.ndarray], np.ndarray]
    log_likelihood: Callable[[Array, Array, Array], Array]
    information: Callable[[float, float], float]
    variance: Callable[[np.ndarray, np.ndarray, np.ndarray | float], np.ndarray]
    dispersion: str | None = None
    additive: bool = True
    inflated: bool = False

    @property
    def discrete(self) -> bool:
        return self.dispersion in (None, "size")

    def nuisance(self, theta: Array, columns: Tensor | None = None) -> Nuisance:
        """From the family's hyperparameters. `columns` has a row for each phi that is wanted."""
        own = theta[: bool(self.dispersion)]
        if columns is not None:
            own = own[:, None] + columns @ theta[1 : 1 + columns.shape[1]]
        phi = dispersion(own, "gaussian" if self.link == "identity" else "other")
        return Nuisance(phi, theta[-1] if self.inflated else jnp.zeros(()))

    def score(self, eta: Array, sums: Array, nuisance: Nuisance) -> Array:
        """The log likelihood. eta stays the log of the mean, extra zeros included."""
        phi, zero = (jnp.asarray(value, sums.dtype) for value in nuisance)
        if not self.inflated:
            return self.log_likelihood(eta, sums, phi)
        n, zeros, kept = sums[-2], sums[-1], nn.log_sigmoid(-zero)
        plain = self.log_likelihood(eta - kept, sums[:-2], phi) / n
        return n * kept + (n - zeros) * plain + zeros * jnp.logaddexp(zero, plain)

    def spread(self, mean: np.ndarray, size: np.ndarray, nuisance: Nuisance) -> np.ndarray:
        """The variance of a reading over its size."""
        phi = np.asarray(nuisance.phi)
        if not self.inflated:
            return self.variance(mean, size, phi)
        gain = 1 + np.exp(nuisance.zero)
        return self.variance(gain * mean, size, phi) / gain + (gain - 1) * mean**2


LINKS: dict[str, np.ufunc] = {"identity": np.positive, "logit": special.logit, "log": np.log}
INVERSE_LINKS: dict[str, np.ufunc] = {
    "identity": np.positive,
    "logit": special.expit,
    "log": np.exp,
}
SLOPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # of the inverse link, from the mean
    "identity": np.ones_like,
    "logit": lambda mean: mean * (1 - mean),
    "log": np.positive,
}

_BERNOULLI_NUMBERS = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66}


@partial(custom_jvp, nondiff_argnums=(1,))
def log_gamma(x: Array, n: int = 0) -> Array:
    """The nth derivative of log Gamma(x), by Stirling's series at x + 8.

    JAX's polygamma is far slower to compile and to run, and a beta fit is made of little else.
    """
    z = x + 8
    r = 1 / z
    if n == 0:
        steps = sum(jnp.log((x + k) * (x + k + 1)) for k in range(0, 8, 2))
        total = (z - 0.5) * jnp.log(z) - z + log(2 * pi) / 2 - steps
    else:
        total = jnp.log(r) if n == 1 else factorial(n - 2) * r ** (n - 1)
        total += factorial(n - 1) * (r**n / 2 + sum((x + k) ** -n for k in range(8)))
    for k, number in _BERNOULLI_NUMBERS.items():
        total += number * factorial(k + n - 2) / factorial(k) * r ** (k + n - 1)
    return (-1) ** n * total


log_gamma.defjvp(lambda n, at, dx: (log_gamma(at[0], n), log_gamma(at[0], n + 1) * dx[0]))


def _gaussian(eta: Array, sums: Array, phi: Array) -> Array:
    n, y, squares = sums
    return (n * jnp.log(phi) - phi * (squares - 2 * y * eta + n * eta**2)) / 2


def _binomial(eta: Array, sums: Array, phi: Array) -> Array:
    successes, trials = sums
    return successes * eta - trials * nn.softplus(eta)


def _poisson(eta: Array, sums: Array, phi: Array) -> Array:
    count, exposure = sums
    return count * eta - exposure * jnp.exp(eta)


def _negative_binomial(eta: Array, sums: Array, phi: Array) -> Array:
    """Variance = mean + mean^2 / phi. Only equal readings are pooled."""
    n, y, log_exposure = sums[0], sums[1] / sums[0], sums[2] / sums[0]
    odds = eta + log_exposure - jnp.log(phi)
    return n * (log_gamma(y + phi) - log_gamma(phi) + y * odds - (y + phi) * nn.softplus(odds))


def _gamma(eta: Array, sums: Array, phi: Array) -> Array:
    """Variance = mean^2 / phi."""
    n, y, log_y = sums
    return phi * (log_y + n * (jnp.log(phi) - eta) - y * jnp.exp(-eta)) - n * log_gamma(phi)


def _beta(eta: Array, sums: Array, phi: Array) -> Array:
    """Variance = mean (1 - mean) / (1 + phi)."""
    n, log_y, log_rest = sums
    a, b = phi * nn.sigmoid(eta), phi * nn.sigmoid(-eta)
    return a * log_y + b * log_rest + n * (log_gamma(phi) - log_gamma(a) - log_gamma(b))


def _is_count(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


_BINOMIAL = Family(
    "logit",
    "whole numbers from 0 to the number of trials",
    lambda y, n: _is_count(y, n) & (y <= n),
    lambda y, n: [y, n],
    lambda y, n: -np.log1p(n) - special.betaln(y + 1, n - y + 1),
    _binomial,
    lambda mean, n: n * mean * (1 - mean),
    lambda mean, n, _: mean * (1 - mean) / n,
)

FAMILIES = {
    "gaussian": Family(
        "identity",
        "finite numbers",
        lambda y, _: np.isfinite(y),
        lambda y, _: [np.ones_like(y), y, y**2],
        lambda y, _: np.full_like(y, -np.log(2 * np.pi) / 2),
        _gaussian,
        lambda mean, _: 1,
        lambda mean, _, phi: np.full_like(mean, 1 / phi),
        "noise sd",
    ),
    "bernoulli": _BINOMIAL._replace(support="0 or 1"),
    "binomial": _BINOMIAL,
    "beta": Family(
        "logit",
        "numbers strictly between 0 and 1",
        lambda y, _: (y > 0) & (y < 1),
        lambda y, _: [np.ones_like(y), np.log(y), np.log1p(-y)],
        lambda y, _: -np.log(y) - np.log1p(-y),
        _beta,
        lambda mean, _: mean * (1 - mean),
        lambda mean, _, phi: mean * (1 - mean) / (1 + phi),
        "precision",
    ),
    "poisson": Family(
        "log",
        "whole numbers from 0 up",
        _is_count,
        lambda y, exposure: [y, exposure],
        lambda y, exposure: special.xlogy(y, exposure) - special.gammaln(y + 1),
        _poisson,
        lambda mean, exposure: mean * exposure,
        lambda mean, exposure, _: mean / exposure,
    ),
    "negative_binomial": Family(
        "log",
        "whole numbers from 0 up",
        _is_count,
        lambda y, exposure: [np.ones_like(y), y, np.log(exposure)],
        lambda y, _: -special.gammaln(y + 1),
        _negative_binomial,
        lambda mean, exposure: min(mean * exposure, 1),
        lambda mean, exposure, phi: mean / exposure + mean**2 / phi,
        "size",
        additive=False,
    ),
    "gamma": Family(
        "log",
        "positive numbers",
        lambda y, _: y > 0,
        lambda y, _: [np.ones_like(y), y, np.log(y)],
        lambda y, _: -np.log(y),
        _gamma,
        lambda mean, _: 1,
        lambda mean, _, phi: mean**2 / phi,
        "shape",
    ),
}


def _with_extra_zeros(plain: Family) -> Family:
    return plain._replace(
        statistics=lambda y, size: [*plain.statistics(y, size), np.ones_like(y), 1.0 * (y == 0)],
        additive=False,
        inflated=True,
    )


COUNTS = ["poisson", "negative_binomial"]
FAMILIES |= {f"zero_inflated_{name}": _with_extra_zeros(FAMILIES[name]) for name in COUNTS}
COUNTS += [f"zero_inflated_{name}" for name in COUNTS]
