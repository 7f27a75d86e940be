"""The three models of whole curves."""

from dataclasses import dataclass
from typing import ClassVar

from fmodels.data.errors import InputError, check_choice
from fmodels.data.registry import storable
from fmodels.models.base import Data, Plan
from fmodels.models.dirichlet.fit.gp import GPAnovaFit
from fmodels.models.dirichlet.fit.hdp import HDPAnovaFit
from fmodels.models.dirichlet.fit.sdp import SDPAnovaFit
from fmodels.models.dirichlet.kernels.correlations import Ladder
from fmodels.models.dirichlet.kernels.curve_samplers import (
    CurveData,
    GPSampler,
    HDPSampler,
    SDPSampler,
)
from fmodels.models.dirichlet.kernels.score_sampler import ScoreSampler
from fmodels.models.dirichlet.model.base import Anova, Result, Truncated, check_clusters
from fmodels.models.dirichlet.prepare import jobs
from fmodels.models.dirichlet.prepare.layout import Layout
from fmodels.models.dirichlet.prepare.options import NumberOrPair
from fmodels.models.dirichlet.prepare.scores import Scores
from fmodels.models.dirichlet.prepare.whitening import Whitening, whitened
from fmodels.sampling import Job, Settings


@dataclass(frozen=True, kw_only=True)
class CurveAnova(Anova[Result]):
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
class GPAnova(CurveAnova[GPAnovaFit]):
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
        scale_prior, noise_prior: Log-normal priors for sigma and for each tau_u, as (median, sd of
            the logarithm). The medians are in the data's units.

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
class SDPAnova(CurveAnova[SDPAnovaFit]):
    """`GPAnova` in which groups can tie: theta_u ~ G, and G ~ DP(gamma, GP(mu, sigma^2 R)).

    Args:
        group, kernel, range, residual, scale_prior, noise_prior: As for `GPAnova`.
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
        check_clusters(self.start)

    def _whitened(self, layout: Layout) -> tuple[Layout, Whitening | None]:
        return whitened(layout) if self.learned else (layout, None)

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        if (groups := len(layout.groups.names)) < 2:
            raise InputError(f"SDPAnova needs two groups or more, but {self.group!r} gives one.")
        return Job(SDPSampler(groups, groups), self._data(layout, ladder, groups))


@storable
@dataclass(frozen=True, kw_only=True)
class HDPAnova(CurveAnova[HDPAnovaFit], Truncated[HDPAnovaFit]):
    """Each group is a mixture of atoms, which the groups share:

        G_0 ~ DP(gamma, GP(mu, sigma^2 R)),    G_u ~ DP(alpha, G_0),    theta_ui ~ G_u,

    and y_ui is theta_ui plus the residual of `GPAnova`. With a learned covariance, three scores of
    each curve choose its atom, unless the residuals are white, or `kernel` or `range` is given.

    Args:
        group, kernel, range, residual, scale_prior, noise_prior: As for `GPAnova`.
        gamma, alpha: Numbers, or the (shape, rate) of gamma priors. A higher gamma gives more
            atoms, and a higher alpha makes the groups more alike.
        truncation: The most atoms that can be in use. If it binds, it doubles, up to 120 at most.
            A value below the default stays as it is.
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
    concentrations: ClassVar[tuple[str, ...]] = ("gamma", "alpha")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_clusters(self.start, self.truncation)

    def _plan(self, data: Data, layout: Layout) -> Plan:
        chosen = self.kernel != "auto" or self.range is not None  # scores could not honour these
        if chosen or not self.learned or (scores := Scores.of(layout)) is None:
            return super()._plan(data, layout)
        gamma, alpha, _, start = self._process(self.truncation)
        arrays, prior = scores.data(layout, gamma, alpha, start)
        job = Job(ScoreSampler(len(layout.groups.names), self.truncation), arrays)
        parts = layout.origin, layout.unit, self.kernel, scores.whitening, prior
        return Plan(job, lambda chains: HDPAnovaFit(self, data, chains, *parts))

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        sampler = HDPSampler(len(layout.groups.names), self.truncation)
        return Job(sampler, self._data(layout, ladder, self.truncation))
