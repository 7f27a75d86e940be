"""The way back from the samplers' standard units to the data's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.bases import Transform
from fmodels.data.formula import RandomTerm
from fmodels.data.registry import storable
from fmodels.likelihood.spikes import Spikes


@storable
class RandomUnits(NamedTuple):
    """A random term's curves are `unwhiten` times its draws, and its variance `unit` times q."""

    name: str
    levels: list[str]
    unwhiten: sparse.csr_array
    unit: float


@storable
class Unshrunk(NamedTuple):
    """The centred design's coefficients without their prior (p, K), and their covariance."""

    estimate: np.ndarray
    covariance: np.ndarray


@storable
@dataclass(frozen=True, eq=False)
class Units:
    """How to read the draws. Effect a is `inverse(mixing[a] @ b * scale) + offset[a]`.

    Attributes:
        random: The random terms, in the order of the draws.
        groups: The labels of the variance groups.
        gaps: The curve and point of each missing value that was sampled, or -1 for padding.
        gap_guess, gap_scale: Such a value is `gap_guess + gap_scale * draw`.
        unobserved: The nodes of the layout that have no curve, in the order of the draws.
        learned: Whether the covariance along the curve is learned.
        spikes: Those that a robust model mended. Their rows count the curves that have values.
    """

    transform: Transform
    scale: np.ndarray
    names: list[str]
    mixing: np.ndarray
    offset: np.ndarray
    random: list[RandomUnits]
    groups: list[str]
    gaps: np.ndarray
    gap_guess: np.ndarray
    gap_scale: float
    unobserved: np.ndarray
    learned: bool = False
    spikes: Spikes | None = None

    def levels_of(self, index: int) -> slice:
        """Where a random term lies among the draws of u."""
        sizes = [term.unwhiten.shape[1] for term in self.random]
        return slice(sum(sizes[:index]), sum(sizes[: index + 1]))

    def loads(self, n: int) -> np.ndarray:
        """The curves for each level of each random term, on average."""
        return n / np.array([len(term.levels) for term in self.random], dtype=float)

    def in_order(self, terms: list[RandomTerm]) -> list[RandomTerm]:
        """A design's random terms, in the order of the draws."""
        by_name = {term.name: term for term in terms}
        return [by_name[known.name] for known in self.random]
