"""Draws of one random level's coefficients, whether or not the sampler kept them."""

import numpy as np

from fmodels.data import InputError
from fmodels.data.formula import Design
from fmodels.models.mixed.prepare.options import Options, SpatialOptions
from fmodels.models.mixed.prepare.units import Units
from fmodels.sampling import Chains


def level_draws(
    model: Options,
    design: Design,
    units: Units,
    chains: Chains,
    groups: np.ndarray,
    index: int,
    place: int,
) -> np.ndarray:
    """Of shape (draws, K), in standard units. `groups` holds each curve's variance group."""
    weights, mine = units.random[index].unwhiten[[place]], units.levels_of(index)
    if "u" in chains.draws:
        return np.einsum("l,dlk->dk", weights.data, chains.pooled("u")[:, mine][:, weights.indices])
    if (
        len(units.random) > 1
        or model.robust
        or model.covariance
        or isinstance(model, SpatialOptions)
    ):
        raise InputError("The random effects' draws were not kept. Fit with keep_random=True.")
    # Given b and the variances, the levels of a lone Gaussian term are independent normals.
    (term,), b = design.random, chains.pooled("b")
    load, pull = np.zeros(b.shape[::2]), np.zeros(b.shape[::2])
    for group in np.unique(groups[term.codes == place]):
        own = (term.codes == place) & (groups == group)
        z, s = term.values[own], chains.pooled("s")[:, group]
        load += z @ z / s
        pull += z @ design.fixed[own] @ units.mixing @ (b - b.mean(axis=0)) / s
    variance = 1 / (load + 1 / (units.random[0].unit * chains.pooled("q")[:, 0]))
    noise = np.random.default_rng([chains.seed, index, place]).normal(size=variance.shape)
    deviations = np.sqrt(variance) * noise - variance * pull
    return weights @ chains.averages["u"][mine] + deviations - deviations.mean(axis=0)
