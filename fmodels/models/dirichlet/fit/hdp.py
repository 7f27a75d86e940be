"""The result of `HDPAnova`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from fmodels.data.registry import storable
from fmodels.models.dirichlet.fit.distances import BETWEEN_CURVES
from fmodels.models.dirichlet.fit.mixtures import MixtureFit
from fmodels.models.dirichlet.kernels.weights import TINY
from fmodels.models.dirichlet.prepare.scores import AtomPrior


@storable
@dataclass(frozen=True, eq=False, repr=False)
class HDPAnovaFit(MixtureFit):
    """A distribution over shared atoms for each group."""

    atom_prior: AtomPrior | None = None  # if the atoms were found in scores

    kinds: ClassVar[tuple[str, ...]] = (*BETWEEN_CURVES, "tv", "kl")

    @property
    def crowded(self) -> bool:
        """Whether the truncation binds: over 80% of its atoms are in use in over 5% of draws."""
        return bool((self.n_atoms > 0.8 * self._slots).mean() > 0.05)

    @property
    def problems(self) -> list[str]:
        binding = (
            f"The truncation binds: over 80% of the {self._slots} atoms are often in use. "
            "Raise truncation=."
        )
        return super().problems + [binding] * self.crowded

    def _method_notes(self) -> list[str]:
        if self.atom_prior is None:
            return super()._method_notes()
        return [
            f"The atoms were told apart by {len(self.atom_prior.scores)} scores of each curve, "
            "with no use for a kernel or a range."
        ]

    def _prior_shapes(self, rng: np.random.Generator) -> np.ndarray:
        if self.atom_prior is None:
            return super()._prior_shapes(rng)
        return self.atom_prior.sample(rng, self._n_draws)

    def _scales(self) -> dict[str, np.ndarray]:
        if self.atom_prior is None:
            return super()._scales()
        names = ["scale", *(f"noise[{name}]" for name in self.groups)]
        return dict(zip(names, self.unit * self.chains.pooled("scales").T, strict=True))

    @property
    def _log_weights(self) -> np.ndarray:
        return self.chains.pooled("log_weights")

    def _prior_log_weights(self, rng: np.random.Generator) -> np.ndarray:
        gamma, alpha = (
            self._prior_of(c).sample(rng, self._n_draws, 1, 1) for c in ("gamma", "alpha")
        )
        beta = np.exp(log_dirichlet(rng, gamma.repeat(self._slots, axis=2) / self._slots))
        return log_dirichlet(rng, alpha * beta.repeat(len(self.groups), axis=1))


def log_dirichlet(rng: np.random.Generator, mass: np.ndarray) -> np.ndarray:
    """The log of a Dirichlet draw along the last axis, finite however small the mass."""
    mass = np.maximum(mass, TINY)
    logs = np.log(rng.gamma(mass + 1)) - rng.exponential(size=mass.shape) / mass
    return special.log_softmax(logs, axis=-1)
