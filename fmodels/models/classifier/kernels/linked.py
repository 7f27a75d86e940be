"""The joint density of curves that share a new random effect, as a function of their classes.

A block's curves belong to U units, and a labelling gives each unit a class. Densities are logs, up
to a constant that no labelling changes.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from fmodels.likelihood.arrays import blocks
from fmodels.models.classifier.kernels.estimates import Forecast


class Block(ABC):
    """Linked curves.

    Attributes:
        enumerable: The most labellings that are worth summing over exactly.
        sweeps: The length of the Gibbs run for a block that has more.
    """

    enumerable: int
    sweeps: int

    @abstractmethod
    def log_density(self, labellings: np.ndarray) -> np.ndarray:
        """One value for each row of (labellings, U)."""

    @abstractmethod
    def varying(self, labelling: np.ndarray, unit: int) -> np.ndarray:
        """The density for each class of one unit, the others staying as they are."""


class PairwiseBlock(Block):
    """Normal errors whose variance is the same in every class, with any random terms.

    By Woodbury's identity the density is -r'Wr / 2 + |R^-1 Z'Wr|^2 / 2, where RR' = Q^-1 + Z'WZ.
    That is a sum over pairs of units, so the coefficients are summed once, beforehand.
    """

    enumerable, sweeps = 4096, 200

    def __init__(self, forecast: Forecast, units: np.ndarray) -> None:
        n, n_classes, size = forecast.residuals.shape
        columns, q = [], []
        for z, levels, variance in zip(forecast.z.T, forecast.levels.T, forecast.q, strict=True):
            for level in np.unique(levels[z != 0]):
                columns.append(z * (levels == level))
                q.append(variance)
        zt, weight, prior = np.array(columns), 1 / forecast.own[:, 0].T, 1 / np.array(q).T
        weighted = forecast.residuals / forecast.own
        pairs = np.zeros((n * n_classes, n * n_classes))
        for part in blocks(size, len(zt) * n * n_classes):
            precision = (zt * weight[part, None]) @ zt.T + prior[part, None] * np.eye(len(zt))
            whitener = np.linalg.inv(np.linalg.cholesky(precision)) @ zt
            scores = whitener[..., None] * np.moveaxis(weighted[..., part], 2, 0)[:, None]
            scores = scores.reshape(-1, n * n_classes)
            pairs += scores.T @ scores
        pairs[np.diag_indices_from(pairs)] -= (weighted * forecast.residuals).sum(axis=2).ravel()
        cells = (units[:, None] * n_classes + np.arange(n_classes)).ravel()
        self.pairs = np.zeros((cells.max() + 1,) * 2)
        np.add.at(self.pairs, (cells[:, None], cells), pairs / 2)
        self.first, self.n_classes = n_classes * np.arange(units.max() + 1), n_classes

    def log_density(self, labellings: np.ndarray) -> np.ndarray:
        cells = self.first + labellings
        return self.pairs[cells[:, :, None], cells[:, None]].sum(axis=(1, 2))

    def varying(self, labelling: np.ndarray, unit: int) -> np.ndarray:
        mine, cells = (
            slice(self.first[unit], self.first[unit] + self.n_classes),
            self.first + labelling,
        )
        rows = self.pairs[mine]
        return rows[:, mine].diagonal() + 2 * (rows[:, cells].sum(axis=1) - rows[:, cells[unit]])


class OneEffectBlock(Block):
    """Laplace errors, or variances that differ by class, with one shared effect.

    That effect is the level of `term`. Any other new level counts as noise of each curve's own.
    """

    def __init__(self, forecast: Forecast, units: np.ndarray, term: int, robust: bool) -> None:
        others = np.delete(forecast.z, term, 1) ** 2 @ np.delete(forecast.q, term, 0)
        z = forecast.z[:, term, None, None]
        self.residuals = forecast.residuals / z
        self.own = np.broadcast_to((forecast.own + others[:, None]) / z**2, self.residuals.shape)
        self.log_scale = np.log(self.own).sum(axis=2) / 2
        self.q, self.units, self.robust = forecast.q[term], units, robust
        self.known: dict[bytes, float] = {}  # a sure posterior revisits the same few labellings
        work = self.residuals[:, 0].size * (10 if robust else 1)
        self.enumerable = int(np.clip(2e8 // work, 256, 4096))
        self.sweeps = int(np.clip(2e8 // (work * (units.max() + 1)), 10, 200))

    def log_density(self, labellings: np.ndarray) -> np.ndarray:
        rows, integral = np.arange(len(self.units)), laplace_block if self.robust else normal_block
        for labelling in labellings:
            if (key := labelling.tobytes()) not in self.known:
                at = rows, labelling[self.units]
                fit = integral(self.residuals[at], self.own[at], self.q).sum()
                self.known[key] = fit - self.log_scale[at].sum()
        return np.array([self.known[labelling.tobytes()] for labelling in labellings])

    def varying(self, labelling: np.ndarray, unit: int) -> np.ndarray:
        labellings = np.tile(labelling, (self.residuals.shape[1], 1))
        labellings[:, unit] = np.arange(len(labellings))
        return self.log_density(labellings)


def normal_block(residuals: np.ndarray, own: np.ndarray, q: np.ndarray) -> np.ndarray:
    """log of the integral of exp(-sum_i (r_i - w)^2 / (2 own_i) - w^2 / (2 q)) dw / sqrt(2 pi)."""
    weighted, precision = residuals / own, (1 / own).sum(axis=0) + 1 / q
    explained = weighted.sum(axis=0) ** 2 / precision
    return (explained - (weighted * residuals).sum(axis=0) - np.log(precision)) / 2


def laplace_block(residuals: np.ndarray, own: np.ndarray, q: np.ndarray) -> np.ndarray:
    """log of the integral of exp(-sum_i a_i |r_i - w| - a |w|) dw, with rates sqrt(2 / variance).

    The exponent is linear between the sorted knots, so each piece has a closed form.
    """
    knots = np.column_stack([residuals.T, np.zeros(len(q))])
    rates = np.sqrt(2 / np.column_stack([own.T, q]))
    order = np.argsort(knots, axis=1) + knots.shape[1] * np.arange(len(q))[:, None]
    knots, rates = knots.take(order), rates.take(order)
    total, widths = rates.sum(axis=1, keepdims=True), np.diff(knots, axis=1)
    rises = (total - 2 * np.cumsum(rates[:, :-1], axis=1)) * widths
    heights = np.column_stack([np.zeros(len(q)), np.cumsum(rises, axis=1)])
    top = heights.max(axis=1)
    values = np.exp(heights - top[:, None])
    pieces = np.maximum(values[:, 1:], values[:, :-1]) * widths * special.exprel(-np.abs(rises))
    area = pieces.sum(axis=1) + (values[:, 0] + values[:, -1]) / total[:, 0]
    return top - (rates * (knots - knots[:, :1])).sum(axis=1) + np.log(area)
