"""The model of single readings."""

from dataclasses import dataclass, field
from typing import ClassVar, cast

import numpy as np

from fmodels.data import limits
from fmodels.data.errors import InputError, check_choice, check_count, check_share
from fmodels.data.registry import storable
from fmodels.models.base import Data
from fmodels.models.dirichlet.fit.nested import NestedHDPAnovaFit
from fmodels.models.dirichlet.kernels.correlations import Ladder
from fmodels.models.dirichlet.kernels.nested_sampler import NestedSampler
from fmodels.models.dirichlet.model.base import Truncated, check_clusters
from fmodels.models.dirichlet.prepare import jobs
from fmodels.models.dirichlet.prepare.layout import Bins, Layout, lay_out_readings
from fmodels.models.dirichlet.prepare.options import NumberOrPair
from fmodels.models.dirichlet.prepare.readings import representatives
from fmodels.sampling import Job, Settings


@storable
@dataclass(frozen=True, kw_only=True)
class NestedHDPAnova(Truncated[NestedHDPAnovaFit]):
    """`HDPAnova` for `Observations`, where each reading at level x picks its own atom:

        Q_ux ~ DP(alpha_local_u, G_u at x),    theta_uxi ~ Q_ux,    y_uxi ~ N(theta_uxi, tau_ux^2).

    Args:
        group, kernel, range, scale_prior, noise_prior, gamma, alpha, truncation: As for `HDPAnova`.
        profile: The column that says which readings share a profile. The groups' means then have
            the covariance of whole profiles. Without it, readings are taken as independent.
        alpha_local: As `alpha`, for how closely each level follows its group's weights. With a
            low value the readings say little of a group's mean curve, and the chains mix slowly.
        bins: A number of bins of equal width, or their edges. By default each distinct place is a
            level, unless there are over 60: then the readings fill 25 bins equally.
        noise: "level" lets tau_ux vary with the level, and "group" has tau_ux = tau_u.
        start: By default, each chain starts from a half to three quarters of the truncation.
        max_readings: About the most that the chains run on, as evenly spaced quantiles of each
            group and level. None takes all, which suits readings that are truly independent.
        blur: The share of a cell's variance, within its clear clusters, that the prior adds to the
            noise. With 0, atoms chase every departure from normality, and real data mix poorly.
            By default it is 0.15, or 0.3 if readings are left out. It costs power for close atoms.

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
    max_readings: int | None = 600
    blur: float | None = None

    defaults: ClassVar = {"gibbs": Settings(warmup=2500, draws=1000, thin=10)}
    formerly: ClassVar = {"max_readings": None, "blur": 0.0}
    result: ClassVar = NestedHDPAnovaFit
    short_name: ClassVar = "nested"
    concentrations: ClassVar = ("gamma", "alpha", "alpha_local")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_clusters(self.start, self.truncation)
        if self.profile is not None and (
            not isinstance(self.profile, str) or self.profile in self.columns
        ):
            raise InputError(
                f"profile must name one column other than the group, not {self.profile!r}."
            )
        if self.max_readings is not None:
            check_count("max_readings", self.max_readings)
        if self.blur is not None and self.blur != 0:
            check_share("blur", self.blur)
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

    def _lay_out(self, data: Data) -> Layout:
        return lay_out_readings(data, self.columns, self.bins, self.profile)

    def _job(self, layout: Layout, ladder: Ladder) -> Job:
        sampler = NestedSampler(len(layout.groups.names), self.truncation, self.noise == "level")
        process = self._process(self.truncation)
        rows = representatives(layout, self.max_readings)
        usual = 0.3 if len(rows) < len(layout.values) else 0.15
        blur = usual if self.blur is None else self.blur
        return Job(sampler, jobs.reading_data(layout, ladder, process, rows, blur))
