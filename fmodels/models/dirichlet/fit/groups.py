"""What the four results share. In each, a group's curve is a weighted sum of atoms."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from fmodels.data import Curves, InputError, Observations, limits
from fmodels.data.errors import check_choice, check_share, listing, warn_unused
from fmodels.data.tables import as_table, column, factor, label
from fmodels.data.types import Table
from fmodels.models.dirichlet.fit import distances
from fmodels.models.dirichlet.fit.kriging import Kriging
from fmodels.models.dirichlet.kernels.scales import N_CURVE_SCALES
from fmodels.models.dirichlet.prepare.jobs import group_means
from fmodels.models.dirichlet.prepare.layout import Groups, Layout, coordinates
from fmodels.models.dirichlet.prepare.options import Options
from fmodels.models.dirichlet.prepare.ranges import build_ladder
from fmodels.models.dirichlet.prepare.scale_prior import prior_moments
from fmodels.results import Effect, SampledFit, domains
from fmodels.results.domains import Over
from fmodels.results.fit import Places, Scale, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class GroupFit(SampledFit[Options, Curves | Observations]):
    """Groups of curves, compared. The chains hold (data - origin) / unit."""

    origin: float
    unit: float
    kernel: str

    file_family = "dirichlet"
    kinds: ClassVar[tuple[str, ...]] = distances.BETWEEN_CURVES

    @property
    def groups(self) -> list[str]:
        return self._layout.groups.names

    @property
    def terms(self) -> list[str]:
        """The groups and, in a two-way layout, the margins: `factor[level]` averages its cells."""
        return list(self._layout.groups.terms)

    @property
    def notes(self) -> list[str]:
        sizes, notes = self._layout.groups.sizes, self._layout.notes + self._layout.groups.notes
        if self.model.kernel == "auto":
            notes.append(f"A pilot fit chose the kernel {self.kernel}.")
        if alone := [name for name, size in zip(self.groups, sizes, strict=True) if size == 1]:
            notes.append(f"The noise of {listing(alone)}, a group of one, leans on the others'.")
        margins = [sum(t.startswith(f"{c}[") for t in self.terms) for c in self.model.columns]
        if len(margins) == 2 and np.prod(margins) > len(self.groups):
            notes.append("Some cells are empty, so each margin averages the cells that it has.")
        return notes + super().notes

    def effect(self, name: Hashable, at: Places = None) -> Effect:
        """A group's mean curve, on the grid or `at` any other points."""
        if at is None:
            return super().effect(label(name))
        domain = self._domain_at(at)
        return Effect(self._extended(self._weights(name), domain), domain, label(name))

    @property
    def common_mean(self) -> Effect:
        """mu, the curve around which the atoms vary."""
        return self._in_units(self.chains.pooled("centre"), "common mean")

    def completed(self) -> Curves:
        """The curves, with each missing value replaced by its posterior mean."""
        if not isinstance(self.data, Curves):
            raise InputError("Only Curves can be filled in. For readings, use predict.")
        values = self.data.values
        if "filled" in self.chains.averages:
            filled = self.origin + self.unit * self.chains.averages["filled"].reshape(values.shape)
            values = np.where(np.isnan(values), filled, values)
        return replace(self.data, values=values)

    def distance(
        self,
        u: Hashable,
        v: Hashable,
        kind: str = "d1",
        over: Over = None,
        r: float = 2,
        prior: bool = False,
    ) -> xr.DataArray:
        """Draws of a distance between two terms, from the posterior or else the `prior`.

        Args:
            kind: With g = theta_u - theta_v, "d1" integrates g^2, "d2" is the length over which
                g > 0, "d3" integrates max(g, 0), and "lr" is the L^r norm of g. "tv" and "kl"
                compare the groups' weights on the atoms.
            over: The region to integrate over: (low, high) or a mask.
        """
        check_choice(f"distance for {type(self.model).__name__}:", kind, self.kinds)
        distances.check_power(kind, r)
        if kind in distances.BETWEEN_CURVES:
            lengths = distances.region(self._layout.domain, over)
            draws = distances.integrate(kind, self._gap(u, v, prior), lengths, r)
        elif over is not None:
            raise InputError(f"{kind!r} compares whole distributions, so it takes no over=.")
        else:
            draws = distances.between_weights(kind, *(self._log_mix(t, prior) for t in (u, v)))
        return xr.DataArray(draws, dims="draw", name=kind)

    def distance_along(
        self,
        u: Hashable,
        v: Hashable,
        kind: str = "d1",
        width: float | None = None,
        r: float = 2,
        prior: bool = False,
    ) -> Effect:
        """A distance in a sliding window, by its centre. The default `width` is a fifth of all."""
        check_choice("distance along the domain:", kind, distances.BETWEEN_CURVES)
        distances.check_power(kind, r)
        lengths, centres = distances.windows(self._layout.domain, width)
        draws = distances.integrate(kind, self._gap(u, v, prior), lengths, r)
        mean = None if prior else self._exact_mean(u, v, kind, lengths)
        name = f"{kind}({label(u)}, {label(v)})"
        return Effect(draws, centres.assign_attrs(long_name=kind), name, mean=mean)

    def compare(
        self, u: Hashable, v: Hashable, over: Over = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Every distance between two terms, with its prior beside its posterior."""
        check_share("level", level)
        shares = {"lower": (1 - level) / 2, "median": 0.5, "upper": (1 + level) / 2}
        whole = [kind for kind in self.kinds if kind not in distances.BETWEEN_CURVES]
        if over is not None and whole:
            warn_unused("over=", f"on the rows {listing(whole)}, which compare whole distributions")
        rows: dict[str, dict] = {kind: {} for kind in self.kinds}
        for kind, row in rows.items():
            where = over if kind in distances.BETWEEN_CURVES else None
            for side in ("prior", "posterior"):
                draws = self.distance(u, v, kind, where, prior=side == "prior").to_numpy()
                row |= {(side, name): np.quantile(draws, q) for name, q in shares.items()}
        return pd.DataFrame(rows).T

    def plot(self, level: float = 0.95, **options: Any) -> "Figure":
        """A figure of the groups' curves with simultaneous bands, over the data."""
        from fmodels.models.dirichlet import plots

        if self._layout.domain.ndim > 1:
            return super().plot(level, **options)
        effects = [self.effect(name) for name in self.groups]
        ax = plots.plot_groups(effects, self.data, self._layout, level, **options)
        return cast("Figure", ax.figure)

    def plot_distance(
        self,
        u: Hashable,
        v: Hashable,
        kind: str = "d1",
        width: float | None = None,
        *,
        r: float = 2,
        ax: "Axes | None" = None,
        level: float = 0.95,
    ) -> "Axes":
        """Draw `distance_along`, with the prior's median, and return the axes."""
        from fmodels.models.dirichlet import plots

        posterior, prior = (self.distance_along(u, v, kind, width, r, p) for p in (False, True))
        return plots.plot_distance(posterior, prior, ax, level)

    @property
    @abstractmethod
    def _log_weights(self) -> np.ndarray:
        """Each group's log weight on each atom, (D, U, K)."""

    @abstractmethod
    def _prior_log_weights(self, rng: np.random.Generator) -> np.ndarray:
        """As many draws of the same from the prior."""

    def _exact_mean(
        self, u: Hashable, v: Hashable, kind: str, lengths: np.ndarray
    ) -> np.ndarray | None:
        """A better estimate of a distance's mean than that of its draws, if there is one."""
        return None

    @cached_property
    def _layout(self) -> Layout:
        return self.model.layout(self.data)

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Prior draws of the log weights, and of an atom's deviation from the common mean."""
        rng = np.random.default_rng(self.chains.seed)
        log_weights = self._prior_log_weights(rng)
        ladder = build_ladder(self.kernel, self._layout.points, self.model.range)
        mean, covariance = prior_moments(group_means(self._layout), 0)
        scale = rng.lognormal(mean[0], covariance[0, 0] ** 0.5, (len(log_weights), 1))
        shapes = scale * rng.standard_normal((len(scale), self._layout.domain.size))
        rung = rng.integers(len(ladder.ranges), size=len(scale))
        for k, (values, basis) in enumerate(zip(ladder.eigenvalues, ladder.basis, strict=True)):
            shapes[rung == k] = (shapes[rung == k] * np.sqrt(values)) @ basis.T
        return log_weights, shapes

    def _term(self, name: Hashable) -> np.ndarray:
        check_choice("term", label(name), self.terms)
        return self._layout.groups.terms[label(name)]

    def _log_mix(self, name: Hashable, prior: bool = False) -> np.ndarray:
        """A term's log weight on each atom, (D, K)."""
        shares, log_weights = self._term(name), self._prior[0] if prior else self._log_weights
        cells = log_weights[:, shares > 0] + np.log(shares[shares > 0, None])
        return special.log_softmax(special.logsumexp(cells, axis=1), axis=1)

    def _weights(self, name: Hashable, prior: bool = False) -> np.ndarray:
        return np.exp(self._log_mix(name, prior))

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("dk,dkt->dt", weights, self.chains.pooled("atoms"))

    def _gap(self, u: Hashable, v: Hashable, prior: bool = False) -> np.ndarray:
        contrast = self._weights(u, prior) - self._weights(v, prior)
        if prior:  # the atoms are independent, so a contrast of them is a multiple of one
            return self.unit * np.linalg.norm(contrast, axis=1, keepdims=True) * self._prior[1]
        return self.unit * self._combine(contrast)

    def _effect(self, name: str) -> Effect:
        return self._in_units(self._combine(self._weights(name)), name)

    def _variables(self) -> list[str]:
        return list(self.model.columns)

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        return self.effect(factor(row, *self.model.columns)[1][0], at)

    def _fitted(self) -> np.ndarray:
        if isinstance(self.data, Curves):
            return super()._fitted()
        return self._at_readings(self.data, lambda curve: curve.mean.to_numpy()[None])[0]

    def _fitted_band(self, level: float) -> np.ndarray:
        if isinstance(self.data, Curves):
            return super()._fitted_band(level)
        return self._at_readings(
            self.data, lambda curve: curve.band(level, False).to_array().to_numpy()
        )

    def _at_readings(
        self, data: Observations, answer: Callable[[Effect], np.ndarray]
    ) -> np.ndarray:
        """An answer (k, levels) of each group, at each reading's level: (k, readings)."""
        answers = np.stack([answer(self.effect(name)) for name in self.groups], axis=1)
        return answers[
            :, Groups.of(data.table, self.model.columns).codes, self._layout.levels_of(data)
        ]

    def _in_units(self, draws: np.ndarray, name: str) -> Effect:
        return Effect(self.origin + self.unit * draws.astype(float), self._layout.domain, name)

    def _domain_at(self, at: Places) -> xr.DataArray:
        own = self._layout.domain
        if isinstance(self.data, Observations) and (
            isinstance(at, Mapping) or hasattr(at, "columns")
        ):
            at = column(as_table(cast(Table, at)), self.data.at[0]).to_numpy()
        if own.ndim == 2 and not (isinstance(at, tuple | list) and len(at) == 2):
            raise InputError("For images, at= must be a pair: (row positions, column positions).")
        axes = [np.atleast_1d(axis) for axis in cast(list, at if own.ndim == 2 else [at])]
        limits.check_size("at=", math.prod(map(len, axes)), limits.KRIGED)
        labels = own[own.dims[0]].attrs.get("long_name", "t"), own.attrs["long_name"]
        grid = axes if own.ndim == 2 else axes[0]
        domain = Curves(np.zeros((1, *map(len, axes))), grid, None, *labels).domain
        if any((own[d].dtype.kind == "M") != (domain[d].dtype.kind == "M") for d in own.dims):
            raise InputError("at= must hold dates if the grid does, and numbers otherwise.")
        return domain

    def _extended(self, weights: np.ndarray, domain: xr.DataArray) -> np.ndarray:
        """Krige a sum of atoms. Every call draws the same innovations, so that terms stay joint."""
        rng, new = np.random.default_rng(self.chains.seed), coordinates(domain)
        centre, scales, ranges = map(self.chains.pooled, ("centre", "scales", "range"))
        deviation, curves = self._combine(weights) - centre, np.empty((len(centre), len(new)))
        for length in np.unique(ranges):
            kriging = Kriging(self.kernel, self._layout.points, new, length)
            same = np.flatnonzero(ranges == length)
            for block in domains.blocks(len(same), weights.shape[1] * len(new)):
                rows = same[block]
                sigma, scale, nugget = scales[rows, :N_CURVE_SCALES].T[..., None]
                fresh = weights[rows, None] @ kriging.innovation(rng, *weights[rows].shape)
                curves[rows] = kriging.extend_rough(rng, centre[rows], scale, nugget)
                curves[rows] += kriging.carry(deviation[rows]) + sigma * fresh[:, 0]
        return self.origin + self.unit * curves

    def _parameters(self) -> dict[str, np.ndarray]:
        """Draws of the scalar parameters, in the data's units."""
        scales = self.unit * self.chains.pooled("scales").astype(float)
        names = [f"{kind}[{name}]" for kind in ("noise", "residual") for name in self.groups]
        found = {"scale": scales[:, 0], "range": self.chains.pooled("range")}
        return found | dict(zip(names, scales.T[N_CURVE_SCALES:], strict=False))

    def _scalars(self) -> dict[str, np.ndarray]:
        """The parameters under names that no group has."""
        clash = set(self.terms)
        return {f"{k}_" if k in clash else k: v for k, v in self._parameters().items()}

    def _summary(self) -> pd.DataFrame:
        rows = {name: describe(self.effect(name), test=False) for name in self.terms}
        rows |= {k: {"mean": v.mean(), "sd": v.std()} for k, v in self._scalars().items()}
        return pd.DataFrame(rows).T

    def _monitored(self) -> dict[str, np.ndarray]:
        draws = {name: self._combine(self._weights(name)) for name in self.terms} | self._scalars()
        return {k: v.reshape(self._n_chains, -1, *v.shape[1:]) for k, v in draws.items()}

    def _posterior(self) -> dict[str, xr.DataArray]:
        curves = np.stack([self.effect(name).draws for name in self.terms], axis=1)
        draw, domain = range(len(curves)), self._layout.domain
        scalars = {k: xr.DataArray(v, dims="draw") for k, v in self._parameters().items()}
        return {"curves": domains.stacked_on(domain, curves, draw=draw, term=self.terms)} | scalars
