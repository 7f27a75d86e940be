"""The result of `NestedHDPAnova`."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from fmodels.data.registry import storable
from fmodels.data.tables import label
from fmodels.models.dirichlet.fit.hdp import HDPAnovaFit, log_dirichlet
from fmodels.models.dirichlet.fit.relabel import occupancy
from fmodels.models.dirichlet.prepare.options import NestedOptions
from fmodels.models.dirichlet.prepare.readings import representatives
from fmodels.models.dirichlet.prepare.replicates import Units, sums
from fmodels.results import Effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable
@dataclass(frozen=True, eq=False, repr=False)
class NestedHDPAnovaFit(HDPAnovaFit):
    """A distribution over shared atoms for each group, from readings at levels."""

    def local_clusters(self, group: Hashable) -> Effect:
        """The number of atoms that a group's readings use at each level."""
        members = np.flatnonzero(self._term(group)).tolist()
        counts = np.any([self._local_counts(u) for u in members], axis=0).sum(axis=2, dtype=float)
        domain = self._layout.domain.assign_attrs(long_name="local clusters")
        return Effect(counts, domain, label(group), symmetric=True)

    def local_weights(self, group: Hashable) -> dict[str, Effect]:
        """A group's weight on each of `atoms` at each level: the paper's omega."""
        omega, draws = self._omega(group), np.arange(self._n_draws)
        domain = self._layout.domain.assign_attrs(long_name="local weight")
        return {
            name: Effect(omega[draws, :, slot] * (slot >= 0)[:, None], domain, name, limits=(0, 1))
            for name, slot in self._matched.items()
        }

    def local_ties(self, u: Hashable, v: Hashable) -> Effect:
        """At each level, the probability that new readings of two groups have the same atom."""
        ties = (self._omega(u) * self._omega(v)).sum(axis=2)
        domain = self._layout.domain.assign_attrs(long_name="probability of a tie")
        return Effect(ties, domain, f"{label(u)} and {label(v)}", limits=(0, 1))

    def noise(self, group: Hashable) -> Effect:
        """The standard deviation of a group's readings about their atoms, at each level."""
        draws = self.unit * self._term(group) @ self.chains.pooled("noise")
        return Effect(draws, self._layout.domain, f"noise of {label(group)}", symmetric=True)

    def plot_local_clusters(self, level: float = 0.9) -> "Figure":
        """A figure of `local_clusters`, with a panel for each group."""
        from fmodels.models.dirichlet import plots

        return plots.plot_counts([self.local_clusters(name) for name in self.groups], level)

    def _local_counts(self, u: int) -> np.ndarray:
        """The readings of group number u at each level and atom, (D, M, K)."""
        layout = self._layout
        rows = layout.groups.codes == u
        cells = np.asarray(layout.level)[rows] * self._slots + self._labels[:, rows]
        counts = occupancy(cells, layout.domain.size * self._slots)
        return counts.reshape(len(counts), -1, self._slots)

    def _omega(self, term: Hashable) -> np.ndarray:
        """Local weights (D, M, K), drawn given the labels. A group has the same in every call."""
        shares, total = self._term(term), np.zeros(())
        for u in np.flatnonzero(shares):
            mass = self.chains.pooled("alpha_local")[:, u, None] * np.exp(self._log_weights[:, u])
            rng = np.random.default_rng([self.chains.seed, int(u)])
            omega = np.exp(log_dirichlet(rng, mass[:, None] + self._local_counts(int(u))))
            total = total + shares[u] * omega
        return total

    @cached_property
    def _kept(self) -> int:
        """The number of readings that the chains ran on."""
        return len(representatives(self._layout, cast(NestedOptions, self.model).max_readings))

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Chains that saw only some of a cell's readings cannot better the mean of them all."""
        smooth, doubt = super()._estimates()
        if self._kept < len(self._layout.rows):
            units = Units.of(self._layout)
            seen = units.counts > 0
            smooth[seen] = sums(units.values, units.group)[seen] / units.counts[seen]
        return smooth, doubt

    def _method_notes(self) -> list[str]:
        kept = self._kept
        thinned = (
            f"The atoms and weights rest on {kept} of the {len(self._layout.rows)} readings, "
            "spread evenly through each group and level. See max_readings=."
        )
        return super()._method_notes() + [thinned] * (kept < len(self._layout.rows))

    def _assumptions(self) -> list[str]:
        if self._learned is not None:
            return [*super()._assumptions(), "The atoms still take the readings as independent."]
        if self.model.learned:
            return ["Too few profiles are replicates, so the readings are taken as independent."]
        return ["The readings are taken as independent. If some share a profile, give profile=."]

    def _working_covariance(self) -> np.ndarray:
        sizes = self._layout.groups.sizes
        return np.diag(sizes @ np.mean(self.chains.pooled("noise") ** 2, axis=0) / sizes.sum())

    def _parameters(self) -> dict[str, np.ndarray]:
        by_group = {"noise": self.unit * self.chains.pooled("noise").mean(axis=2, dtype=float)}
        if self._prior_of("alpha_local").learned:
            by_group["alpha_local"] = self.chains.pooled("alpha_local")
        found = super()._parameters()
        for kind, draws in by_group.items():
            found |= {f"{kind}[{name}]": draws[:, u] for u, name in enumerate(self.groups)}
        return found
