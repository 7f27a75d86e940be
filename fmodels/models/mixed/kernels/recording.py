"""What every sampler keeps of a draw. `prepare.units` says how to read it."""

import jax
import jax.numpy as jnp
from jax import Array

from fmodels.models.mixed.kernels import imputation
from fmodels.models.mixed.kernels.problem import Draw, Problem, Rows
from fmodels.sampling import variates


def collapsed_levels(key: Array, draw: Draw, problem: Problem) -> tuple[Array, Array]:
    """The conditional mean, and a draw, of the random effects that the strata integrate out."""
    term = problem.collapsed
    assert term is not None
    s = draw.s[term.group]
    share = 1 / (jnp.divide(s, draw.q[0]) + term.load[:, None])
    mean = share * (term.scores - term.cross @ draw.delta)
    return mean, mean + jnp.sqrt(share * s) * variates.normal(key, mean.shape)


def row_errors(draw: Draw, rows: Rows) -> Array:
    """Each curve's residuals, of shape (n, K)."""
    errors = imputation.completed(rows, draw.missing) - rows.columns @ draw.delta
    for term, levels in zip(rows.diagonal, draw.diagonal, strict=True):
        errors -= term.values[:, None] * levels[term.codes]
    return errors


def report(
    key: Array,
    draw: Draw,
    problem: Problem,
    keep_random: bool,
    odds: Array | None = None,
    robust: bool = False,
) -> tuple[dict, dict]:
    """The arrays to keep, in float32, and those to average."""
    p, rows = len(problem.prior.scale), problem.rows
    kept = {"b": problem.prior.least_squares + draw.delta[:p], "s": draw.s}
    averaged = {}
    if odds is not None:
        kept["inclusion"] = jax.nn.sigmoid(odds)
    if draw.logit_rho is not None:
        kept["logit_rho"] = draw.logit_rho
    if len(draw.q):
        means = drawn = draw.diagonal
        if problem.collapsed is not None:
            mean, sample = collapsed_levels(key, draw, imputation.restated(problem, draw.missing))
            means, drawn = (mean,), (sample,)
        kept["q"], averaged["u"] = draw.q, jnp.concatenate([*means, draw.delta[p:]])
        if keep_random:
            kept["u"] = jnp.concatenate([*drawn, draw.delta[p:]])
    if rows is not None:
        pairs = list(zip(rows.gaps, draw.missing, strict=True))
        if points := [values.ravel() for batch, values in pairs if batch.basis is not None]:
            kept["gaps"] = jnp.concatenate(points)
        if areas := [values for batch, values in pairs if batch.basis is None]:
            kept["unobserved"] = jnp.concatenate(areas)
        if robust:  # the conditional mean of each residual's mixing variable
            averaged["mixing"] = 0.5 + jnp.abs(row_errors(draw, rows)) / jnp.sqrt(
                2 * draw.s[rows.groups]
            )
    return {name: values.astype(jnp.float32) for name, values in kept.items()}, averaged
