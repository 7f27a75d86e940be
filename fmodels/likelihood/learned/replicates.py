"""A covariance along the curve, held as the curves that estimate it."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from fmodels.bases import Transform

LEAST_DOF = 3  # with fewer, a family keeps to its working model, and says so
_MOST_ROTATED = 1000  # curves. With more, a few redundant ones do not matter.


class Replicates(NamedTuple):
    """The covariance `root.T @ root`, estimated on `dof` degrees of freedom."""

    root: np.ndarray
    dof: float

    @classmethod
    def of(cls, residuals: np.ndarray, dof: float) -> "Replicates":
        """From residual curves, one a row. The root has only as many rows as they have rank."""
        return cls(independent_rows(residuals, ceil(dof - 0.1)) / np.sqrt(dof), dof)

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=0)

    def with_sd(self, sd: np.ndarray | float) -> "Replicates":
        """The same correlations at other standard deviations."""
        return self._replace(root=self.root * quotient(sd, self.sd))

    @property
    def doubt(self) -> float:
        """The weight that the correlations should give to 0, for the least squared error.

        It is Ledoit and Wolf's ratio, with the normal theory's variance of a correlation.
        """
        unit = self.with_sd(1.0).root
        size = np.count_nonzero(self.sd)
        squares = np.square(unit @ unit.T).sum() - size
        noise = (size * (size - 1) - squares) / self.dof
        return float(np.clip(noise / max(squares, 1e-12), 1 / (self.dof + 1) ** 2, 1))

    def matrix(self, transform: Transform) -> np.ndarray:
        """(T, T) on the grid, for curves of coefficients: low rank, plus a diagonal in the basis.

        The variance at each point is the sample's own.
        """
        doubt, curves = self.doubt, transform.inverse(self.root)
        diagonal = transform.inverse(np.diag(self.sd))
        matrix = (1 - doubt) * curves.T @ curves + doubt * diagonal.T @ diagonal
        scale = np.sqrt(quotient(np.square(curves).sum(axis=0), matrix.diagonal()))
        return scale * matrix * scale[:, None]

    def sample(self, rng: np.random.Generator, count: int, doubt: float) -> np.ndarray:
        """New curves, from (1 - doubt) times the covariance plus `doubt` times its diagonal."""
        shared = rng.normal(size=(count, len(self.root))) @ self.root
        return np.sqrt(1 - doubt) * shared + np.sqrt(doubt) * rng.normal(0, self.sd, shared.shape)

    def variance_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Of the variance at each point: scaled inverse chi-squares, which move together."""
        unit = self.with_sd(1.0).root
        turned = rng.normal(size=(min(4 * len(unit) + 20, 200), len(unit))) @ unit
        squares = Replicates(turned**2 - np.mean(turned**2, axis=0), self.dof).with_sd(1.0).root
        scores = np.linspace(-5, 5, 201)
        factors = self.dof / special.chdtri(self.dof, special.ndtr(-scores))
        normal = rng.normal(size=(count, len(squares))) @ squares
        return self.sd**2 * np.interp(normal, scores, factors)


def independent_rows(curves: np.ndarray, most: int = _MOST_ROTATED) -> np.ndarray:
    """As few rows as have the same cross products, or else the `most` that come nearest."""
    if len(curves) > curves.shape[1]:
        curves = np.asarray(np.linalg.qr(curves, mode="r"))
    if len(curves) > _MOST_ROTATED:
        return curves
    unit = curves * quotient(1.0, np.linalg.norm(curves, axis=0))
    values, vectors = np.linalg.eigh(unit @ unit.T)
    kept = np.flatnonzero(values >= 1e-11 * values[-1])[-most:]
    if len(kept) == len(values):  # equal eigenvalues would leave the rotation to rounding error
        return curves
    # The rows' signs are settled, so that a saved fit makes the same draws on any machine.
    rows = (
        vectors[:, kept] * np.where(np.cos(np.arange(len(values))) @ vectors[:, kept] < 0, -1, 1)
    ).T
    return rows @ curves


def quotient(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """A ratio that is 0 where nothing varies."""
    shape = np.broadcast_shapes(np.shape(top), bottom.shape)
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)
