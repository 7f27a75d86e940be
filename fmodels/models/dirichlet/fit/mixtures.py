"""The results of the Dirichlet process models."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from fmodels.data.errors import InputError, check_share
from fmodels.data.registry import storable
from fmodels.data.tables import label
from fmodels.data.types import Rows
from fmodels.models.dirichlet.fit.comparisons import ComparedFit
from fmodels.models.dirichlet.fit.distances import BETWEEN_CURVES
from fmodels.models.dirichlet.fit.relabel import match_atoms, occupancy
from fmodels.models.dirichlet.kernels.weights import TINY, Concentration
from fmodels.models.dirichlet.prepare.whitening import FIRM
from fmodels.results import Effect, domains

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PAIRED = 10_000  # rows of a co-clustering matrix
LASTING = 0.01  # the share of the data that an atom needs to be listed


@dataclass(frozen=True, eq=False, repr=False)
class MixtureFit(ComparedFit):
    """Groups that share atoms."""

    @property
    def n_atoms(self) -> xr.DataArray:
        """Draws of the number of occupied atoms."""
        return self.count_atoms()

    @property
    def n_atoms_by_group(self) -> xr.DataArray:
        counts = np.stack([self.count_atoms(name) for name in self.groups], axis=1)
        return xr.DataArray(counts, {"group": self.groups}, ("draw", "group"), name="n_atoms")

    def count_atoms(self, term: Hashable = None, share: float = 0) -> xr.DataArray:
        """Draws of the number of atoms that hold over `share` of all the data, or of a term's."""
        if share != 0:
            check_share("share", share)
        rows = slice(None) if term is None else self._term(term)[self._layout.groups.codes] > 0
        labels = self._labels[:, rows]
        counts = (occupancy(labels, self._slots) > share * labels.shape[1]).sum(axis=1)
        return xr.DataArray(counts, dims="draw", name="n_atoms")

    def tie_probability(self) -> pd.DataFrame:
        """The probability that a new curve of one group and one of another have the same atom.

        Under `SDPAnova`, it is the probability that the two groups' curves are the same.
        """
        weights = np.exp(self._log_weights.astype(float))
        ties = np.einsum("duk,dvk->uv", weights, weights) / len(weights)
        return pd.DataFrame(np.minimum(ties, 1), self.groups, self.groups)

    def coclustering(self, rows: Rows | None = None) -> xr.DataArray:
        """The probability that two curves share an atom. `rows` is a mask or positions."""
        try:
            chosen = np.arange(len(self._layout.rows))[
                rows
                if isinstance(rows, slice)
                else slice(None)
                if rows is None
                else np.asarray(rows)
            ].ravel()
        except IndexError as error:
            raise InputError(f"rows must be a mask or positions: {error}") from None
        if len(chosen) > MAX_PAIRED:
            raise InputError(
                f"{len(chosen)} rows are too many to pair. Pick {MAX_PAIRED} by rows=."
            )
        labels, together = self._labels[:, chosen], np.zeros((len(chosen),) * 2, np.float32)
        for slot in range(self._slots):
            member = labels == slot
            member = member[member.any(axis=1)].astype(np.float32)
            together += member.T @ member
        names = self._layout.rows[chosen].to_flat_index().to_numpy()
        share = together.astype(float) / len(labels)
        return xr.DataArray(share, {"curve": names, "other": names}, name="coclustering")

    def atoms(self) -> dict[str, Effect]:
        """The lasting atoms, relabelled and largest first, each over the draws that have it."""
        curves, found = self.chains.pooled("atoms"), {}
        for name, slot in self._matched.items():
            draws = self._coloured(curves[np.flatnonzero(slot >= 0), slot[slot >= 0]])
            found[name] = self._in_units(draws, name)
        return found

    def atom_weights(self) -> pd.DataFrame:
        """The `mean` and `sd` of each term's weight on each of `atoms`."""
        slots = np.stack(list(self._matched.values()), axis=1)
        rows = {}
        for term in self.terms:
            weights = np.take_along_axis(self._weights(term), slots, axis=1) * (slots >= 0)
            rows[term] = np.r_[weights.mean(axis=0), weights.std(axis=0)]
        columns = pd.MultiIndex.from_product([["mean", "sd"], list(self._matched)])
        return pd.DataFrame(list(rows.values()), list(rows), columns)

    def quantile(self, term: Hashable, q: float) -> Effect:
        """At each point, the q quantile of a term's distribution over atoms, without the noise."""
        check_share("q", q)
        atoms, weights = self.chains.pooled("atoms"), self._weights(term)
        curves = np.empty((len(atoms), atoms.shape[2]))
        for rows in domains.blocks(len(atoms), atoms[0].size):
            block = self._coloured(atoms[rows])
            order = block.argsort(axis=1)
            below = np.take_along_axis(weights[rows, :, None], order, axis=1).cumsum(axis=1)
            chosen = np.take_along_axis(order, (below[:, :-1] < q).sum(1, keepdims=True), axis=1)
            curves[rows] = np.take_along_axis(block, chosen, axis=1)[:, 0]
        return self._in_units(curves, f"{q:g} quantile of {label(term)}")

    def variance_decomposition(self) -> pd.DataFrame:
        """The share of the base measure's variance that arises at each stage of the hierarchy.

        A stage with concentration c takes 1 / (1 + c) of what the stages above it leave. What the
        last leaves is variation between draws from one distribution.
        """
        rng, names = np.random.default_rng(self.chains.seed), self.model.concentrations
        stages = {
            "gamma": "shared by all",
            "alpha": "between groups",
            "alpha_local": "between levels",
        }
        sides = {
            "prior": [self._prior_of(name).sample(rng, 20_000, 1) for name in names],
            "posterior": [self.chains.pooled(name).reshape(self._n_draws, -1) for name in names],
        }
        table = {}
        for side, concentrations in sides.items():
            left, shares = np.ones(1), {}
            for name, value in zip(names, concentrations, strict=True):
                shares[stages[name]], left = left / (1 + value), left * value / (1 + value)
            shares["within" if len(names) > 1 else "between groups"] = left
            table[side, "mean"] = {stage: share.mean() for stage, share in shares.items()}
            table[side, "sd"] = {stage: share.std() for stage, share in shares.items()}
        return pd.DataFrame(table)

    def plot_atoms(self, level: float = 0.95) -> "Figure":
        """A figure of the atoms with their bands, and of each group's weights on them."""
        from fmodels.models.dirichlet import plots

        return plots.plot_atoms(self.atoms(), self.atom_weights()["mean"], level)

    def plot_coclustering(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `coclustering` as a heat map, sorted by group, and return the axes."""
        from fmodels.models.dirichlet import plots

        rows = np.arange(len(self._layout.rows))
        rows = rows[:: -(-len(rows) // 600)]
        slots = np.stack(list(self._matched.values()))
        usual = (self._labels[:, rows] == slots[..., None]).mean(axis=1).argmax(axis=0)
        rows = rows[np.lexsort([usual, self._layout.groups.codes[rows]])]
        codes = self._layout.groups.codes[rows]
        return plots.plot_coclustering(self.coclustering(rows), codes, self.groups, ax)

    @property
    def _labels(self) -> np.ndarray:
        """The atom of each curve or reading, (D, n)."""
        return self.chains.pooled("labels")

    @property
    def _slots(self) -> int:
        return self.chains.draws["atoms"].shape[2]

    def _filled(self) -> np.ndarray:
        if self.whitening is None:
            return super()._filled()
        draws = zip(self.chains.pooled("atoms"), self._labels, strict=True)
        own = np.asarray(sum(atoms[labels] for atoms, labels in draws)) / self._n_draws
        return self.whitening.fill(self._layout.values, self._coloured(own))

    @cached_property
    def _matched(self) -> dict[str, np.ndarray]:
        least = min(LASTING, 1 / self._slots) * self._labels.shape[1]
        slots = match_atoms(self._labels, self._slots, least)
        return {f"atom {k + 1}": slot for k, slot in enumerate(slots.T)}

    def _prior_of(self, name: str) -> Concentration:
        return Concentration.of(getattr(self.model, name))

    def _parameters(self) -> dict[str, np.ndarray]:
        learned = [name for name in self.model.concentrations[:2] if self._prior_of(name).learned]
        found = {name: self.chains.pooled(name) for name in learned}
        return super()._parameters() | found | {"n_atoms": self.n_atoms.to_numpy()}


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


@storable
@dataclass(frozen=True, eq=False, repr=False)
class HDPAnovaFit(MixtureFit):
    """A distribution over shared atoms for each group."""

    kinds: ClassVar[tuple[str, ...]] = (*BETWEEN_CURVES, "tv", "kl")

    @property
    def problems(self) -> list[str]:
        crowded = float((self.n_atoms > 0.8 * self._slots).mean())
        if crowded <= 0.05:
            return super().problems
        binding = (
            f"The truncation binds: over 80% of the {self._slots} atoms are in use in "
            f"{crowded:.0%} of the draws. Raise truncation=."
        )
        return [*super().problems, binding]

    @property
    def _atom_doubt(self) -> float:
        return super()._atom_doubt if self.whitening is None else FIRM

    @property
    def _log_weights(self) -> np.ndarray:
        return self.chains.pooled("log_weights")

    def _prior_log_weights(self, rng: np.random.Generator) -> np.ndarray:
        def log_dirichlet(mass: np.ndarray, *shape: int) -> np.ndarray:
            mass = np.broadcast_to(np.maximum(mass, TINY), (self._n_draws, *shape, self._slots))
            logs = np.log(rng.gamma(mass + 1)) - rng.exponential(size=mass.shape) / mass
            return special.log_softmax(logs, axis=-1)

        gamma, alpha = (
            self._prior_of(c).sample(rng, self._n_draws, 1, 1) for c in ("gamma", "alpha")
        )
        beta = np.exp(log_dirichlet(gamma / self._slots, 1))
        return log_dirichlet(alpha * beta, len(self.groups))


@storable
@dataclass(frozen=True, eq=False, repr=False)
class NestedHDPAnovaFit(HDPAnovaFit):
    """A distribution over shared atoms for each group, from readings at levels."""

    def local_clusters(self, group: Hashable) -> Effect:
        """The number of atoms that a group's readings use at each level."""
        layout = self._layout
        assert layout.level is not None
        rows = self._term(group)[layout.groups.codes] > 0
        cells = layout.level[rows] * self._slots + self._labels[:, rows]
        used = occupancy(cells, layout.domain.size * self._slots) > 0
        counts = used.reshape(len(used), -1, self._slots).sum(axis=2, dtype=float)
        return Effect(
            counts,
            layout.domain.assign_attrs(long_name="local clusters"),
            label(group),
            symmetric=True,
        )

    def noise(self, group: Hashable) -> Effect:
        """The standard deviation of a group's readings about their atoms, at each level."""
        draws = self.unit * self._term(group) @ self.chains.pooled("noise")
        return Effect(draws, self._layout.domain, f"noise of {label(group)}", symmetric=True)

    def plot_local_clusters(self, level: float = 0.9) -> "Figure":
        """A figure of `local_clusters`, with a panel for each group."""
        from fmodels.models.dirichlet import plots

        return plots.plot_counts([self.local_clusters(name) for name in self.groups], level)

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
