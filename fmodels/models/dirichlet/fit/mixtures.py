"""The results of the Dirichlet process models."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data.errors import InputError, check_choice, check_share
from fmodels.data.tables import label
from fmodels.data.types import Rows
from fmodels.models.dirichlet.fit import distances
from fmodels.models.dirichlet.fit.comparisons import ComparedFit
from fmodels.models.dirichlet.fit.distances import BETWEEN_CURVES
from fmodels.models.dirichlet.fit.relabel import match_atoms, occupancy
from fmodels.models.dirichlet.kernels.weights import Concentration
from fmodels.results import Effect, domains
from fmodels.results.domains import Over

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
        chosen = self._chosen(rows)
        labels, together = self._labels[:, chosen], np.zeros((len(chosen),) * 2, np.float32)
        for slot in range(self._slots):
            member = labels == slot
            member = member[member.any(axis=1)].astype(np.float32)
            together += member.T @ member
        return self._by_pair(together.astype(float) / len(labels), chosen, "coclustering")

    def curve_distances(
        self, kind: str = "d1", over: Over = None, rows: Rows | None = None, r: float = 2
    ) -> xr.DataArray:
        """The posterior mean of a distance between the atoms of each pair of curves.

        `kind`, `over` and `r` are as for `distance`, and `rows` as for `coclustering`.
        """
        check_choice("distance between curves:", kind, BETWEEN_CURVES)
        distances.check_power(kind, r)
        chosen, lengths = self._chosen(rows), distances.region(self._layout.domain, over)
        total = np.zeros((len(chosen),) * 2)
        for atoms, labels in zip(self.chains.pooled("atoms"), self._labels, strict=True):
            used, own = np.unique(labels[chosen], return_inverse=True)
            curves = self.unit * self._coloured(atoms[used].astype(float))
            total += distances.integrate(kind, curves[:, None] - curves, lengths, r)[own][:, own]
        return self._by_pair(total / self._n_draws, chosen, kind)

    def atoms(self) -> dict[str, Effect]:
        """The lasting atoms, relabelled and largest first.

        Each is given that it exists: a draw that lacks it takes it from one that has it. So all
        have every draw, and arithmetic between them works.
        """
        curves, found = self.chains.pooled("atoms"), {}
        for name, slot in self._matched.items():
            present, source = np.flatnonzero(slot >= 0), np.arange(len(slot))
            stand_ins = np.linspace(0, len(present) - 1, len(slot) - len(present)).astype(int)
            source[slot < 0] = present[stand_ins]
            coloured = self._coloured(curves[source, slot[source]]).astype(float)
            draws = self.origin + self.unit * coloured
            own = Effect(draws[present], self._layout.domain)
            mean, sd = (moment.to_numpy().ravel() for moment in (own.mean, own.sd))
            found[name] = Effect(draws, own.domain, name, mean, sd, symmetric=True)
        return found

    def membership(self) -> pd.DataFrame:
        """The probability that each curve, or reading, belongs to each of `atoms` or to another.

        `membership().idxmax(axis=1)` names the likeliest.
        """
        shares = {k: (self._labels == slot[:, None]).mean(0) for k, slot in self._matched.items()}
        table = pd.DataFrame(shares, self._layout.rows)
        return table.assign(other=(1 - table.sum(axis=1)).clip(lower=0).round(12))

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

        rows = self._shown()
        codes = self._layout.groups.codes[rows]
        return plots.plot_coclustering(self.coclustering(rows), codes, self.groups, ax)

    def plot_curve_distances(
        self, kind: str = "d1", over: Over = None, *, r: float = 2, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `curve_distances` as a heat map, sorted by group, and return the axes."""
        from fmodels.models.dirichlet import plots

        rows = self._shown()
        codes, table = self._layout.groups.codes[rows], self.curve_distances(kind, over, rows, r)
        return plots.plot_curve_distances(table, codes, self.groups, over, ax)

    def plot_membership(self) -> "Figure":
        """A figure of the data in the colours of their likeliest atoms, and of `membership`."""
        from fmodels.models.dirichlet import plots

        return plots.plot_membership(self.membership(), self._shown(), self.data, self._layout)

    def _shown(self) -> np.ndarray:
        """As many rows as a figure can hold, sorted by group, likeliest atom and its chance."""
        shares = self.membership().to_numpy()
        order = np.lexsort([-shares.max(axis=1), shares.argmax(axis=1), self._layout.groups.codes])
        return order[:: -(-len(order) // 600)]

    def _chosen(self, rows: Rows | None) -> np.ndarray:
        chosen = np.arange(len(self._layout.rows))
        try:
            if rows is not None:
                chosen = chosen[rows if isinstance(rows, slice) else np.asarray(rows)].ravel()
        except IndexError as error:
            raise InputError(f"rows must be a mask or positions: {error}") from None
        if len(chosen) > MAX_PAIRED:
            raise InputError(
                f"{len(chosen)} rows are too many to pair. Pick {MAX_PAIRED} by rows=."
            )
        return chosen

    def _by_pair(self, matrix: np.ndarray, chosen: np.ndarray, name: str) -> xr.DataArray:
        names = self._layout.rows[chosen].to_flat_index().to_numpy()
        return xr.DataArray(matrix, {"curve": names, "other": names}, name=name)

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
