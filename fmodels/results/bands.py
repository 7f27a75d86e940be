"""Joint statements about a whole function, from draws of shape (draws, points)."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fmodels.data.errors import InputError
from fmodels.results.domains import blocks

Map: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Envelope(NamedTuple):
    """The simultaneous bands at every level: mean +/- c sd, passed through monotone `maps`."""

    deviations: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    maps: tuple[Map, ...]
    by_draw: np.ndarray  # `deviations` are these, sorted

    @classmethod
    def of(cls, draws: np.ndarray, mean: np.ndarray, sd: np.ndarray, *maps: Map) -> "Envelope":
        deviations = largest_deviations(draws, mean, sd)
        return cls(np.sort(deviations), mean, sd, maps, deviations)

    def limits(self, critical: np.ndarray | float) -> np.ndarray:
        return np.sort(self._at(np.array([[-1], [1]]) * critical), axis=0)

    def through(self, function: Map) -> "Envelope | None":
        """That of a function of the draws, if it is finite and monotone as far as bands reach."""
        mapped = self._replace(maps=(*self.maps, function))
        with np.errstate(all="ignore"):
            values = mapped._at(np.linspace(-1, 1, 129)[:, None] * self.deviations[-1]).astype(
                float
            )
            steps = np.diff(values, axis=0)
        monotone = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
        return mapped if np.isfinite(values).all() and monotone.all() else None

    def _at(self, scores: np.ndarray) -> np.ndarray:
        values = self.mean + scores * self.sd
        for function in self.maps:
            values = function(values)
        return values


def spread(draws: np.ndarray) -> np.ndarray:
    """The standard deviation at each point, exactly 0 where the draws do not vary."""
    parts = [
        (draws[:, part] - draws[0, part]).std(axis=0, dtype=float, ddof=min(1, len(draws) - 1))
        for part in blocks(*draws.shape[::-1])
    ]
    return np.concatenate(parts)


def quantiles(draws: np.ndarray, shares: list[float]) -> np.ndarray:
    parts = [
        np.quantile(np.ascontiguousarray(draws[:, part].T), shares, axis=1)
        for part in blocks(*draws.shape[::-1])
    ]
    return np.concatenate(parts, axis=1)


def largest_deviations(draws: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Each draw's largest standardised deviation. Points with no spread are left out."""
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    parts = [(np.abs(draws[part] - mean) * scale).max(axis=1) for part in blocks(*draws.shape)]
    return np.concatenate(parts)


def joint_deviations(envelopes: list[Envelope]) -> np.ndarray:
    """Each draw's largest deviation in any of several functions, sorted."""
    if len({len(envelope.by_draw) for envelope in envelopes}) > 1:
        raise InputError("The effects have different numbers of draws.")
    return np.sort(np.max([envelope.by_draw for envelope in envelopes], axis=0))


def critical_value(deviations: np.ndarray, level: float) -> float:
    """The smallest c for which mean +/- c sd holds a share `level` of the draws entirely."""
    return float(deviations[max(int(np.ceil(level * len(deviations) - 1e-9)) - 1, 0)])


def standardised(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """|mean| / sd, taking a certain zero as 0 and any other certain value as infinite."""
    return np.divide(np.abs(mean), sd, out=np.where(mean == 0, 0, np.inf), where=sd > 0)


def simbas(deviations: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """At each point, the smallest alpha at which the simultaneous band excludes 0."""
    return 1 - np.searchsorted(deviations, standardised(mean, sd)) / len(deviations)


def searched_simbas(deviations: np.ndarray, limits: Map) -> np.ndarray:
    """The same by bisection, where `limits` gives the band for a critical value at each point."""
    low = np.zeros(limits(deviations[:1]).shape[1], dtype=int)
    high = low + len(deviations)
    while (unsettled := low < high).any():
        middle = np.minimum((low + high) // 2, len(deviations) - 1)
        lower, upper = limits(deviations[middle])
        excludes = (lower > 0) | (upper < 0)
        low, high = (
            np.where(unsettled & excludes, middle + 1, low),
            np.where(excludes, high, middle),
        )
    return 1 - low / len(deviations)


def contour_avoiding(draws: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """At each point, the probability that it and all surer points lie on their likelier side of 0.

    `strength` ranks points whose own probabilities are equal, as many are at 1.
    """
    above, below = (draws > 0).mean(axis=0), (draws < 0).mean(axis=0)
    order = np.lexsort((-strength, -np.maximum(above, below)))
    return holding_in_order(draws, order, np.where(above >= below, 1, -1)[order])[np.argsort(order)]


def holding_in_order(draws: np.ndarray, order: np.ndarray, side: np.ndarray) -> np.ndarray:
    """For each j, the share of draws whose first j points in `order` have the signs `side`."""
    holding, side = np.zeros(len(order)), side.astype(draws.dtype)
    for part in blocks(*draws.shape):
        holding += np.logical_and.accumulate(draws[part, order] * side > 0, axis=1).sum(axis=0)
    return holding / len(draws)


def control_fdr(probability: np.ndarray, fdr: float) -> np.ndarray:
    """Flag the most probable points for as long as their mean of 1 - p is at most `fdr`.

    Sure points would buy room for false ones, so a flagged point must also be more likely than not.

    >>> control_fdr(np.array([0.5, 1.0, 0.92, 0.8]), fdr=0.05)
    array([False,  True,  True, False])
    """
    order = np.argsort(-probability, kind="stable")
    expected = np.cumsum(1 - probability[order]) / np.arange(1, len(order) + 1)
    flags = np.zeros(len(order), dtype=bool)
    flags[order] = expected <= fdr + 1e-12
    return flags & (probability > 0.5)
