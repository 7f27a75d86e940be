"""Pad the coefficients to one of a few sizes, so that one compiled program serves many grids.

The extra columns are copies of real ones, in a level of their own, so no real column feels them.
"""

import numpy as np

from fmodels.likelihood.arrays import Tensor
from fmodels.models.mixed.kernels.problem import EffectPrior, Pilot, Problem

# Past these the sizes double, as long sweeps skip the tiles that hold nothing but padding.
_SIZES = (16, 24, 64, 144, 288, 432, 576, 864, 1152, 1728, 2304, 3456, 4608)
_LEVELS = 7  # no size is a multiple of this, so that the two axes can be told apart


def padded(problem: Problem) -> tuple[Problem, tuple[tuple[int, int], ...]]:
    """The padded problem and its job's `padding`.

    Gaps and random terms tie a program to its data anyway, and a shared rho would feel the copies.
    """
    prior, pilot = problem.prior, problem.pilot
    columns, levels = len(prior.level), len(prior.sizes)
    shares_rho = pilot.logit_rho is not None and len(pilot.logit_rho) == 1
    if problem.rows is not None or len(pilot.q) or shares_rho:
        return problem, ()
    size, last = _bucket(columns), (levels // _LEVELS + 1) * _LEVELS - 1

    def wide(array: Tensor) -> np.ndarray:
        return np.take(np.asarray(array), range(size), axis=-1, mode="wrap")

    level = np.pad(prior.level, (0, size - columns), constant_values=last)
    inclusion = np.pad(prior.inclusion, [(0, 0), (0, 0), (0, last + 1 - levels)], constant_values=1)
    sizes = np.bincount(level, minlength=last + 1)
    stats = problem.sums[1]
    return problem._replace(
        prior=EffectPrior(wide(prior.least_squares), wide(prior.scale), level, inclusion, sizes),
        pilot=Pilot(*(None if array is None else wide(array) for array in pilot)),  # type: ignore[arg-type]
        stats=stats._replace(xy=wide(stats.xy), yy=wide(stats.yy)),
        live=np.array(columns),
    ), ((size, columns), (last + 1, levels))


def _bucket(columns: int) -> int:
    if columns > _SIZES[-1]:
        return 2 * _bucket(max(-(-columns // 2), _SIZES[-1]))
    return next(size for size in _SIZES if size >= columns)
