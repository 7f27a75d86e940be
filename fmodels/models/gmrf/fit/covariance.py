"""The covariance along the curve, on the scale of the link."""

import numpy as np

from fmodels.data.errors import InputError, check_choice
from fmodels.data.grids import is_even
from fmodels.likelihood.filling import first_guess
from fmodels.likelihood.learned import Replicates, error_strata
from fmodels.likelihood.learned.error_strata import apportion
from fmodels.models.gmrf.fit.learned import Learned
from fmodels.models.gmrf.kernels.families import FAMILIES
from fmodels.models.gmrf.kernels.integration import Integral
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.options import Options


def learned(fit: Learned, name: str) -> np.ndarray:
    """From the error strata of the linearised readings, with gaps bridged curve by curve."""
    panel, layout, regression = fit.panel, fit.setup.layout, fit.regression
    rows = fit.setup.readings.row[np.unique(panel.row, return_index=True)[1]]
    terms = [
        term._replace(codes=term.codes[rows], values=term.values[rows])
        for term in layout.designs["function"].random
    ]
    check_choice("covariance", name, ["residual", *(term.name for term in terms)])
    missing = regression.weights == 0
    residuals = regression.response - panel.x @ (fit.estimate.estimate - fit.smooth)
    residuals[missing.all(axis=1)], missing[missing.all(axis=1)] = 0, False
    residuals = first_guess(np.where(missing, np.nan, residuals), missing)
    strata = error_strata(panel.x, residuals, terms)
    found = {
        stratum.name: (Replicates.of(stratum.residuals, dof), stratum.load)
        for stratum, dof in zip(strata, apportion(strata)[0], strict=True)
        if dof >= 0.5
    }
    if name not in found:
        raise InputError(f"No curves are left over to tell the covariance of {name!r}.")
    transform = fit.posterior.transform
    curves, load = found[name]
    matrix = curves._replace(root=transform.forward(curves.root)).matrix(transform)
    if name != "residual" and "residual" in found:
        noise = found["residual"][0].root
        values, vectors = np.linalg.eigh(curves.root.T @ curves.root - noise.T @ noise)
        matrix = vectors * values.clip(0) @ vectors.T
    reader = panel.stations.read(fit.setup.readings.region.places)
    return layout.scale**2 / load * (reader @ matrix @ reader.T)


def working(model: Options, setup: Setup, integral: Integral, name: str) -> np.ndarray:
    """What white or AR(1) errors imply, at the hyperparameters' medians."""
    if model.family != "gaussian" or name != "residual":
        raise InputError(
            "This fit has learned no covariance along the curve. That needs errors='learned', "
            "and replicate curves. Counts on a map must also vary more than their family says."
        )
    medians = np.median(integral.quantiles, axis=0)
    values = {h.name: h.report(theta) for h, theta in zip(setup.hypers, medians, strict=True)}
    grid = setup.readings.region.places[:, 0]
    if setup.varying is not None:
        every = setup.readings.every()
        variances = 1 / setup.nuisance(FAMILIES["gaussian"], integral.quantiles, every).phi
        counts = np.bincount(every.place, minlength=len(grid))
        return np.diag(np.bincount(every.place, variances, len(grid)) / np.maximum(counts, 1))
    if model.errors != "ar1":
        return values["noise sd"] ** 2 * np.eye(len(grid))
    steps = np.arange(len(grid)) if is_even(grid) else grid / np.median(np.diff(grid))
    return values["noise sd"] ** 2 * values["correlation"] ** np.abs(steps - steps[:, None])
