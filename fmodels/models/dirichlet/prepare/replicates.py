"""The independent curves or profiles of a layout, and what they say of each group's plain mean."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from fmodels.bases import Transform, Wavelet
from fmodels.likelihood.learned.replicates import quotient
from fmodels.models.dirichlet.prepare.layout import Layout

_LENT = 3  # the degrees of freedom that a variance takes from its neighbours
_CLOSEST = 0.99  # the largest working correlation of neighbouring points


class Units(NamedTuple):
    """Curves with NaN in their gaps, and for each its group and its independent unit.

    A profile that has readings in two groups gives two curves, of one unit.
    """

    values: np.ndarray
    group: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> "Units":
        codes = layout.groups.codes
        if layout.level is None:
            seen = ~np.isnan(layout.values).all(axis=1)
            return cls(layout.values[seen], codes[seen], np.arange(seen.sum()))
        assert layout.profile is not None
        (unit, group), row = np.unique([layout.profile, codes], axis=1, return_inverse=True)
        cell, size = row.ravel() * layout.domain.size + layout.level, len(unit) * layout.domain.size
        count = np.bincount(cell, minlength=size)
        means = np.where(count, quotient(np.bincount(cell, layout.values, size), count), np.nan)
        return cls(means.reshape(len(unit), -1), group, unit)

    @property
    def counts(self) -> np.ndarray:
        """The curves that each group has at each point, (U, T)."""
        return sums(1.0 * ~np.isnan(self.values), self.group)

    @property
    def dof(self) -> int:
        """The degrees of freedom within the groups, at the fullest point."""
        within = np.maximum(self.counts - 1, 0).sum(axis=0).max()
        return int(min(within, self.unit.max()))

    @property
    def residuals(self) -> np.ndarray:
        return self.values - quotient(sums(self.values, self.group), self.counts)[self.group]

    @property
    def sd(self) -> np.ndarray:
        """Pooled over the groups, and interpolated where no group has two curves."""
        dof = np.maximum(self.counts - 1, 0).sum(axis=0)
        known, squares = np.flatnonzero(dof), np.nansum(self.residuals**2, axis=0)
        return np.interp(np.arange(len(dof)), known, np.sqrt(squares[known] / dof[known]))

    def cautious_sd(self, shape: tuple[int, ...]) -> np.ndarray:
        """`sd`, raised towards its neighbours' where it rests on few curves."""
        dof, variance = np.maximum(self.counts - 1, 0).sum(axis=0), self.sd**2
        near = ndimage.gaussian_filter(variance.reshape(shape), 1.5, mode="nearest").ravel()
        return np.sqrt(np.maximum(variance, (dof * variance + _LENT * near) / (dof + _LENT)))


def sums(values: np.ndarray, codes: np.ndarray, size: int | None = None) -> np.ndarray:
    """The sum of the rows that have each code, with NaN as 0."""
    shape = (size or codes.max() + 1, len(codes))
    member = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape)
    return member @ np.nan_to_num(values)


def wavelets(domain: xr.DataArray) -> Transform:
    """By the points' order: the kernel has already seen to an uneven spacing."""
    return Wavelet().build(np.zeros((1, domain.size)), tuple(map(np.arange, domain.shape)))


def neighbour_correlation(residuals: np.ndarray) -> np.ndarray:
    """Of each point with the next, (T - 1,), drawn towards the average by two curves' worth."""
    left, right = residuals[:, :-1], residuals[:, 1:]
    products, squares = left * right, (left**2 + right**2) / 2
    cross, total = np.nansum(products, axis=0), np.nansum(squares, axis=0)
    average = cross.sum() / max(total.sum(), 1e-300)
    return np.clip((cross + 2 * average) / (total + 2), 1e-6, _CLOSEST)


def plain_mean(values: np.ndarray, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One group's mean curve, and each curve's influence on it, corrected for leverage.

    With gaps it is generalised least squares under a Markov chain with the correlations `link`, so
    that the mean does not jump where a high curve drops out. The influence holds for any `link`.
    """
    n, size = values.shape
    if not np.isnan(values).any():
        mean = values.mean(axis=0)
        return mean, (values - mean) / np.sqrt(n * max(n - 1, 1))
    curve, point = np.nonzero(~np.isnan(values))
    index = np.arange(len(point))
    before = np.where(curve == np.roll(curve, 1), np.maximum(index - 1, 0), index)
    reach = np.r_[0, np.cumsum(np.log(link))]
    carried = np.exp(reach[point] - reach[point[before]]) * (before < index)
    own = 1 / np.sqrt(1 - carried**2)
    earlier, y = -own * carried, values[curve, point]
    entries = np.r_[own, earlier], (np.r_[index, index], np.r_[point, point[before]])
    design, innovations = sparse.csr_array(entries, (len(y), size)), own * y + earlier * y[before]
    information = (design.T @ design).toarray()
    inverse = np.linalg.inv(information + np.diag(information.diagonal() == 0))
    mean, a, b = inverse @ (design.T @ innovations), point, point[before]
    leverage = own**2 * inverse[a, a] + 2 * own * earlier * inverse[a, b]
    leverage += earlier**2 * inverse[b, b]
    errors = (innovations - design @ mean) / np.sqrt(np.maximum(1 - leverage, 1e-6))
    return mean, sparse.csr_array((errors, (curve, index)), (n, len(y))) @ design @ inverse
