"""Generalised functional ANOVA (Yue, Bolin, Rue and Wang 2019)."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from fmodels.data import Graph
from fmodels.data.errors import (
    InputError,
    check_choice,
    check_count,
    check_type,
    listing,
    warn,
    warn_unused,
)
from fmodels.data.formula import parse
from fmodels.data.registry import storable
from fmodels.data.types import FilePath
from fmodels.models.base import Data, Model, Task
from fmodels.models.gmrf.fit import GMRFFit, reports
from fmodels.models.gmrf.kernels import engine
from fmodels.models.gmrf.kernels.families import COUNTS, FAMILIES
from fmodels.models.gmrf.kernels.integration import MAX_GRID, RULES, integrate
from fmodels.models.gmrf.prepare import assembly
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.choices import leading
from fmodels.models.gmrf.prepare.priors import AR1, IID, Matern, Prior, RandomWalk
from fmodels.sampling.checkpoint import Checkpoint
from fmodels.sampling.driver import MAX_MEMORY, check_memory
from fmodels.sampling.runtime import dtype_name, n_bytes, precision, signature


class _Order(NamedTuple):
    data: Data
    setup: Setup
    rule: str
    draws: int
    solver: str
    dtype: str
    checkpoint: FilePath | None


@storable
@dataclass(frozen=True, eq=False, repr=False)
class GMRFAnova(Model[GMRFFit]):
    """Readings y from an exponential family, whose linked mean at the place s is

        g(E y) = sum_j x_j f_j(s) + u_subject(s) + z' gamma + h_group(w).

    With `graph=`, s is a time, and the area a adds a map and an interaction, m(a) + d(a, s).

    Args:
        formula: The x_j, and any `(1 | subject)`. Each term is a batch of functions with its own
            hyperparameters. `S(a)` codes a factor to sum to zero, and `T(a, ref)` picks a baseline.
        prior: Of the functions: `RandomWalk`, `AR1`, `IID`, `Besag`, `BYM2` or `Matern`. A dict
            gives each term its own, with "*" for those that it does not name.
        family: "gaussian", "bernoulli", "binomial", "beta", "gamma", "poisson",
            "negative_binomial", or either of the last two after "zero_inflated_". The link is the
            identity, the logit or the log.
        trials: The column of a binomial's numbers of trials.
        exposure: The column that multiplies the mean of a count.
        errors: "learned" reads their covariance along the curve from replicate curves or subjects,
            and is "white" without any. The paper's are "white", or "ar1" for Gaussian curves.
        constant: A formula for the z, whose effects are the same everywhere. A `(1 | group)` here
            is a number for each group.
        smooth: The column w, or a dict from such columns to the factor that h varies by, or None.
        graph: The areas, each of which has its own function. The map m has the prior `BYM2(graph)`,
            unless a `BYM2` or `Besag` is given here.
        area: The column of the areas' ids.
        interaction: The prior of d along time, or None for a map plus a trend. Neighbours' d are
            alike, as far as the data show.
        dispersion: A formula for the log of the family's dispersion, in the covariates and the
            location, such as "~ group + bs(t, df=4)".

    >>> from fmodels.simulate import anova_curves
    >>> curves, truth = anova_curves(n=20)
    >>> fit = GMRFAnova("~ S(group)").fit(curves)
    >>> bool(abs(fit.effect("S(group)[a]").mean - truth["S(group)[a]"]).max() < 0.25)
    True
    """

    formula: str
    prior: Prior | dict[str, Prior] = RandomWalk()  # noqa: RUF009 (it is immutable)
    family: str = "gaussian"
    trials: str | None = None
    exposure: str | None = None
    errors: str = "learned"
    constant: str | None = None
    smooth: str | dict[str, str | None] | None = None
    graph: Graph | BYM2 | Besag | None = None
    area: str | None = None
    interaction: Prior | None = AR1()  # noqa: RUF009
    dispersion: str | None = None

    def __post_init__(self) -> None:
        parse(self.formula)
        if self.constant is not None:
            parse(self.constant)
        on_map = isinstance(self.lead, Besag | BYM2)
        check_choice("family", self.family, FAMILIES)
        check_choice("errors", self.errors, ("learned", "white", "ar1"))
        if self.smooth is not None:
            check_type("smooth", self.smooth, str, dict)
        if (self.family == "binomial") != (self.trials is not None):
            raise InputError("family='binomial' and trials=, the column of trials, go together.")
        if self.exposure is not None and self.family not in COUNTS:
            raise InputError(f"exposure= is for the families {listing(COUNTS)}.")
        if self.errors == "ar1" and (self.family != "gaussian" or on_map):
            raise InputError("errors='ar1' is for the Gaussian family, on a line.")
        if self.dispersion is not None:
            parse(self.dispersion)
            if not FAMILIES[self.family].dispersion:
                raise InputError(f"The {self.family} family has no dispersion that could vary.")
            if self.errors == "ar1":
                raise InputError("dispersion= does not go with errors='ar1'. Use 'learned'.")
        if (self.graph is None) != (self.area is None):
            raise InputError("graph= and area=, the column of the areas' ids, go together.")
        if self.graph is not None:
            check_type("graph", self.graph, Graph, BYM2, Besag)
            check_type("area", self.area, str)
            if self.interaction is not None:
                check_type("interaction", self.interaction, AR1, IID, RandomWalk, Matern)
            if on_map:
                raise InputError("With graph=, prior= is along time. Give the map's in graph=.")
        elif self.interaction != AR1():
            raise InputError("interaction= is that of areas and time, so it needs graph=.")

    @property
    def lead(self) -> Prior:
        """The prior that says what the places are."""
        return leading(self.prior)

    @property
    def smooths(self) -> dict[str, str | None]:
        return {self.smooth: None} if isinstance(self.smooth, str) else self.smooth or {}

    def prepare(
        self,
        data: Data,
        *,
        integration: str = "auto",
        solver: str = "auto",
        draws: int | None = None,
        dtype: DTypeLike = "float64",
        checkpoint: FilePath | None = None,
        max_memory: float = MAX_MEMORY,
        **unknown: object,
    ) -> Task:
        """Validate the data. These are the options that `fit` takes.

        Args:
            integration: Over the hyperparameters: "grid", "ccd", "sample", or none with "mode".
            solver: "spectral", "banded" or "dense". By default the cheapest that applies.
            draws: For simultaneous bands and arithmetic: 2000, or down to 500 on a huge domain.
            dtype: Of the likelihood's terms and the draws. Factorisations are always in float64.
            checkpoint: A folder that keeps the work done. The same call resumes it after a break.
            max_memory: The most gigabytes that the draws, or the factorisation, may take.
        """
        if unknown:
            raise InputError(f"GMRFAnova.fit has no option {listing(unknown)}. It runs no chains.")
        dtype = dtype_name(dtype)
        check_choice("integration", integration, RULES)
        check_choice("solver", solver, ("auto", "spectral", "banded", "dense"))
        if draws is not None:
            check_count("draws", draws, least=2)
        setup = self.set_up(data, solver, dtype)
        if self.constant is not None and all(b.role != "constant" for b in setup.layout.blocks):
            warn_unused("constant=", "without a covariate: formula= holds the intercept")
        for note in reports.smooth_notes(self, setup):
            warn(note)
        if integration == "grid" and len(setup.hypers) > MAX_GRID:
            raise InputError(
                f"A grid over {len(setup.hypers)} hyperparameters is too large. Use 'sample'."
            )
        problem = setup.problem
        points = problem.n_latent + setup.readings.region.domain.size * len(
            setup.layout.graph or [0]
        )
        draws = draws or int(np.clip(6e7 // points, 500, 2000))
        check_memory(draws * points * np.dtype(dtype).itemsize, max_memory, "Lower draws=")
        work = 32 * problem.solver.n_slots if hasattr(problem, "solver") else 0
        if work > max_memory * 1e9:
            raise InputError(
                f"The factorisation would need {work / 1e9:.3g} GB, over the limit of "
                f"{max_memory:g} GB. Lower the priors' knots= or nodes=, or raise max_memory=."
            )
        size = work + 2000 * problem.n_latent + 3 * n_bytes(jax.tree.map(np.asarray, problem))
        order = _Order(data, setup, integration, draws, solver, dtype, checkpoint)
        return Task(signature(problem), size, order)

    def set_up(self, data: Data, solver: str = "auto", dtype: str = "float64") -> Setup:
        """The latent Gaussian model on `data`."""
        return assembly.set_up(self, data, solver, dtype)

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[GMRFFit]:
        orders: list[_Order] = [task.payload for task in tasks]
        routines = [
            integrate(o.setup.problem, o.setup.hypers, o.setup.constant, o.rule, seed)
            for o, seed in zip(orders, seeds, strict=True)
        ]
        problems, first = [order.setup.problem for order in orders], orders[0]
        store = None
        if first.checkpoint is not None:
            store = Checkpoint(first.checkpoint, (repr(self), problems, seeds, first.rule))
        with precision():
            integrals = engine.run(problems, routines, progress, store)
        fits = []
        for order, integral, seed in zip(orders, integrals, seeds, strict=True):
            fits.append(
                GMRFFit(self, order.data, integral, order.draws, seed, order.solver, order.dtype)
            )
            vars(fits[-1])["setup"] = order.setup  # fills the cache
        return fits

    def numpyro_model(self, data: Data) -> Callable[[], None]:
        """The model on `data` as a NumPyro function of no arguments, to run or extend.

        It has a deterministic site for each of a fit's terms and hyperparameters. In place of
        learned errors it has white ones.
        """
        from fmodels.models.gmrf.numpyro_model import build

        return build(self, self.set_up(data))

    def __repr__(self) -> str:
        chosen = [f for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        options = "".join(f", {f.name}={getattr(self, f.name)!r}" for f in chosen)
        return f"GMRFAnova({self.formula!r}{options})"
