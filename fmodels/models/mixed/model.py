"""FMM and FCAR: what a user writes down."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from fmodels.bases import Basis, Wavelet
from fmodels.data import Curves, Graph, InputError
from fmodels.data.errors import check_choice, check_type, warn_unused
from fmodels.data.formula import parse
from fmodels.data.registry import storable
from fmodels.models.base import Plan, SampledModel
from fmodels.models.mixed.fit import MixedFit, SpatialFit
from fmodels.models.mixed.kernels.effects import EffectsUpdate
from fmodels.models.mixed.kernels.gibbs import ColumnwiseGibbs, Gibbs
from fmodels.models.mixed.kernels.problem import Draw, Problem
from fmodels.models.mixed.kernels.shrinkage import PRIORS, SHRINKAGE
from fmodels.models.mixed.kernels.weighted import WeightedGibbs
from fmodels.models.mixed.prepare import standardise
from fmodels.models.mixed.prepare.buckets import padded
from fmodels.models.mixed.prepare.nodes import Layout, independent_layout, spatial_layout
from fmodels.models.mixed.prepare.options import Covariances
from fmodels.models.mixed.prepare.units import Units, Unshrunk
from fmodels.models.mixed.prepare.unshrunk import unshrunk
from fmodels.sampling import Chains, Job, Kernel, Settings
from fmodels.sampling.gradient import Nuts, Svi

MixedFitT = TypeVar("MixedFitT", bound=MixedFit)

_FEW_RANDOM = 50_000  # random-effect coefficients whose draws are kept unasked
_THINNING_WORK = 50_000  # coefficient updates for each kept draw
_WIDE = 8000  # coefficients, beyond which a sweep outgrows the cache
_COLLINEAR = 0.7  # a posterior correlation at which the order of the spikes' updates matters


class _Mixed(SampledModel[MixedFitT, Curves]):
    """What FMM and FCAR share."""

    formula: str
    basis: Basis
    prior: str
    covariance: Covariances | None
    keep_random: bool | None
    correlation: str
    variance_by: str | None

    formerly: ClassVar[dict[str, str]] = {"correlation": "independent"}
    defaults: ClassVar[dict[str, Settings]] = {
        "gibbs": Settings(warmup=500, draws=500, thin=4),
        "nuts": Settings(warmup=500, draws=500),
        "svi": Settings(warmup=3000, draws=500),
    }

    def __post_init__(self) -> None:
        has_random = bool(parse(self.formula).group_terms)
        check_type("basis", self.basis, Basis)
        check_choice("prior", self.prior, PRIORS)
        check_choice("correlation", self.correlation, ("learned", "independent"))
        if self.covariance is not None:
            check_type("covariance", self.covariance, dict)
        check_choice("keep_random", self.keep_random, (None, True, False))
        if self.keep_random is not None and not has_random:
            warn_unused("keep_random=", "without a random term in the formula")

    @property
    def robust(self) -> bool:
        return False

    @property
    def variance_columns(self) -> tuple[str, ...]:
        """Those whose groups have their own residual variances."""
        names = getattr(self, "subject", None), self.variance_by
        return tuple(dict.fromkeys(name for name in names if name is not None))

    @property
    def shrinkage(self) -> str:
        return "spike_laplace" if self.robust and self.prior == "spike_slab" else self.prior

    def layout(self, table: pd.DataFrame) -> Layout:
        raise NotImplementedError

    def default_settings(self, data: Curves, sampler: str) -> Settings:
        """Cheap sweeps are thinned more. That helps the odd coefficient with two modes, as when
        either an effect or a rho near 1 could explain a level that all areas share.
        """
        settings = self.defaults[sampler]
        if sampler != "gibbs":
            return settings
        by_curve = self.robust or not data.complete.all()
        names, random = parse(self.formula).var_names, self.formula.count("|")
        if (
            isinstance(self, FMM)
            and len(names) < 2
            and len(data) >= 10
            and not (by_curve or random)
        ):
            return settings  # its draws are as good as independent already
        work = data.values[0].size * (1 + len(data) / 8 * by_curve) * (1 + 2 * random)
        return replace(settings, thin=int(np.clip(_THINNING_WORK // work, settings.thin, 20)))

    def numpyro_model(self, data: Curves) -> Callable[[], Draw]:
        """The model on `data` as a NumPyro function of no arguments, to run or extend.

        Its sites are those of a fit's `chains.draws`, in the same standard units.
        """
        from fmodels.models.mixed.numpyro_model import model

        return partial(model, self._prepared(data)[0], self.shrinkage, self.robust)

    def plan(self, data: Curves, sampler: str) -> Plan[MixedFitT]:
        if sampler != "gibbs" and SHRINKAGE[self.shrinkage].spike:
            raise InputError(
                f"sampler={sampler!r} needs a continuous prior: 'ridge', 'lasso', 'horseshoe' or "
                "'normal_gamma'. The spike and slab needs sampler='gibbs'."
            )
        problem, units = self._prepared(data)
        n_random = sum(term.unwhiten.shape[1] for term in units.random) * len(units.scale)
        keep = n_random <= _FEW_RANDOM if self.keep_random is None else bool(self.keep_random)
        wide, padding = padded(problem) if sampler == "gibbs" else (problem, ())
        job = Job(self._kernel(wide, sampler, keep), wide, padding)

        def finish(chains: Chains) -> MixedFitT:
            loads = units.loads(int(data.observed.sum()))
            plain = unshrunk(problem, chains, loads) if units.learned else None
            return self._result(data, chains, units, plain)

        return Plan(job, finish)

    def _result(
        self, data: Curves, chains: Chains, units: Units, plain: Unshrunk | None
    ) -> MixedFitT:
        raise NotImplementedError

    def _prepared(self, data: Curves) -> tuple[Problem, Units]:
        check_type("data", data, Curves)
        return standardise.prepare(self, data, self.layout(data.covariates))

    def _kernel(self, problem: Problem, sampler: str, keep_random: bool) -> Kernel:
        if sampler != "gibbs":
            from fmodels.models.mixed.numpyro_model import Density

            density = Density(self.shrinkage, self.robust, keep_random)
            return Nuts(density) if sampler == "nuts" else Svi(density, correlated=("b",))
        shuffle = SHRINKAGE[self.shrinkage].spike and _collinear(problem)
        effects, strata = EffectsUpdate(self.shrinkage, shuffle), problem.strata
        if strata is None:
            return WeightedGibbs(effects, self.robust, keep_random)
        conjugate = not strata.load.any() and bool((strata.first == strata.second).all())
        if not _tileable(problem):
            return Gibbs(effects, conjugate, keep_random)
        alone = replace(effects, pooling=False)
        return ColumnwiseGibbs(alone, conjugate, keep_random, len(problem.prior.level))


@storable
@dataclass(frozen=True, eq=False)
class FMM(_Mixed[MixedFit]):
    """A functional mixed model: y_i(t) = x_i' b(t) + z_i' u(t) + e_i(t), with independent e_i.

    Args:
        formula: One-sided, such as "~ case + sex + (1 | id)".
        basis: The basis in which a curve's coefficients count as independent.
        prior: On the coefficients of b: "spike_slab", "ridge", "lasso", "horseshoe" or
            "normal_gamma".
        errors: "gaussian", or "laplace" for a fit that resists outlying curves and regions.
        variance_by: A column whose groups have their own residual variances.
        covariance: A known covariance P between a factor's levels, as {"factor": DataFrame}.
        keep_random: Whether to keep draws of u. By default they are kept when they are few.
        correlation: Along the curve: "learned" from the residuals, or "independent" coefficients
            as in the papers.

    >>> from fmodels.simulate import anova_curves
    >>> curves, truth = anova_curves(n=20)
    >>> fit = FMM("~ group").fit(curves, progress=False)
    >>> fit.terms
    ['Intercept', 'group[b]']
    """

    formula: str
    basis: Basis = field(default_factory=Wavelet)
    prior: str = "spike_slab"
    errors: str = "gaussian"
    variance_by: str | None = None
    _: KW_ONLY
    covariance: Covariances | None = field(default=None, repr=False)
    keep_random: bool | None = field(default=None, repr=False)
    correlation: str = "learned"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("errors", self.errors, ("gaussian", "laplace"))

    @property
    def robust(self) -> bool:
        return self.errors == "laplace"

    def layout(self, table: pd.DataFrame) -> Layout:
        return independent_layout(table, self.variance_by)

    def _result(
        self, data: Curves, chains: Chains, units: Units, plain: Unshrunk | None
    ) -> MixedFit:
        return MixedFit(self, data, chains, units, plain)


@storable
@dataclass(frozen=True, eq=False)
class FCAR(_Mixed[SpatialFit]):
    """A functional mixed model whose residual curves are correlated between neighbouring areas.

    Coefficient k of the residuals is Normal(0, s_k (D - rho_k W)^-1), where W is the graph's
    adjacency and D holds its row sums. Other arguments are as for `FMM`.

    Args:
        formula: One-sided, such as "~ region".
        graph: The areas and their neighbours.
        area: The column that holds each curve's graph id. By default, the row labels.
        subject: A column whose groups each have their own copy of the map, and their own s.
        separable: Whether all coefficients share one rho.
        rho_prior: (a, b) of rho's Beta prior.

    >>> from fmodels.datasets import us_income
    >>> curves, graph = us_income()
    >>> fit = FCAR("~ 0 + region", graph, area="id").fit(curves, progress=False)
    >>> bool(fit.rho.average().mean > 0.5)
    True
    """

    formula: str
    graph: Graph
    area: str | None = None
    subject: str | None = None
    separable: bool = False
    basis: Basis = field(default_factory=Wavelet)
    prior: str = "spike_slab"
    _: KW_ONLY
    variance_by: str | None = None
    rho_prior: tuple[float, float] = field(default=(1.0, 1.0), repr=False)
    covariance: Covariances | None = field(default=None, repr=False)
    keep_random: bool | None = field(default=None, repr=False)
    correlation: str = "learned"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_type("graph", self.graph, Graph)
        check_choice("separable", self.separable, (True, False))
        if not self.graph.n_edges:
            raise InputError("The graph has no edges, so rho means nothing. Use FMM.")
        shapes = np.asarray(self.rho_prior)
        if (
            shapes.shape != (2,)
            or shapes.dtype.kind not in "iuf"
            or not (0 < shapes.min() <= shapes.max() < np.inf)
        ):
            raise InputError(f"rho_prior must be two positive numbers, not {self.rho_prior!r}.")

    def layout(self, table: pd.DataFrame) -> Layout:
        return spatial_layout(table, self.graph, self.area, self.subject, self.variance_by)

    def _result(
        self, data: Curves, chains: Chains, units: Units, plain: Unshrunk | None
    ) -> SpatialFit:
        return SpatialFit(self, data, chains, units, plain)


def _tileable(problem: Problem) -> bool:
    """Many coefficients, which share no gaps and no rho, and outnumber every other axis."""
    columns, rho = len(problem.prior.level), problem.pilot.logit_rho
    apart = problem.rows is None and (rho is None or len(rho) == columns)
    return apart and columns > max(_WIDE, len(problem.prior.sizes), len(problem.sums[0].count))


def _collinear(problem: Problem) -> bool:
    p = len(problem.prior.scale)
    if problem.rows is not None:
        gram = problem.rows.columns.T @ problem.rows.columns
    else:
        strata, stats = problem.sums
        gram = np.tensordot(strata.on_gap, stats.xx, 1)
    inflation = np.diag(np.linalg.inv(gram[:p, :p])) * np.diag(gram)[:p]
    return bool(inflation.max() > 1 / (1 - _COLLINEAR**2))
