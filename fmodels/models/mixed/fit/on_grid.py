"""A mixed model's draws are kept in the basis. This carries them to the grid on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from typing_extensions import TypeVar

from fmodels.data import Curves
from fmodels.data.errors import check_choice, check_type
from fmodels.data.formula import Design
from fmodels.likelihood.learned import Replicates
from fmodels.models.mixed.fit.learned import Learned
from fmodels.models.mixed.fit.levels import level_draws
from fmodels.models.mixed.prepare.nodes import Layout
from fmodels.models.mixed.prepare.options import Options
from fmodels.models.mixed.prepare.standardise import observed_design
from fmodels.models.mixed.prepare.units import Units, Unshrunk
from fmodels.results import Effect, SampledFit, domains
from fmodels.sampling.runtime import in_threads

OptionsT = TypeVar("OptionsT", bound=Options, default=Options, covariant=True)

_LARGE = 20_000_000  # numbers in an effect's draws, beyond which they are held in float32


@dataclass(frozen=True, eq=False, repr=False)
class OnGrid(SampledFit[OptionsT, Curves]):
    """The effects and variances, on which `MixedFit` builds its answers."""

    units: Units
    unshrunk: Unshrunk | None = None

    @property
    def terms(self) -> list[str]:
        return list(self.units.names)

    @property
    def variance_terms(self) -> list[str]:
        """The names that `variance` takes."""
        residual = [f"residual[{group}]" if group else "residual" for group in self.units.groups]
        return residual + [term.name for term in self.units.random]

    @cached_property
    def design(self) -> Design:
        return observed_design(self.model.formula, self.data)

    @cached_property
    def layout(self) -> Layout:
        return self.model.layout(self.data.covariates)

    def _effect(self, name: str) -> Effect:
        return self._fixed(np.eye(len(self.terms))[self.terms.index(name)], name)

    @cached_property
    def _fixed_means(self) -> np.ndarray:
        """The centred design's terms on the grid."""
        if self._learned is not None:
            return self._learned.posterior.mean
        b = self.chains.pooled("b").mean(axis=0, dtype=float)
        return self.units.transform.inverse(b * self.units.scale)

    def _fixed(self, x: np.ndarray, name: str) -> Effect:
        """x' b(t), for x in the formula's own coding."""
        weights, offset, draws = (
            x @ self.units.mixing,
            x @ self.units.offset,
            self.chains.pooled("b"),
        )
        if self._learned is None:
            return self._on_grid(name, lambda part: self._combine(weights, draws[part]) + offset)
        posterior = self._learned.posterior
        values, mean = posterior.draws(weights, offset), weights @ posterior.mean + offset
        return Effect(values, self.data.domain, name, mean, posterior.sd(weights), symmetric=True)

    def _level(self, index: int, place: int) -> Effect:
        """The curve of a random term's level."""
        draws = level_draws(
            self.model, self.design, self.units, self.chains, self._groups, index, place
        )
        return self._companion(draws, "residual", 0, index, place)

    def _companion(self, draws: np.ndarray, like: str, *stream: int) -> Effect:
        """Other standardised coefficients' draws (draws, K) on the grid, joint with the effects."""
        if self._learned is None:
            return self._on_grid("", lambda part: self._combine(np.ones(1), draws[part, None]))
        return Effect(
            self._learned.companion(draws, like, stream), self.data.domain, symmetric=True
        )

    @cached_property
    def _learned(self) -> Learned | None:
        if not self.units.learned:
            return None
        observed, values = self.data.observed, self._filled(lambda draws: draws[-1])
        seen = 1 - np.isnan(self.data.values[observed]).mean(axis=0).ravel()
        layout = self.design, self.layout, self.layout.nodes[observed]
        found = self.units, self.chains, self.unshrunk
        values, spikes = values[observed], self.units.spikes
        values = values if spikes is None else spikes.removed_from(values)
        return Learned(values, seen, *layout, *found, self.model.robust)

    def _filled(self, choose: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The values (n, T), with what `choose` makes of the gaps' draws."""
        values = self.data.values.reshape(len(self.data), -1).copy()
        real = np.flatnonzero(self.units.gaps[:, 0] >= 0)
        if real.size:
            values[tuple(self.units.gaps[real].T)] = choose(self._gap_draws(real))
        return values

    def _covariance(self, name: str) -> np.ndarray:
        if name == "residual" and name not in self.variance_terms:  # pooled over the groups
            shares = np.bincount(self._groups) / len(self._groups)
            groups = zip(shares, self.variance_terms, strict=False)
            return np.sum([share * self._covariance(term) for share, term in groups], axis=0)
        name = self._variance_name(name)
        if self._learned is not None:
            return self._learned.covariance(name, self.variance_terms)[0].matrix(
                self.units.transform
            )
        draws, unit = self._variance_draws(name)
        sd = np.sqrt(unit * draws.mean(axis=(0, 1), dtype=float)) * self.units.scale
        root = self.units.transform.inverse(np.diag(sd))
        return root.T @ root

    def _variance_name(self, name: str) -> str:
        """One of `variance_terms`. A random intercept may be named by its factor alone."""
        check_type("name", name, str)
        name = "|".join(part.strip() for part in name.split("|"))
        if name not in self.variance_terms and f"1|{name}" in self.variance_terms:
            name = f"1|{name}"
        check_choice("variance term", name, self.variance_terms)
        return name

    @cached_property
    def _groups(self) -> np.ndarray:
        """The variance group of each curve that has values."""
        return self.layout.groups[self.layout.nodes[self.data.observed]]

    def _combine(self, weights: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """A weighted sum of standardised coefficient draws (draws, terms, K), on the grid."""
        total = np.zeros(draws.shape[::2])
        for index in np.flatnonzero(weights):
            total += weights[index] * self.units.scale * draws[:, index]
        return self.units.transform.inverse(total)

    def _on_grid(
        self,
        name: str,
        compute: Callable[[np.ndarray], np.ndarray],
        which: slice = slice(None),
        label: str = "",
        upper: float = np.inf,
    ) -> Effect:
        """An effect built from a few draws at a time, so that nothing large is held twice.

        A `label` marks a quantity that is not in the data's units, and lies between 0 and `upper`.
        """
        domain = self.data.domain
        chosen = np.arange(len(self.chains.pooled("b")))[which]
        first = compute(chosen[:2])
        # float32 is enough only if the draws' spread is well within its digits.
        resolved = np.median(np.ptp(first, axis=0)) > 1e-4 * np.median(np.abs(first))
        narrow = len(chosen) * domain.size > _LARGE and resolved
        values = np.empty((len(chosen), domain.size), np.float32 if narrow else float)

        def fill(part: slice) -> None:
            values[part] = compute(chosen[part])

        in_threads(fill, domains.blocks(*values.shape))
        if label:
            return Effect(
                values,
                domain.assign_attrs(long_name=label),
                name,
                limits=(0, upper),
                symmetric=True,
            )
        return Effect(values, domain, name, symmetric=True)

    def _variance_draws(self, name: str) -> tuple[np.ndarray, float]:
        """A variance term's standardised draws (chain, draw, K), and their unit."""
        index, n_groups = self.variance_terms.index(name), len(self.units.groups)
        if index < n_groups:
            return self.chains.draws["s"][:, :, index], 1.0
        return self.chains.draws["q"][:, :, index - n_groups], self.units.random[
            index - n_groups
        ].unit

    def _variance(self, name: str, which: slice) -> Effect:
        if self._learned is not None:
            own, blur = self._learned.covariance(name, self.variance_terms)
            own = Replicates(self.units.transform.inverse(own.root), own.dof)
            rng = np.random.default_rng([self.chains.seed, 2, self.variance_terms.index(name)])
            count = len(self.chains.pooled("b")[which])
            values = own.with_sd(np.sqrt(own.sd**2 + blur)).variance_draws(rng, count) - blur
            domain, title = self.data.domain.assign_attrs(long_name="variance"), f"variance[{name}]"
            return Effect(np.maximum(values, 0), domain, title, own.sd**2, limits=(0, np.inf))
        draws, unit = self._variance_draws(name)
        draws, factor = draws.reshape(-1, draws.shape[2]), unit * self.units.scale**2
        squares = self.units.transform.inverse_squared
        return self._on_grid(
            f"variance[{name}]", lambda part: squares(draws[part] * factor), which, "variance"
        )

    def _gap_draws(self, which: np.ndarray) -> np.ndarray:
        draws = self.chains.pooled("gaps")[:, which].astype(float)
        return self.units.gap_guess[which] + self.units.gap_scale * draws
