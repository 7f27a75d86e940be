"""From curves and a design to the arrays of a `Problem`."""

import numpy as np

from fmodels.bases import Transform
from fmodels.bases.rotation import decorrelated
from fmodels.bases.scaling import adapted
from fmodels.data import Curves, InputError
from fmodels.data.errors import listing
from fmodels.data.formula import Design, build_design, check_replicated
from fmodels.likelihood.filling import first_guess
from fmodels.likelihood.learned import LEAST_DOF
from fmodels.likelihood.spikes import Screen
from fmodels.models.mixed.kernels.problem import Problem
from fmodels.models.mixed.prepare import gap_batches
from fmodels.models.mixed.prepare.columns import centre, whiten
from fmodels.models.mixed.prepare.hyperparameters import calibrate
from fmodels.models.mixed.prepare.nodes import Layout
from fmodels.models.mixed.prepare.options import Covariances, Options
from fmodels.models.mixed.prepare.routes import Standardised, assemble
from fmodels.models.mixed.prepare.units import RandomUnits, Units


def observed_design(formula: str, curves: Curves) -> Design:
    return build_design(formula, curves.covariates[curves.observed])


def prepare(model: Options, curves: Curves, layout: Layout) -> tuple[Problem, Units]:
    """Validate, transform and standardise."""
    curves.check_points_observed()
    observed = np.flatnonzero(curves.observed)
    values = curves.values.reshape(len(curves), -1)[observed]
    missing = gap_batches.check_gaps(values)
    design = observed_design(model.formula, curves)
    _check_design(design, model.covariance or {})
    nodes, groups, n = layout.nodes[observed], layout.groups, len(layout.groups)
    if layout.adjacency is None:  # an empty curve tells nothing, unless it links its neighbours
        nodes, groups, n = np.arange(len(observed)), groups[observed], len(observed)
    if len(np.unique(groups[nodes])) < len(layout.labels):
        empty = np.delete(layout.labels, groups[nodes])
        raise InputError(f"The variance groups {listing(empty)} have no values. Drop their rows.")

    fixed = centre(design)
    guess, spikes = first_guess(values, missing), None
    learned = model.correlation == "learned" and len(values) - len(design.names) >= LEAST_DOF
    if model.robust and learned:
        rows = fixed.matrix, [(term.codes, term.values) for term in design.random]
        screen = Screen.of(guess, *rows, curves.values.shape[1:])
        spikes = screen.spikes(values, screen.residuals(values, *rows))
        guess = first_guess(spikes.removed_from(values), missing)
    level = guess.mean() if fixed.constant.any() else 0.0
    transform = model.basis.build(guess - level, curves.axes)
    shape = curves.values.shape[1:] if learned else None
    transform = _fitted_to(transform, guess - level, fixed.matrix, missing, shape)
    coefficients = transform.forward(guess - level)
    least_squares = np.linalg.pinv(fixed.matrix) @ coefficients
    residuals = coefficients - fixed.matrix @ least_squares
    scale = _spread(residuals, coefficients, len(design.names))
    x, y = np.zeros((n, len(design.names))), np.zeros((n, len(scale)))
    x[nodes], y[nodes] = fixed.matrix, residuals / scale

    terms = [
        whiten(term, (model.covariance or {}).get(term.group), nodes, n, rotate=not model.robust)
        for term in design.random
    ]
    terms.sort(key=lambda term: -term.size)
    unobserved = np.setdiff1d(np.arange(n), nodes)
    gaps = gap_batches.arrange(
        guess - level, missing, nodes, unobserved, transform, scale, layout.adjacency
    )
    data = Standardised(x, y, terms, groups, layout.adjacency, len(nodes), gaps.batches)
    problem, terms = assemble(model, data)
    prior = calibrate(model.shrinkage, least_squares / scale, problem.pilot, transform.levels)
    units = Units(
        transform=transform,
        scale=scale,
        names=design.names,
        mixing=fixed.mixing,
        offset=level * fixed.constant,
        random=[RandomUnits(t.name, t.levels, t.unwhiten, float(t.unit)) for t in terms],
        groups=layout.labels,
        gaps=np.column_stack([np.r_[observed, -1][gaps.places[:, 0]], gaps.places[:, 1]]),
        gap_guess=guess[tuple(gaps.places.T)],
        gap_scale=gaps.scale,
        unobserved=gaps.unobserved,
        learned=learned,
        spikes=spikes,
    )
    return problem._replace(prior=prior), units


def _fitted_to(
    transform: Transform,
    values: np.ndarray,
    x: np.ndarray,
    missing: np.ndarray,
    shape: tuple[int, ...] | None,
) -> Transform:
    """Rotate the transform, and given the grid's `shape` scale it too.

    Curves with many gaps get no say, or the axes would bend to fit the first guess.
    """
    sound = missing.mean(axis=1) < 0.1
    if not sound.any():
        return transform
    x, dof = x[sound], sound.sum() - x.shape[1]
    values = transform.forward(values[sound]) if shape is None else values[sound]
    residuals = values - x @ (np.linalg.pinv(x) @ values)
    if shape is None:
        return decorrelated(transform, residuals, dof)
    return adapted(transform, residuals, dof, shape)


def _check_design(design: Design, covariance: Covariances) -> None:
    n, p = design.fixed.shape
    if n <= p:
        raise InputError(
            f"{n} curves leave nothing to estimate the noise from, after {p} fixed effects. "
            "Add curves or simplify the formula."
        )
    known = {term.group for term in design.random}
    if unknown := covariance.keys() - known:
        raise InputError(
            f"covariance= names {listing(sorted(unknown))}, but the formula's random terms are "
            f"grouped by {listing(sorted(known))}."
        )
    check_replicated(design, exempt=covariance)


def _spread(residuals: np.ndarray, coefficients: np.ndarray, p: int) -> np.ndarray:
    """Each coefficient's residual standard deviation, with a floor for those that do not vary."""
    spread = np.sqrt((residuals**2).sum(axis=0) / (len(residuals) - p))
    floor = max(1e-6 * np.sqrt(np.mean(spread**2)), 1e-10 * np.sqrt(np.mean(coefficients**2)))
    if floor == 0:
        raise InputError("Every value of every curve is the same, so there is nothing to model.")
    return np.maximum(spread, floor)
