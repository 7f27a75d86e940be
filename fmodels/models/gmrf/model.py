"""Generalised functional ANOVA (Yue, Bolin, Rue and Wang 2019)."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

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
from fmodels.models.gmrf.kernels.families import FAMILIES
from fmodels.models.gmrf.kernels.integration import MAX_GRID, RULES, integrate
from fmodels.models.gmrf.prepare import assembly
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.priors import Besag, Matern, Prior, RandomWalk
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

    Args:
        formula: The x_j, and any `(1 | subject)`. Each term is a batch of functions with its own
            hyperparameters. `S(a)` codes a factor to sum to zero, and `T(a, ref)` picks a baseline.
        prior: Of the functions: `RandomWalk`, `Besag` or `Matern`.
        family: "gaussian", "bernoulli", "binomial", "beta", "poisson", "negative_binomial" or
            "gamma". The link is the identity, the logit or the log.
        trials: The column of a binomial's numbers of trials.
        exposure: The column that multiplies the mean of a count.
        errors: "learned" reads their covariance along the curve from replicate curves or subjects,
            and is "white" without any. The paper's are "white", or "ar1" for Gaussian curves.
        constant: A formula for the z, whose effects are the same everywhere. A `(1 | group)` here
            is a number for each group.
        smooth: The column w, or a dict from such columns to the factor that h varies by, or None.

    >>> from fmodels.simulate import anova_curves
    >>> curves, truth = anova_curves(n=20)
    >>> fit = GMRFAnova("~ S(group)").fit(curves)
    >>> bool(abs(fit.effect("S(group)[a]").mean - truth["S(group)[a]"]).max() < 0.25)
    True
    """

    formula: str
    prior: Prior = RandomWalk()  # noqa: RUF009 (it is immutable)
    family: str = "gaussian"
    trials: str | None = None
    exposure: str | None = None
    errors: str = "learned"
    constant: str | None = None
    smooth: str | dict[str, str | None] | None = None

    def __post_init__(self) -> None:
        parse(self.formula)
        if self.constant is not None:
            parse(self.constant)
        check_type("prior", self.prior, RandomWalk, Besag, Matern)
        check_choice("family", self.family, FAMILIES)
        check_choice("errors", self.errors, ("learned", "white", "ar1"))
        if self.smooth is not None:
            check_type("smooth", self.smooth, str, dict)
        if (self.family == "binomial") != (self.trials is not None):
            raise InputError("family='binomial' and trials=, the column of trials, go together.")
        if self.exposure is not None and self.family not in ("poisson", "negative_binomial"):
            raise InputError("exposure= is for the families 'poisson' and 'negative_binomial'.")
        if self.errors == "ar1" and (self.family != "gaussian" or isinstance(self.prior, Besag)):
            raise InputError("errors='ar1' is for the Gaussian family, on a line.")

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
        points = problem.n_latent + setup.readings.region.domain.size
        draws = draws or int(np.clip(6e7 // points, 500, 2000))
        check_memory(draws * points * np.dtype(dtype).itemsize, max_memory, "Lower draws=")
        work = 32 * problem.solver.n_slots if hasattr(problem, "solver") else 0
        if work > max_memory * 1e9:
            raise InputError(
                f"The factorisation would need {work / 1e9:.3g} GB, over the limit of "
                f"{max_memory:g} GB. Lower the prior's knots= or nodes=, or raise max_memory=."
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
