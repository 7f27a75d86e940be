"""The two compiled estimators of Y ~ MatrixNormal(X beta, (D - rho W)^-1, Gamma).

Both reduce the curves to a few cross products, after which nothing depends on n.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmodels.data.registry import storable
from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.gaussian import Variances, log_likelihood
from fmodels.likelihood.logdet import LogDeterminant
from fmodels.likelihood.strata import Strata

# A direction with less than this share of the largest variance is taken for rounding error.
NEGLIGIBLE = 1e-6
MAX_ITERATIONS = 100
_RHO_TOLERANCE, _COVARIANCE_TOLERANCE = 1e-4, 1e-3  # the paper's, made free of units


class Arrays(NamedTuple):
    """One data set. y holds least-squares residuals, in r orthonormal coordinates of the grid."""

    x: Annotated[Tensor, "n p"]  # with X'DX = I
    y: Annotated[Tensor, "n r"]
    wx: Tensor  # W x
    wy: Tensor  # W y
    degree: Tensor  # (n,): the diagonal of D
    unknown: Annotated[
        Tensor, "r r"
    ]  # the conditional covariance of filled gaps, summed over curves
    projection: Tensor | None  # (r, m): the directions that REML uses, or None for all
    fve: Tensor
    log_det: LogDeterminant


@storable
class Profile(NamedTuple):
    """A log likelihood of rho, up to a constant:

    `components / 2 * log det(D - rho W) + sum_j powers_j log(1 - rho roots_j) + slope * rho`.
    """

    log_det: LogDeterminant
    components: Tensor
    powers: Tensor
    roots: Tensor
    slope: Tensor

    def __call__(self, rho: Tensor | float, xp: ModuleType = jnp) -> Tensor:
        factors = xp.log1p(-xp.asarray(rho)[..., None] * self.roots) @ self.powers
        return self.components / 2 * self.log_det.at(rho, xp) + factors + self.slope * rho


@storable
class Estimate(NamedTuple):
    """`shift` is beta's distance from least squares, and `curvature` is -l''(rho)."""

    rho: Tensor
    profile: Profile
    curvature: Tensor
    shift: Tensor
    covariance: Tensor
    xwx: Tensor
    iterations: Tensor | int
    converged: Tensor


def reml(data: Arrays) -> Estimate:
    """Maximise the restricted likelihood of m components, with their covariance profiled out:

        m/2 log|Q| - m/2 log|X'QX| - (n - p)/2 log|E'QE|,   Q = D - rho W,

    where E are the generalised least-squares residuals. Since |X'QX| |E'QE| is the determinant of
    [X Y]' Q [X Y], one eigenproblem turns each determinant into a product of linear factors.
    """
    n, p = data.x.shape
    ydy, ywy, xwx, xwy = _products(data)
    spread, project = ydy, data.projection
    if project is not None:
        spread = project.T @ ydy @ project
    variances, axes = jnp.linalg.eigh(spread)
    real = variances > NEGLIGIBLE * variances[-1]
    whiten = axes * jnp.where(real, lax.rsqrt(variances), 0)
    whiten = whiten if project is None else project @ whiten
    cross = xwy @ whiten
    joint = jnp.block([[xwx, cross], [cross.T, whiten.T @ ywy @ whiten]])
    m = real.sum().astype(float)
    roots = jnp.concatenate([jnp.linalg.eigvalsh(xwx), jnp.linalg.eigvalsh(joint)])
    powers = jnp.concatenate([jnp.full(p, (n - p - m) / 2), jnp.full(len(joint), -(n - p) / 2)])
    profile = Profile(data.log_det, m, powers, roots, jnp.zeros(()))
    rho = _maximise(profile.__call__, data.log_det)
    shift = _shift(rho, xwx, xwy)
    covariance = (ydy - rho * ywy + rho * xwy.T @ shift) / (n - p)
    return Estimate(
        rho,
        profile,
        jnp.array(jnp.nan),
        shift,
        covariance,
        xwx,
        1,
        jnp.isfinite(profile(rho)),
    )


