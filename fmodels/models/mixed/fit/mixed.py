"""The result of a mixed model: draws in the basis, carried to the grid on demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from typing_extensions import TypeVar

from fmodels.data import Curves, InputError
from fmodels.data.errors import check_choice, check_count, check_type, listing
from fmodels.data.formula import Design, parse
from fmodels.data.ids import match
from fmodels.data.levels import lookalikes
from fmodels.data.registry import storable
from fmodels.data.tables import as_table
from fmodels.data.types import Table
from fmodels.inference import Neighbours, Study
from fmodels.likelihood.learned import Replicates
from fmodels.models.analysis import Analysis
from fmodels.models.mixed.fit import wording
from fmodels.models.mixed.fit.learned import Learned
from fmodels.models.mixed.fit.levels import level_draws
from fmodels.models.mixed.fit.predictive import replicate
from fmodels.models.mixed.prepare.nodes import Layout
from fmodels.models.mixed.prepare.options import Options
from fmodels.models.mixed.prepare.standardise import observed_design
from fmodels.models.mixed.prepare.units import Units, Unshrunk
from fmodels.models.mixed.prepare.unshrunk import typical_rho
from fmodels.results import Effect, SampledFit, domains, rows
from fmodels.results.fit import Places, Scale, describe
from fmodels.sampling.diagnostics import spread_out
from fmodels.sampling.runtime import in_threads

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OptionsT = TypeVar("OptionsT", bound=Options, default=Options, covariant=True)

_LARGE = 20_000_000  # numbers in an effect's draws, beyond which they are held in float32
_GLANCE = 50  # draws behind the summary's rows for variances


@storable
@dataclass(frozen=True, eq=False, repr=False)
class MixedFit(Analysis[OptionsT, Curves], SampledFit[OptionsT, Curves]):
    """What `FMM.fit` returns."""

    units: Units
    unshrunk: Unshrunk | None = None

    file_family = "mixed"

    @property
    def terms(self) -> list[str]:
        return list(self.units.names)

    @property
    def variance_terms(self) -> list[str]:
        """The names that `variance` takes."""
        residual = [f"residual[{group}]" if group else "residual" for group in self.units.groups]
        return residual + [term.name for term in self.units.random]

    def variance(self, name: str = "residual") -> Effect:
        """The variance along the grid of the residuals, or of a random term such as "1|id"."""
        return self._variance(self._variance_name(name), slice(None))

    def plot_variances(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Draw the standard deviation of each of `variance_terms`, and return the axes."""
        from fmodels.models.mixed.plots import plot_variances

        return plot_variances({n: self.variance(n) for n in self.variance_terms}, ax, level)

    def random_effect(self, term: str, level: object) -> Effect:
        """One level's curve in a random term, named as in `variance_terms` or by its factor."""
        term = "|".join(part.strip() for part in term.split("|")) if "|" in term else f"1|{term}"
        names = [known.name for known in self.units.random]
        check_choice("random term", term, names)
        if "u" not in self.chains.draws:
            raise InputError("The random effects' draws were not kept. Fit with keep_random=True.")
        index = names.index(term)
        known = self.units.random[index]
        (place,) = match([level], pd.Index(known.levels))
        if place < 0:
            raise InputError(f"({term}) has no level {level!r}. It has {listing(known.levels)}.")
        return self._level(index, place).rename(f"{term}[{level}]")

    def inclusion(self, by_level: bool = True) -> pd.DataFrame:
        """The posterior probability that a coefficient is not zero, for each level or coefficient.

        It is that of the centred design. The intercept, or else the first group, stands for the
        overall mean, and other groups for their difference from the first.
        """
        if "inclusion" not in self.chains.draws:
            raise InputError("Only prior='spike_slab' has inclusion probabilities.")
        draws = self.chains.pooled("b")
        shares = {name: (draws[:, a] != 0).mean(axis=0) for a, name in enumerate(self.terms)}
        table = pd.DataFrame(shares).rename_axis("coefficient")
        return (
            table.groupby(self.units.transform.levels).mean().rename_axis("level")
            if by_level
            else table
        )

    def outlier_scores(self, pointwise: bool = False) -> xr.DataArray:
        """How much the robust model inflated each curve's variance, overall or along the grid.

        An ordinary curve scores about 1.
        """
        if "mixing" not in self.chains.averages:
            raise InputError("Outlier scores need FMM(errors='laplace').")
        transform, mixing = self.units.transform, self.chains.averages["mixing"]
        labels = self.data.covariates.index[self.data.observed]
        if (spikes := self.units.spikes) is not None:  # what Laplace errors would have made of them
            wild = np.zeros((len(mixing), self.data.domain.size))
            wild[spikes.rows, spikes.points] = spikes.excess
            mixing = mixing + np.abs(transform.forward(wild)) / (np.sqrt(2) * self.units.scale)
        if not pointwise:
            return xr.DataArray(
                mixing.mean(axis=1), {"curve": np.asarray(labels)}, ["curve"], "score"
            )
        cover = transform.inverse_squared(np.ones((1, mixing.shape[1])))
        scores = np.divide(
            transform.inverse_squared(mixing),
            cover,
            np.ones((len(mixing), cover.size)),
            where=cover > 0,
        )
        domain = self.data.domain.assign_attrs(long_name="outlier score")
        return domains.stacked_on(domain, scores, curve=labels)

    def posterior_predictive(
        self, covariates: Table | None = None, draws: int = 10, seed: int = 0
    ) -> xr.DataArray:
        """Curves that a repeat of the study might give, with fresh random effects and residuals.

        The rows are those of `covariates`, or by default of the data.
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        table = self.data.covariates if covariates is None else as_table(covariates)
        rng = np.random.default_rng(seed)
        values = replicate(
            self.model, self.design, self.units, self.chains, self._learned, table, draws, rng
        )
        return domains.stacked_on(self.data.domain, values, draw=range(draws), curve=table.index)

    def imputed(self, row: object) -> Effect:
        """The curve with this row label: certain where it was observed, and sampled in its gaps."""
        (places,) = np.nonzero(np.asarray(self.data.covariates.index == row))
        if len(places) != 1:
            raise InputError(f"{len(places)} curves have the row label {row!r}, not one.")
        if not self.data.observed[places[0]]:
            raise InputError(
                f"Curve {row!r} has no values. Use posterior_predictive or predict_area."
            )
        values = np.tile(self.data.values[places[0]].ravel(), (len(self.chains.pooled("b")), 1))
        mine = np.flatnonzero(self.units.gaps[:, 0] == places[0])
        if mine.size:
            values[:, self.units.gaps[mine, 1]] = self._gap_draws(mine)
        return Effect(values, self.data.domain, f"curve {row}", symmetric=True)

    def completed(self) -> Curves:
        """The data with each gap at its posterior mean. A curve with no values stays empty."""
        values = self._filled(lambda draws: draws.mean(axis=0))
        return replace(self.data, values=values.reshape(self.data.values.shape))

    @cached_property
    def design(self) -> Design:
        return observed_design(self.model.formula, self.data)

    @cached_property
    def layout(self) -> Layout:
        return self.model.layout(self.data.covariates)

    @property
    def notes(self) -> list[str]:
        notes, real = [], self.units.gaps[:, 0][self.units.gaps[:, 0] >= 0]
        if real.size:
            notes.append(f"{real.size} missing values in {len(set(real))} curves were sampled.")
        if empty := (~self.data.observed).sum():
            notes.append(f"{empty} curves have no values.")
        if self.units.spikes is not None:
            notes += self.units.spikes.notes
        if len(self.units.scale) < self.data.domain.size:
            notes.append(
                f"The basis keeps {len(self.units.scale)} of {self.data.domain.size} coefficients."
            )
        if self.chains.settings.sampler == "svi":
            notes.append("The draws are from a variational approximation, which can be too narrow.")
        notes += self.design.notes + lookalikes("the variance groups", self.units.groups)
        if self._learned is not None:
            dofs = ", ".join(f"{dof:.0f} ({name})" for name, dof in self._learned.dofs.items())
            notes.append(f"The covariance along the curve was learned. Degrees of freedom: {dofs}.")
        elif self.model.correlation == "learned":
            notes.append(
                "There are too few replicates to learn the covariance along the curve, so the "
                "basis coefficients are taken as independent, and the bands may be too narrow."
            )
        return notes + super().notes

    def _effect(self, name: str) -> Effect:
        return self._fixed(np.eye(len(self.terms))[self.terms.index(name)], name)

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        rows.check_on_grid(at, self.model)
        (x,), random = self.design.at(row)
        curve = self._fixed(x, "mean")
        for index, term in enumerate(self.units.in_order(random)):
            if term.codes[0] >= 0 and term.values[0] != 0:
                curve = curve + term.values[0] * self._level(index, term.codes[0])
        return curve.rename("mean")

    def _variables(self) -> list[str]:
        return sorted(parse(self.model.formula).var_names)

    def _means(
        self, table: pd.DataFrame, at: Places, scale: Scale
    ) -> tuple[np.ndarray, xr.DataArray]:
        rows.check_on_grid(at, self.model)
        units, (x, random) = self.units, self.design.at(table)
        coefficients = np.zeros((len(x), len(units.scale)))
        for index, term in enumerate(units.in_order(random)):
            levels = (
                units.random[index].unwhiten @ self.chains.averages["u"][units.levels_of(index)]
            )
            coefficients += (term.values * (term.codes >= 0))[:, None] * levels[term.codes.clip(0)]
        values = (
            units.transform.inverse(coefficients * units.scale)
            + x @ units.mixing @ self._fixed_means
        )
        return values + (x @ units.offset)[:, None], self.data.domain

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

    def _study(self) -> Study:
        def replicate(rng: np.random.Generator) -> np.ndarray:
            values = self.data.values.copy()
            table, seed = self.data.covariates[self.data.observed], int(rng.integers(2**31))
            values[self.data.observed] = self.posterior_predictive(table, 1, seed)[0]
            return values

        return Study(
            self,
            self.model.formula,
            wording.method(self.model),
            wording.CITATION,
            self.units.learned,
            refit=lambda data: self._refit(data).study,
            variance_by=self.model.variance_columns,
            neighbours=self._neighbours,
            replicate=replicate,
        )

    @property
    def _neighbours(self) -> Neighbours | None:
        if self.layout.adjacency is None:
            return None
        nodes = self.layout.nodes[self.data.observed]
        return Neighbours(
            self.layout.adjacency[nodes][:, nodes], typical_rho(self.chains, self.units)
        )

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

    @property
    def _glance(self) -> slice:
        return slice(None, None, max(1, len(self.chains.pooled("b")) // _GLANCE))

    def _summary(self) -> pd.DataFrame:
        return self._rows.copy()

    @cached_property
    def _rows(self) -> pd.DataFrame:
        others = {effect.name: describe(effect, test=False) for effect in self._nuisance()}
        return pd.concat([super()._summary(), pd.DataFrame(others).T])

    def _nuisance(self) -> list[Effect]:
        return [self._variance(name, self._glance) for name in self.variance_terms]

    def _monitored(self) -> dict[str, np.ndarray]:
        size, transform = self.data.domain.size, self.units.transform
        points = spread_out(size)[:, None]
        parts = [points[part] for part in domains.blocks(len(points), size)]
        found = in_threads(lambda part: transform.at_points(1.0 * (part == np.arange(size))), parts)
        return self._probed(np.concatenate(found, dtype=np.float32))

    def _probed(self, probes: np.ndarray) -> dict[str, np.ndarray]:
        """The functions that a user sees, up to their units, at some points of the grid.

        `probes` holds the basis functions' values there, of shape (points, K).
        """
        linear, b = probe_weights(probes, self.units.scale), self.chains.draws["b"]
        at_points = (b.reshape(-1, len(linear)) @ linear).reshape(*b.shape[:3], -1)
        effects = np.einsum("ab,cdbt->acdt", self.units.mixing, at_points)
        monitored, squared = dict(zip(self.terms, effects, strict=True)), linear**2
        for name in self.variance_terms:
            monitored[f"variance[{name}]"] = self._variance_draws(name)[0] @ squared
        return monitored

    def _posterior(self) -> dict[str, xr.DataArray]:
        variances = [self.variance(name) for name in self.variance_terms]
        return super()._posterior() | {effect.name: effect.draws for effect in variances}


def probe_weights(probes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(probes * scale)', divided by a constant so that it stays in the range of float32."""
    return (probes * (scale / scale.max()).astype(np.float32)).T
