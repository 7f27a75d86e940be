"""The four models, as a user states them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import ClassVar, TypeVar, cast

import numpy as np

from fmodels.data import limits
from fmodels.data.errors import InputError, check_choice, check_count, warn
from fmodels.data.registry import storable
from fmodels.models.base import Data, Plan, SampledModel
from fmodels.models.dirichlet.fit.gp import GPAnovaFit
from fmodels.models.dirichlet.fit.groups import GroupFit
from fmodels.models.dirichlet.fit.mixtures import HDPAnovaFit, NestedHDPAnovaFit, SDPAnovaFit
from fmodels.models.dirichlet.kernels.correlations import KERNELS, Ladder
from fmodels.models.dirichlet.kernels.curve_samplers import (
    CurveData,
    GPSampler,
    HDPSampler,
    SDPSampler,
)
from fmodels.models.dirichlet.kernels.nested_sampler import NestedSampler
from fmodels.models.dirichlet.kernels.weights import Concentration
from fmodels.models.dirichlet.prepare import jobs
from fmodels.models.dirichlet.prepare.jobs import Process
from fmodels.models.dirichlet.prepare.layout import Bins, Layout, lay_out_curves, lay_out_readings
from fmodels.models.dirichlet.prepare.options import NumberOrPair
from fmodels.models.dirichlet.prepare.ranges import build_ladder
from fmodels.models.dirichlet.prepare.whitening import Whitening, whitened
from fmodels.sampling import Job, Settings

Result = TypeVar("Result", bound=GroupFit)
MAX_TRUNCATION = 256


@dataclass(frozen=True)
class _Anova(SampledModel[Result]):
    group: str | tuple[str, ...]
    kernel: str = "auto"
    _: KW_ONLY
    range: NumberOrPair | None = None

    result: ClassVar[type[GroupFit]]
    short_name: ClassVar[str]
    concentrations: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        if isinstance(self.group, list):
            vars(self)["group"] = tuple(self.group)
        named = all(isinstance(name, str) for name in self.columns)
        if not named or not 1 <= len(self.columns) == len(set(self.columns)) <= 2:
            raise InputError(f"group must name one column, or two, not {self.group!r}.")
        check_choice("kernel", self.kernel, ["auto", *KERNELS])
        for name in self.concentrations:
            self._check_positive(name, "the (shape, rate) of a gamma prior")
        if self.range is not None:
            self._check_positive("range", "limits (low, high)")
            if isinstance(self.range, tuple) and self.range[0] > self.range[1]:
                raise InputError(f"range must be (low, high), not {self.range}.")

    @property
    def columns(self) -> tuple[str, ...]:
        return self.group if isinstance(self.group, tuple) else (self.group,)

    @property
    @abstractmethod
    def learned(self) -> bool:
        """Whether the covariance along the curve is learned, given enough replicates."""

    def layout(self, data: Data) -> Layout:
        return lay_out_curves(data, self.columns)

    def kernel_for(self, layout: Layout) -> str:
        if self.kernel != "auto":
            return self.kernel
        return jobs.best_kernel(layout, self.range, getattr(self, "residual", "white") != "white")

    def plan(self, data: Data, sampler: str) -> Plan:
        layout = self.layout(data)
        for note in layout.groups.notes:
            warn(note)
        layout, whitening = self._whitened(layout)
        kernel = self.kernel_for(layout)
        parts = layout.origin, layout.unit, kernel, whitening
        job = self._job(layout, build_ladder(kernel, layout.points, self.range))
        return Plan(job, lambda chains: self.result(self, data, chains, *parts))

    def numpyro_model(self, data: Data) -> Callable[[], None]:
        """The model as a NumPyro function of no arguments, with any labels summed out.

        Its site `curves` holds the groups' mean curves in the data's units. Run it in float64.
        A learned covariance is no part of it: its residual is then that of `residual="gp"`.
        """
        from fmodels.models.dirichlet import numpyro_model

        layout = self.layout(data)
        model = replace(self, kernel=self.kernel_for(layout))
        return partial(getattr(numpyro_model, self.short_name), model, layout)

    @abstractmethod
    def _job(self, layout: Layout, ladder: Ladder) -> Job: ...

    def _whitened(self, layout: Layout) -> tuple[Layout, Whitening | None]:
        return layout, None

    def _process(self, most: int) -> Process:
        priors = {name: Concentration.of(getattr(self, name, 1.0)) for name in Process._fields[:3]}
        if (start := getattr(self, "start", None) or 0) > most:
            warn(f"start={start} has no effect past {most}, the most clusters that there can be.")
        return Process(**priors, start=np.array(min(start, most), np.int32))

    def _check_positive(self, name: str, pair: str) -> None:
        value = getattr(self, name)
        numbers = np.asarray(value, dtype=object)
        real = all(np.asarray(x).dtype.kind in "iuf" and np.ndim(x) == 0 for x in numbers.flat)
        if (
            numbers.shape not in ((), (2,))
            or not real
            or not all(0 < x < np.inf for x in numbers.flat)
        ):
            raise InputError(f"{name} must be a positive number, or {pair}, not {value!r}.")
        vars(self)[name] = tuple(map(float, value)) if numbers.ndim else float(value)


@dataclass(frozen=True, kw_only=True)
class _CurveAnova(_Anova[Result]):
    residual: str = "learned"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("residual", self.residual, ("learned", "gp", "white"))

    @property
    def learned(self) -> bool:
        return self.residual == "learned"

    def _data(self, layout: Layout, ladder: Ladder, slots: int) -> CurveData:
        return jobs.curve_data(layout, ladder, self.residual != "white", self._process(slots))


@storable
@dataclass(frozen=True)
class GPAnova(_CurveAnova[GPAnovaFit]):
    """A Gaussian process for each group's curve, around a common mean mu:

        theta_u ~ GP(mu, sigma^2 R),    y_ui ~ Normal(theta_u, Sigma_u).

    Args:
        group: The covariate that names each curve's group, or two for a two-way layout.
        kernel: R: "matern52", "matern32", "matern12" or "squared_exponential". "auto" takes the one
            that a quick pilot fit favours.
        range: The range of R in the grid's units, or its limits (low, high). By default it is
            learned, between the grid's spacing and twice its extent.
        residual: "learned" reads Sigma_u from the curves, and lets theta_u have peaks that R would
            flatten. "gp" has Sigma_u = kappa_u^2 R + tau_u^2 I, and "white" has kappa = 0.

    >>> from fmodels.simulate import gp_groups
    >>> fit = GPAnova("group").fit(gp_groups()[0], progress=False)
    >>> (fit.effect(1) - fit.effect(2)).regions().empty
    False
    """

    defaults: ClassVar = {"gibbs": Settings(warmup=400, draws=1000)}
    result: ClassVar = GPAnovaFit
    short_name: ClassVar = "gp"

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        groups = len(layout.groups.names)
        return Job(GPSampler(groups, groups), self._data(layout, ladder, groups))


@storable
@dataclass(frozen=True, kw_only=True)
class SDPAnova(_CurveAnova[SDPAnovaFit]):
    """`GPAnova` in which groups can tie: theta_u ~ G, and G ~ DP(gamma, GP(mu, sigma^2 R)).

    Args:
        group, kernel, range, residual: As for `GPAnova`.
        gamma: A number, or the (shape, rate) of a gamma prior. Two groups tie with prior
            probability 1 / (1 + gamma).
        start: The number of clusters that the chains start from. By default each picks its own.

    >>> from fmodels.simulate import gp_groups
    >>> fit = SDPAnova("group").fit(gp_groups()[0], progress=False, thin=1)
    >>> float(fit.tie_probability().loc["1", "2"].round(2))
    0.0
    """

    gamma: NumberOrPair = 1.0
    start: int | None = None

    defaults: ClassVar = {"gibbs": Settings(warmup=400, draws=1000, thin=2)}
    result: ClassVar = SDPAnovaFit
    short_name: ClassVar = "sdp"
    concentrations: ClassVar = ("gamma",)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_clusters(self.start)

    def _whitened(self, layout: Layout) -> tuple[Layout, Whitening | None]:
        return whitened(layout, mixed=False) if self.learned else (layout, None)

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        if (groups := len(layout.groups.names)) < 2:
            raise InputError(f"SDPAnova needs two groups or more, but {self.group!r} gives one.")
        return Job(SDPSampler(groups, groups), self._data(layout, ladder, groups))


@storable
@dataclass(frozen=True, kw_only=True)
class HDPAnova(_CurveAnova[HDPAnovaFit]):
    """Each group is a mixture of atoms, which the groups share:

        G_0 ~ DP(gamma, GP(mu, sigma^2 R)),    G_u ~ DP(alpha, G_0),    theta_ui ~ G_u,

    and y_ui is theta_ui plus the residual of `GPAnova`.

    Args:
        group, kernel, range, residual: As for `GPAnova`.
        gamma, alpha: Numbers, or the (shape, rate) of gamma priors. A higher gamma gives more
            atoms, and a higher alpha makes the groups more alike.
        truncation: The most atoms that can be in use.
        start: The number of clusters that the chains start from. By default each picks its own.

    >>> from fmodels.simulate import shared_atom_groups
    >>> curves, _ = shared_atom_groups()
    >>> fit = HDPAnova("group").fit(curves, progress=False, warmup=200, draws=400, thin=1)
    >>> fit.n_atoms_by_group.median("draw").values
    array([1., 2.])
    """

    gamma: NumberOrPair = (1.0, 1.0)
    alpha: NumberOrPair = (2.0, 2.0)
    truncation: int = 30
    start: int | None = None

    defaults: ClassVar = {"gibbs": Settings(warmup=500, draws=1000, thin=2)}
    result: ClassVar = HDPAnovaFit
    short_name: ClassVar = "hdp"
    concentrations: ClassVar = ("gamma", "alpha")

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_clusters(self.start, self.truncation)

    def _whitened(self, layout: Layout) -> tuple[Layout, Whitening | None]:
        return whitened(layout, mixed=True) if self.learned else (layout, None)

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        sampler = HDPSampler(len(layout.groups.names), self.truncation)
        return Job(sampler, self._data(layout, ladder, self.truncation))


@storable
@dataclass(frozen=True, kw_only=True)
class NestedHDPAnova(_Anova[NestedHDPAnovaFit]):
    """`HDPAnova` for `Observations`, where each reading at level x picks its own atom:

        Q_ux ~ DP(alpha_local_u, G_u at x),    theta_uxi ~ Q_ux,    y_uxi ~ N(theta_uxi, tau_ux^2).

    Args:
        group, kernel, range, gamma, alpha, truncation: As for `HDPAnova`.
        profile: The column that says which readings share a profile. The groups' means then have
            the covariance of whole profiles. Without it, readings are taken as independent.
        alpha_local: As `alpha`, for how closely each level follows its group's weights. With a
            low value the readings say little of a group's mean curve, and the chains mix slowly.
        bins: A number of bins of equal width, or their edges. By default each distinct place is a
            level, unless there are over 60: then the readings fill 25 bins equally.
        noise: "level" lets tau_ux vary with the level, and "group" has tau_ux = tau_u.
        start: By default, each chain starts from a half to three quarters of the truncation.

    >>> from fmodels.simulate import level_readings
    >>> readings, _ = level_readings(seed=1)
    >>> fit = NestedHDPAnova("group").fit(readings, progress=False, warmup=1000, thin=2)
    >>> int(fit.count_atoms(share=0.05).median())
    3
    """

    kernel: str = field(default="matern32", kw_only=False)
    gamma: NumberOrPair = (1.0, 1.0)
    alpha: NumberOrPair = (2.0, 2.0)
    alpha_local: NumberOrPair = 100.0
    profile: str | None = None
    bins: Bins = None
    noise: str = "level"
    truncation: int = 20
    start: int | None = None

    defaults: ClassVar = {"gibbs": Settings(warmup=3000, draws=1000, thin=8)}
    result: ClassVar = NestedHDPAnovaFit
    short_name: ClassVar = "nested"
    concentrations: ClassVar = ("gamma", "alpha", "alpha_local")

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_clusters(self.start, self.truncation)
        if self.profile is not None and (
            not isinstance(self.profile, str) or self.profile in self.columns
        ):
            raise InputError(
                f"profile must name one column other than the group, not {self.profile!r}."
            )
        check_choice("noise", self.noise, ("level", "group"))
        if np.iterable(self.bins) and not isinstance(self.bins, str):
            edges = np.asarray(self.bins)
            numeric = edges.dtype.kind in "iuf" and edges.ndim == 1 and len(edges) > 2
            if not numeric or not (np.diff(edges.astype(float)) > 0).all():
                raise InputError("The edges in bins= must be three or more increasing numbers.")
            vars(self)["bins"] = tuple(map(float, edges))
        elif self.bins is not None:
            check_count("bins", self.bins, least=2)
            limits.check_size("bins=", cast(int, self.bins), limits.BINS)

    @property
    def learned(self) -> bool:
        return self.profile is not None

    def layout(self, data: Data) -> Layout:
        return lay_out_readings(data, self.columns, self.bins, self.profile)

    def default_settings(self, data: Data, sampler: str) -> Settings:
        """Atoms come and go one reading at a time, so more readings get a longer run."""
        least, times = self.defaults[sampler], int(np.clip(len(data) // 600, 1, 4))
        return replace(least, warmup=times * least.warmup, thin=times * least.thin)

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        sampler = NestedSampler(len(layout.groups.names), self.truncation, self.noise == "level")
        process = self._process(self.truncation)
        return Job(sampler, jobs.reading_data(layout, ladder, process))


def _check_clusters(start: int | None, truncation: int = MAX_TRUNCATION) -> None:
    check_count("truncation", truncation, least=2)
    if truncation > MAX_TRUNCATION:
        raise InputError(f"truncation can be at most {MAX_TRUNCATION}, not {truncation}.")
    if start is not None:
        check_count("start", start)