def alternating(data: Arrays, residuals: Array) -> Estimate:
    """Algorithm 1 of Kim (2026): the covariance of the conditionally centred curves given rho,
    then rho from that covariance's leading components, in turn.

    `residuals` says how far the ordinary least-squares fit lies from the one that `data.y` leaves.
    """
    n = len(data.x)
    _, _, xwx, xwy = _products(data)
    y, wy, root = data.y - data.x @ residuals, data.wy - data.wx @ residuals, jnp.sqrt(data.degree)
    own, near = y * root[:, None], wy / root[:, None]
    own_mean, near_mean = root @ y / n, (1 / root) @ wy / n
    ydy, ywy, near_squares = own.T @ own + data.unknown, _symmetric(own.T @ near), near.T @ near
    zeros = jnp.zeros(2, int)  # two strata: D, weighted by 1 - rho, and D - W, weighted by rho
    on_gap, on_rho = jnp.eye(2)
    strata = Strata(zeros, zeros, on_gap, on_rho, zeros, jnp.array([n, 0]), data.log_det)

    def update(rho: Array) -> tuple[Array, Array, Array, Array, Array]:
        centre = own_mean - rho * near_mean
        covariance = (ydy - 2 * rho * ywy + rho**2 * near_squares) / n - jnp.outer(centre, centre)
        variances, axes = (part[..., ::-1] for part in jnp.linalg.eigh(covariance))
        explained = jnp.cumsum(variances) - variances
        kept = (explained < data.fve * variances.sum()) & (variances > NEGLIGIBLE * variances[0])
        inverse = jnp.where(kept, axes / variances, 0) @ axes.T  # within the kept components
        squares = jnp.stack([(inverse * m).sum() for m in (ydy, ydy - ywy)]) / kept.sum()

        def objective(rho: Array) -> Array:
            """Equation (8). The standardised components pool into one average component."""
            unit = Variances(jnp.ones((1, 1)), rho=jnp.atleast_1d(rho))
            return kept.sum() * log_likelihood(strata, squares[:, None], unit)

        rho = _maximise(objective, data.log_det)
        curvature = -jax.grad(jax.grad(lambda rho: objective(rho)[0]))(rho)
        return rho, covariance, kept.sum().astype(float), (squares[0] - squares[1]) / 2, curvature

    def step(carry: tuple) -> tuple:
        count, _, (rho, covariance, *_) = carry
        moved = update(rho)
        settled = jnp.abs(moved[0] - rho) < _RHO_TOLERANCE * data.log_det.limits[1]
        change = jnp.linalg.norm(moved[1] - covariance) / jnp.linalg.norm(moved[1])
        return count + 1, settled & (change < _COVARIANCE_TOLERANCE), moved

    zero = jnp.zeros(())
    start = (0, jnp.array(False), (zero, 0 * ydy, zero, zero, zero))
    count, converged, (rho, covariance, m, slope, curvature) = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < MAX_ITERATIONS), step, start
    )
    profile = Profile(data.log_det, m, jnp.zeros(0), jnp.zeros(0), m * slope)
    return Estimate(
        rho, profile, curvature, _shift(rho, xwx, xwy), covariance, xwx, count, converged
    )


def _products(data: Arrays) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    ydy = (data.y * data.degree[:, None]).T @ data.y + data.unknown
    return ydy, _symmetric(data.y.T @ data.wy), _symmetric(data.x.T @ data.wx), data.wx.T @ data.y


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2


def _shift(rho: Array, xwx: Tensor, xwy: Tensor) -> Array:
    """(X'QX)^-1 X'Qy, given that X'DX = I and X'Dy = 0."""
    return jnp.linalg.solve(jnp.eye(len(xwx)) - rho * xwx, -rho * xwy)


def _maximise(objective: Callable[[Array], Tensor], log_det: LogDeterminant) -> Array:
    """Search ever finer grids of rho's log odds. It needs no start, and can end on the boundary."""

    def zoom(_: int, bounds: Array) -> Array:
        grid = jnp.linspace(bounds[0], bounds[1], 65)
        best = jnp.nanargmax(objective(log_det.rho_at(grid)))
        return grid[jnp.clip(best + jnp.array([-1, 1]), 0, 64)]

    return log_det.rho_at(lax.fori_loop(0, 5, zoom, jnp.asarray(log_det.reach)).mean())
