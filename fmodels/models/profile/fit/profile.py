"""The result of ProfileFCAR."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, cast, overload

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.sparse.linalg import spsolve

from fmodels.bases.transforms import with_fixed_signs
from fmodels.data import Curves, InputError
from fmodels.data.errors import check_choice, check_share, listing
from fmodels.data.formula import parse
from fmodels.data.ids import match
from fmodels.data.registry import storable
from fmodels.data.types import Table
from fmodels.inference import Neighbours, Study, TermTest
from fmodels.inference.term_test import RESAMPLES
from fmodels.likelihood.learned import Source
from fmodels.likelihood.learned.replicates import quotient
from fmodels.models.analysis import Analysis
from fmodels.models.profile.fit.moran import Test, moran_test, morans_i
from fmodels.models.profile.kernels import NEGLIGIBLE, Estimate
from fmodels.models.profile.prepare import gaps
from fmodels.models.profile.prepare.maps import Coordinates, Map, lay_out
from fmodels.models.profile.prepare.options import Options
from fmodels.results import Effect, domains, rows
from fmodels.results.fit import Places, Resumable, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CITATION = (
    "Kim (2026). A new class of functional conditional autoregressive models. arXiv:2605.22595."
)
_DRAWS = 2000
_EDGE = 5e-5  # an estimate this close to a limit, as a share of the range, is on the boundary


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ProfileFit(Analysis[Options, Curves]):
    """What `ProfileFCAR.fit` returns. `filled` holds the gaps' values, in the graph's order."""

    estimate: Estimate
    coordinates: Coordinates
    filled: np.ndarray
    seed: int
    studentised: bool = True  # whether the draws allow for a variance estimated at each point

    file_family = "profile"
    formerly: ClassVar = {"studentised": False}

    @property
    def rho(self) -> float:
        """The spatial dependence. With binary weights, the paper calls it eta."""
        return float(self.estimate.rho)

    @property
    def admissible(self) -> tuple[float, float]:
        """The open range in which rho must lie."""
        lower, upper = self.estimate.profile.log_det.limits
        return float(lower), float(upper)

    @property
    def on_boundary(self) -> bool:
        lower, upper = self._reach
        return min(self.rho - lower, upper - self.rho) < _EDGE * (upper - lower)

    @property
    def n_components(self) -> int:
        """How many components of the curves the estimate of rho rests on."""
        return int(self.estimate.profile.components)

    def log_likelihood(self, rho: ArrayLike) -> np.ndarray:
        """The profile log likelihood, less its maximum. Outside `admissible` it is -inf."""
        values = self.estimate.profile(np.clip(rho, *self._reach), np) - self._peak
        lower, upper = self.admissible
        return np.where(np.less(rho, lower) | np.greater(rho, upper), -np.inf, values)[()]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A likelihood-ratio interval, or when alternating the Wald one, cut to the range."""
        check_share("level", level)
        z = special.ndtri((1 + level) / 2)
        if self.model.method == "alternating":
            half = z / np.sqrt(self.estimate.curvature)
            lower, upper = np.clip([self.rho - half, self.rho + half], *self._reach)
            return float(lower), float(upper)

        def excess(rho: ArrayLike) -> np.ndarray:
            return self.log_likelihood(rho) + z**2 / 2

        # On a small map the likelihood can have two modes, so find the outermost crossings.
        grid = np.union1d(np.linspace(*self._reach, 200), self.rho)
        inside = np.flatnonzero(excess(grid) >= 0)
        lower, upper = (
            optimize.brentq(excess, grid[last], grid[beyond], xtol=1e-10)
            if 0 <= beyond < len(grid)
            else float(grid[last])
            for last, beyond in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1))
        )
        return lower, upper

    @overload
    def test(self) -> Test: ...
    @overload
    def test(self, term: str, resamples: int = RESAMPLES, seed: int = 0) -> TermTest: ...
    def test(
        self, term: str | None = None, resamples: int = RESAMPLES, seed: int = 0
    ) -> Test | TermTest:
        """Of a term, as in every family; or without one, of no dependence.

        That statistic is standard normal then: the signed root of the likelihood ratio, or when
        alternating the paper's T_n.
        """
        if term is not None:
            return super().test(term, resamples, seed)
        if self.model.method == "alternating":
            z = self.rho * np.sqrt(self.estimate.curvature)
        else:
            z = np.sign(self.rho) * np.sqrt(max(-2 * self.log_likelihood(0.0), 0))
        return Test(float(z), float(2 * special.ndtr(-abs(z))))

    def moran(self) -> Test:
        """Moran's I of the curves' averages, for comparison."""
        laid = self._map
        among = laid.adjacency[laid.areas][:, laid.areas]
        return moran_test(self._plain_residuals @ laid.weights, laid.design.fixed, among)

    def moran_curve(self) -> xr.DataArray:
        """Moran's I at each point of the grid."""
        among = self._map.adjacency[self._map.areas][:, self._map.areas]
        values = domains.on(self.data.domain, morans_i(self._plain_residuals, among), "moran")
        return values.assign_attrs(long_name="Moran's I")

    @property
    def covariance(self) -> xr.DataArray:
        """Gamma, (T, T): an area's covariance given its neighbours, times their number."""
        return self.covariance_of()

    @property
    def naive_covariance(self) -> xr.DataArray:
        """The estimate of Gamma that takes the areas as independent."""
        scaled = self._plain_residuals * np.sqrt(self._map.degree[self._map.areas])[:, None]
        return domains.on_square(self.data.domain, scaled.T @ scaled / len(scaled))

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those of Gamma as an integral operator, the largest first."""
        return np.square(self._root) @ self._map.weights

    @property
    def eigenfunctions(self) -> xr.DataArray:
        """Orthonormal under the grid's quadrature weights."""
        functions = with_fixed_signs(self._root / np.sqrt(self.eigenvalues)[:, None])
        return domains.stacked_on(self.data.domain, functions, component=range(len(functions)))

    @property
    def terms(self) -> list[str]:
        return list(self._map.design.names)

    def predict_area(self, area: Hashable, covariates: Table | None = None) -> Effect:
        """An area's curve from the other areas', leaving out its own if it has one.

        `covariates` is one row, needed only if the area is absent from the data. The bands take
        the estimates as known.
        """
        laid, (place,) = self._map, match([area], self.model.graph.ids)
        if place < 0:
            raise InputError(
                f"The graph has no area {area!r}. It has {listing(self.model.graph.ids)}."
            )
        if covariates is None:
            own = self.model.graph.locate(self.data.covariates, self.model.area) == place
            covariates = self.data.covariates[own] if own.any() else pd.DataFrame(index=[0])
        mean = self.predict(covariates).to_numpy().reshape(-1, len(laid.weights))
        if len(mean) != 1:
            raise InputError(f"covariates must hold one row, not {len(mean)}.")
        hidden = np.union1d(laid.unobserved, [place])
        mean += self._residuals_without(hidden)[place]
        share = spsolve(
            laid.precision(self.rho)[hidden][:, hidden].tocsc(), 1.0 * (hidden == place)
        )
        root = np.sqrt(share[hidden == place]) * self._root
        noise = np.random.default_rng([self.seed, 1, place]).normal(size=(_DRAWS, len(root)))
        sd = np.linalg.norm(root, axis=0)
        return Effect(
            mean + noise @ root, self.data.domain, f"area {area}", mean, sd, symmetric=True
        )

    def completed(self) -> Curves:
        """The data with each gap at its conditional expectation. An empty curve stays empty."""
        values = self.data.values.copy()
        values[self.data.observed] = self._map.values[self._map.areas].reshape(
            -1, *values.shape[1:]
        )
        return replace(self.data, values=values)

    def plot(self, level: float = 0.95, **options: object) -> "Figure":
        """The two covariances and their difference, the profile likelihood, and the mean."""
        from fmodels.models.profile.plots import overview

        return overview(self, level, **options)

    def plot_profile(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """The profile log likelihood, with the estimate and its interval."""
        from fmodels.models.profile.plots import profile

        return profile(self, ax, level)

    @property
    def notes(self) -> list[str]:
        notes = [f"rho rests on {self.n_components} components of the curves."]
        if self.on_boundary:
            lower, upper = self.admissible
            notes.append(
                f"rho is on the boundary of its range ({lower:.4g}, {upper:.4g}): the dependence "
                "is at least as strong as this model can express."
                + " The overall mean is then barely identified."
                * (self.rho > 0)
            )
        if self.filled.size:
            share = self.filled.size / self.data.values.size
            notes.append(
                f"{self.filled.size} missing values ({share:.2%}) were filled "
                "by conditional expectation."
            )
        notes += self.model.weight_notes + self._map.design.notes
        return notes + self.model.graph.notes(self._map.unobserved.size) + super().notes

    @property
    def problems(self) -> list[str]:
        if self.estimate.converged:
            return []
        return [
            f"The estimate of rho did not converge in {self.estimate.iterations} iterations. The "
            "number of components may be jumping to and fro: change fve, or use method='reml'."
        ]

    def _effect(self, name: str) -> Effect:
        return self._combination(1.0 * (np.array(self.terms) == name), name)

    def _curve(self, row: pd.DataFrame, at: Places, scale: Scale) -> Effect:
        rows.check_on_grid(at, self.model)
        return self._combination(self._map.design.at(row)[0][0], "mean")

    def _study(self) -> Study:
        laid, model = self._map, cast(Resumable, self.model)
        return Study(
            self,
            self.model.formula,
            "We fitted a functional conditional autoregression by profile likelihood (Kim 2026).",
            _CITATION,
            learned=True,
            refit=lambda data: model.fit(data, self.seed, False).study,
            neighbours=Neighbours(
                laid.adjacency[laid.areas][:, laid.areas], self.rho / self.admissible[1]
            ),
        )

    def _variables(self) -> list[str]:
        return sorted(parse(self.model.formula).var_names)

    def _means(
        self, table: pd.DataFrame, at: Places, scale: Scale
    ) -> tuple[np.ndarray, xr.DataArray]:
        rows.check_on_grid(at, self.model)
        return self._map.design.at(table)[0] @ self._beta, self.data.domain

    def _combination(self, weights: np.ndarray, name: str) -> Effect:
        """Draws from the sampling distribution of `weights` beta, with rho and Gamma uncertain."""
        errors = self._errors(weights) if self.studentised else self._errors_of_one_scale(weights)
        mean = weights @ self._beta
        return Effect(mean + errors, self.data.domain, name, mean, symmetric=True)

    def _errors(self, weights: np.ndarray) -> np.ndarray:
        """Each term is one source, and so a t. A sum of several would have lighter tails."""
        rhos = self._rhos(np.random.default_rng([self.seed, 0]))
        triangles, root = self._triangles(rhos), self._root / np.sqrt(self._seen)
        errors, parts = np.zeros((_DRAWS, root.shape[1])), domains.blocks(root.shape[1], _DRAWS)
        for term in np.flatnonzero(weights):
            links = triangles[:, : term + 1, term]
            gain = np.linalg.norm(links, axis=1, keepdims=True)
            source = Source(root, self._dof, _DRAWS, (self.seed, 2), links / gain)
            for points in parts:
                errors[:, points] += weights[term] * gain * source.draws(root, points)
        for points in parts:  # another rho would have given another Gamma
            errors[:, points] *= np.sqrt(1 + np.outer(self.rho - rhos, self._pull[points]))
        return errors

    def _errors_of_one_scale(self, weights: np.ndarray) -> np.ndarray:
        """A multivariate t, as fits of file format 1 have."""
        last, rng = np.flatnonzero(weights).max(initial=0), np.random.default_rng([self.seed, 0])
        common = np.sqrt(self._dof / rng.chisquare(self._dof, (_DRAWS, 1)))
        gains = (common * (self._triangles(self._rhos(rng)) @ weights)).T[: last + 1, :, None]
        return sum(gain * rng.normal(size=(_DRAWS, len(self._root))) for gain in gains) @ self._root

    def _triangles(self, rhos: np.ndarray) -> np.ndarray:
        """(draws, p, p): a root of the terms' covariance under each rho."""
        roots, axes = np.linalg.eigh(self.estimate.xwx)
        scales, loadings = (1 - np.outer(rhos, roots)) ** -0.5, self.coordinates.mixing @ axes
        return np.asarray(np.linalg.qr(scales[..., None] * loadings.T, mode="r"))

    def _residuals_without(self, hidden: np.ndarray) -> np.ndarray:
        laid = self._map
        return gaps.conditional_residuals(laid, self.rho, laid.values - laid.x @ self._beta, hidden)

    @property
    def _dof(self) -> int:
        return len(self._map.areas) - len(self.terms)

    @cached_property
    def _pull(self) -> np.ndarray:
        """How fast each point's variance falls with rho, as a share of it: e'We / e'Qe."""
        laid = self._map
        residuals = self._residuals_without(laid.unobserved)
        linked = np.einsum("it,it->t", residuals, laid.adjacency @ residuals)
        own = np.einsum("i,it,it->t", laid.degree, residuals, residuals)
        return quotient(linked, own - self.rho * linked)

    @cached_property
    def _seen(self) -> np.ndarray:
        """The share of the curves that have each point. Filled values add no precision."""
        return np.isfinite(self.data.values[self.data.observed]).mean(axis=0).ravel()

    def _rhos(self, rng: np.random.Generator) -> np.ndarray:
        """Evenly spread quantiles of rho under its normalised likelihood, shuffled."""
        grid = np.linspace(*self.interval(1 - 1e-6), 2001)
        mass = np.exp(self.log_likelihood((grid[1:] + grid[:-1]) / 2))
        shares = (rng.permutation(_DRAWS) + 0.5) / _DRAWS
        return np.interp(shares, np.r_[0, np.cumsum(mass)] / mass.sum(), grid)

    def _summary(self) -> pd.DataFrame:
        lower, upper = self.interval()
        rho = {"mean": self.rho, "lower": lower, "upper": upper, "pvalue": self.test().pvalue}
        moran = dict(zip(("mean", "pvalue"), self.moran(), strict=True))
        dependence = pd.DataFrame([rho, moran], ["rho", "Moran's I"])
        return pd.concat([dependence, super()._summary()]).rename(columns={"mean": "estimate"})

    def _covariance(self, name: str) -> np.ndarray:
        check_choice("covariance", name, ["residual"])
        return self._root.T @ self._root

    @cached_property
    def _peak(self) -> float:
        return float(self.estimate.profile(self.rho, np))

    @cached_property
    def _reach(self) -> tuple[float, float]:
        """The part of the admissible range that the search covers: all but a sliver at each end."""
        log_det = self.estimate.profile.log_det
        lower, upper = log_det.rho_at(log_det.reach, np)
        return min(float(lower), self.rho), max(float(upper), self.rho)

    @cached_property
    def _map(self) -> Map:
        laid = lay_out(self.model, self.data)
        laid.values[np.isnan(laid.values)] = self.filled
        return laid

    @cached_property
    def _beta(self) -> np.ndarray:
        return gaps.effects(self.estimate, self.coordinates)

    @cached_property
    def _root(self) -> np.ndarray:
        root = gaps.spectrum(self.estimate, self.coordinates)
        variances = np.square(root) @ self._map.weights
        return root[variances > NEGLIGIBLE**2 * variances[0]]

    @cached_property
    def _plain_residuals(self) -> np.ndarray:
        """Of ordinary least squares, for the observed areas."""
        x, values = self._map.design.fixed, self._map.values[self._map.areas]
        basis = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
        return values - basis @ (basis.T @ values)
