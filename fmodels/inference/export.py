"""What ArviZ needs beside the posterior: the data, their log likelihood, and predictive draws."""

import numpy as np
import xarray as xr

from fmodels.data import InputError
from fmodels.inference import predictive
from fmodels.inference.study import Study, interpolated
from fmodels.results import rows

_LARGEST = 25_000_000  # draws times readings


def groups(study: Study, count: int) -> dict[str, xr.DataArray]:
    """By ArviZ's names. The last two have `count` draws, and are left out if too large."""
    data = study.data
    observed = rows.like(data, data.values)
    found = {"observed_data": observed}
    if count * data.values.size > _LARGEST:
        return found
    rng, each = np.random.default_rng(0), observed.dims[0]
    try:
        if study.response is not None:
            scores = study.response.log_likelihood(data.values.ravel(), count)
            scores = scores.reshape(count, len(data), -1).sum(axis=2)
            replicates = study.response.replicates(rng, count)
        else:
            scores, replicates = _gaussian(study, count, rng)
    except InputError:  # the random effects' draws were not kept
        return found
    replicates = replicates.reshape(count, *observed.shape)
    return found | {
        "log_likelihood": xr.DataArray(scores, {each: observed[each]}, ("draw", each)),
        "posterior_predictive": xr.DataArray(replicates, observed.coords, ("draw", *observed.dims)),
    }


def _gaussian(study: Study, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Given each curve's own mean function, at the residuals' estimated covariance."""
    values, (firsts, kinds) = (
        study.flat(study.data.values),
        rows.distinct(study.table, study.fit._variables()),
    )
    curves = [study.fit.curve(study.table.iloc[[row]]).draws.to_numpy() for row in firsts]
    means = np.reshape(curves, (len(firsts), count, -1))[kinds]
    missing, centres = np.isnan(values), means.mean(axis=1)
    filled = centres + interpolated(values - centres)
    density, transform = predictive.residual_density(study, filled - centres, len(values) - 1)
    scores = np.zeros((len(study.data), count))
    replicates = np.full((len(study.data), *means.shape[1:]), np.nan)
    for row, own, curve, gaps in zip(
        np.flatnonzero(study.observed), means, filled, missing, strict=True
    ):
        unknown = predictive.gap_directions(transform, gaps)
        scores[row] = density.log_density(transform.forward(curve - own), unknown)
        replicates[row] = own + transform.inverse(density.sample(rng, count))
    return scores.T, replicates.swapaxes(0, 1)
