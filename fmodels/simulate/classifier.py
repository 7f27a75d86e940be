"""Labelled spectra run in blocks, patterned on the study of Zhu, Brown and Morris (2012)."""

import numpy as np

from fmodels.data import Curves, InputError
from fmodels.data.errors import check_count

_PEAKS = 30


def labelled_spectra(
    n: int = 192,
    points: int = 512,
    *,
    blocks: int = 4,
    effect: float = 1.0,
    block_sd: float = 1.0,
    outliers: float = 0.0,
    seed: int = 0,
) -> Curves:
    """Spectra of 30 peaks, with the covariates `status` ("case" or "control") and `block`.

    Each peak's height varies between spectra with standard deviation 1, and between blocks with
    `block_sd`. In cases, the peaks near 5,150 and 7,550 Da are higher by `effect`, and those near
    6,350 and 8,750 Da are lower. A share `outliers` of the spectra have artefacts: three short
    stretches of violent noise, at random places.

    >>> labelled_spectra(8, 64)
    Curves(8 of 64 points, 0 missing values, covariates: 'status', 'block')
    """
    check_count("n", n, least=4)
    check_count("points", points, least=16)
    check_count("blocks", blocks)
    check_count("seed", seed, least=0)
    if not (0 <= outliers <= 1 and block_sd >= 0):
        raise InputError("outliers must lie between 0 and 1, and block_sd cannot be negative.")
    rng, grid = np.random.default_rng(seed), np.linspace(4000, 10000, points)
    centres = 4150 + 200 * np.arange(_PEAKS)[:, None] - 30 * (np.arange(_PEAKS)[:, None] == 29)
    peaks = np.exp(-(((grid - centres) / 30) ** 2) / 2)
    case, block = np.arange(n) % 2 == 0, np.arange(n) * blocks // n
    heights = np.random.default_rng(2012).uniform(4, 12, _PEAKS) + rng.normal(size=(n, _PEAKS))
    heights += block_sd * rng.normal(size=(blocks, _PEAKS))[block]
    heights[:, [5, 11, 17, 23]] += effect * np.outer(case, [1, -1, 1, -1])
    values = heights @ peaks + 0.3 * rng.normal(size=(n, points))
    for row in np.flatnonzero(rng.random(n) < outliers):
        for place in rng.uniform(4000, 10000, 3):
            hit = np.abs(grid - place) < 150
            values[row, hit] += 15 * rng.normal(size=hit.sum())
    covariates = {"status": np.where(case, "case", "control"), "block": block + 1}
    return Curves(values, grid, covariates, "mass (Da)", "intensity")
