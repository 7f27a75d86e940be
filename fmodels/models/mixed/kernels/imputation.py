"""Draw missing values from their conditional distribution, given everything else."""

import jax
import jax.numpy as jnp
from jax import Array

from fmodels.likelihood.arrays import Tensor
from fmodels.likelihood.factors import cholesky, solve
from fmodels.likelihood.strata import Statistics
from fmodels.models.mixed.kernels.problem import Gaps, Problem, Rows
from fmodels.sampling import variates


def no_change(rows: Rows | None) -> tuple[Array, ...]:
    """Every unknown at its first guess."""
    if rows is None:
        return ()
    return tuple(
        jnp.zeros((len(gaps.rows), rows.y.shape[1]) if gaps.shift is None else gaps.shift.shape)
        for gaps in rows.gaps
    )


def completed(rows: Rows, missing: tuple[Array, ...]) -> Array:
    """y, with the unknowns at these values."""
    y = jnp.asarray(rows.y)
    for gaps, values in zip(rows.gaps, missing, strict=True):
        y = y.at[gaps.rows].add(_movement(gaps, values))
    return y


def restated(problem: Problem, missing: tuple[Array, ...]) -> Problem:
    """The problem with the statistics of the completed curves."""
    rows = problem.rows
    if rows is None or problem.stats is None:
        return problem
    assert rows.levers is not None and rows.contrasts is not None
    y = completed(rows, missing)
    stats = Statistics(problem.stats.xx, rows.levers @ y, rows.contrasts.squares(y))
    collapsed = problem.collapsed
    if collapsed is not None and rows.factor_t is not None:
        collapsed = collapsed._replace(scores=rows.factor_t @ y)
    return problem._replace(stats=stats, collapsed=collapsed)


def update_missing(
    key: Array,
    rows: Rows,
    missing: tuple[Array, ...],
    errors: Array,
    weight: Array,
    rho: Tensor | float,
) -> tuple[Array, ...]:
    """Draw each batch in turn. The errors (n, K) have precision `weight`, coupled by the graph."""
    root, updated = jnp.sqrt(weight), []
    for index, (gaps, values) in enumerate(zip(rows.gaps, missing, strict=True)):
        precision = weight[gaps.rows] * gaps.degree[:, None]
        pull = -precision * errors[gaps.rows]
        if gaps.neighbours is not None:
            pull += rho * root[gaps.rows] * (gaps.neighbours @ (root * errors))
        noise = variates.normal(jax.random.fold_in(key, index), values.shape)
        if gaps.basis is None:
            change = pull / precision + noise / jnp.sqrt(precision)
        else:
            change = _draw_points(gaps, values, precision, pull, noise)
        errors = errors.at[gaps.rows].add(_movement(gaps, change))
        updated.append(values + change)
    return tuple(updated)


def _draw_points(gaps: Gaps, values: Array, precision: Array, pull: Array, noise: Array) -> Array:
    assert gaps.basis is not None and gaps.precision is not None and gaps.shift is not None
    joint = (precision[:, None] * gaps.basis) @ gaps.basis.swapaxes(1, 2) + gaps.precision
    shift = (
        gaps.shift[..., None] + gaps.basis @ pull[..., None] - gaps.precision @ values[..., None]
    )
    lower = cholesky(joint)
    return solve(lower, solve(lower, shift) + noise[..., None], transposed=True)[..., 0]


def _movement(gaps: Gaps, values: Array) -> Array:
    return values if gaps.basis is None else jnp.einsum("bj,bjk->bk", values, gaps.basis)
