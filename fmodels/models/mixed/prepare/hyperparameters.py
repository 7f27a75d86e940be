"""Estimate each level's slab scale and inclusion probability from its z-scores."""

from functools import cache

import numpy as np
from scipy import special

from fmodels.models.mixed.kernels.problem import EffectPrior, Pilot
from fmodels.models.mixed.kernels.shrinkage import SHRINKAGE, squared_half_cauchy

_STEP = 0.05  # z-scores are binned this finely on the asinh scale
_Z = np.sinh(_STEP * (np.arange(440) + 0.5))
_LOG_SCALES = np.arange(-14.0, 44.0, 0.5)
_SHARES = special.expit(np.arange(-10.0, 7.0))
_VAGUE = 100.0


def calibrate(name: str, least_squares: np.ndarray, pilot: Pilot, level: np.ndarray) -> EffectPrior:
    """Set each level's hyperparameters at their posterior means, given its z-scores.

    A posterior mean, unlike a maximum, never lands on zero, which would give bands of no width.
    """
    p, n_levels = len(least_squares), level.max() + 1
    squares = (least_squares + pilot.delta) ** 2 / pilot.error
    bins = np.minimum(np.arcsinh(np.sqrt(squares)) / _STEP, len(_Z) - 1).astype(int)
    cells = (np.arange(p)[:, None] * n_levels + level) * len(_Z) + bins
    counts = np.bincount(cells.ravel(), minlength=p * n_levels * len(_Z)).reshape(-1, len(_Z))
    used = counts.any(axis=0)
    log_likelihood, log_prior, log_scale, share = _table(name)
    posterior = special.softmax(counts[:, used] @ log_likelihood[used] + log_prior, axis=1)
    relative = np.exp(posterior @ log_scale).reshape(p, n_levels)[:, level]
    scale = pilot.error * np.where(level == 0, _VAGUE * (1 + squares), relative)
    # Weight in step with the level's size stops a long, nearly empty level from wandering.
    sizes = np.bincount(level)
    included = (posterior @ share).reshape(p, n_levels)
    inclusion = 1 + (1 + sizes / 10) * np.array([included, 1 - included])
    return EffectPrior(least_squares, scale, level, inclusion, sizes)


@cache
def _table(name: str) -> tuple[np.ndarray, ...]:
    """On a grid of hyperparameters: each z-score's log density, the log prior, and their values."""
    log_density, spike, _ = SHRINKAGE[name]
    # A slab narrower than the noise could not be told from the spike.
    log_scales = _LOG_SCALES[_LOG_SCALES >= 0][::2] if spike else _LOG_SCALES
    log_total = np.arange(-30.0, 60.0, 0.5)  # of scale * local
    offsets = log_total[:, None] - log_scales
    mixture = offsets == 0 if log_density is None else special.softmax(log_density(np, offsets), 0)
    variance = 1 + np.exp(log_total)
    density = np.exp(-(_Z[:, None] ** 2) / (2 * variance)) / np.sqrt(variance) @ mixture
    shares = _SHARES if spike else np.ones(1)
    density = density[..., None] * shares + np.exp(-(_Z**2) / 2)[:, None, None] * (1 - shares)
    log_prior = squared_half_cauchy(np, log_scales)[:, None] + np.zeros(len(shares))
    if spike:  # Beta(3, 1): where a level's data cannot tell, err towards wider bands
        log_prior += np.log(shares**3 * (1 - shares))
    grids = np.broadcast_arrays(log_prior, log_scales[:, None], shares)
    return np.log(density + 1e-300).reshape(len(_Z), -1), *(grid.ravel() for grid in grids)
