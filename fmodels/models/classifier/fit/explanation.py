"""Each grid point's share of the members' log odds."""

import numpy as np

from fmodels.bases import Transform
from fmodels.models.classifier.kernels.committee import Committee, columns
from fmodels.models.classifier.kernels.estimates import Cases
from fmodels.models.classifier.kernels.shifts import Shifts


def of_members(
    committee: Committee,
    cases: Cases,
    values: np.ndarray,
    pair: np.ndarray,
    transform: Transform,
    shifts: Shifts | None,
) -> np.ndarray:
    """(n, T). A row sums to how far the log odds of `pair[i]` are from those of the mean curve.

    That is an inner product of coefficients, which an orthonormal basis keeps on the grid.
    """
    shares, features = np.zeros((len(values), values[0].size)), committee.adjusted(cases)
    for name, member in committee.members.items():
        own = columns(name, committee.size)
        v = member.standardised(features[:, own])
        secant = member.secant(v, pair)
        if name == "shifts" and shifts is not None:
            origin = cases.y[:, own] - v * member.scale
            shares += shifts.on_points(values, secant / member.scale, origin)
        else:
            shares += transform.inverse(secant) * transform.inverse(v)
    return shares
