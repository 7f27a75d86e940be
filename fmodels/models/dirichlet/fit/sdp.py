"""The result of `SDPAnova`."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fmodels.data.registry import storable
from fmodels.models.dirichlet.fit.distances import BETWEEN_CURVES
from fmodels.models.dirichlet.fit.mixtures import MixtureFit


@storable
@dataclass(frozen=True, eq=False, repr=False)
class SDPAnovaFit(MixtureFit):
    """A curve for each group, which other groups may share."""

    kinds: ClassVar[tuple[str, ...]] = (*BETWEEN_CURVES, "tv")

    @cached_property
    def _labels(self) -> np.ndarray:
        return self.chains.pooled("labels")[:, self._layout.groups.codes]

    @cached_property
    def _log_weights(self) -> np.ndarray:
        return self._certain(self.chains.pooled("labels"))

    def _prior_log_weights(self, rng: np.random.Generator) -> np.ndarray:
        gamma, draws = self._prior_of("gamma").sample(rng, self._n_draws), np.arange(self._n_draws)
        labels = np.zeros((self._n_draws, self._slots), int)
        for u in range(1, self._slots):  # copy an earlier group, or else open an atom
            pick = np.minimum(rng.uniform(0, u + gamma), u).astype(int)
            labels[:, u] = np.where(pick < u, labels[draws, pick], u)
        return self._certain(labels)

    def _certain(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels[..., None] == np.arange(self._slots), 0, -np.inf)
