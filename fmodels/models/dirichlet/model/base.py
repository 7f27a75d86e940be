"""The options that the four models share, and their checks."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import ClassVar, TypeVar

import numpy as np

from fmodels.data.errors import InputError, check_choice, check_count, warn
from fmodels.models.base import Data, Plan, SampledModel, Task
from fmodels.models.dirichlet.fit.groups import GroupFit
from fmodels.models.dirichlet.fit.hdp import HDPAnovaFit
from fmodels.models.dirichlet.kernels.correlations import KERNELS, Ladder
from fmodels.models.dirichlet.kernels.weights import Concentration
from fmodels.models.dirichlet.prepare import jobs
from fmodels.models.dirichlet.prepare.jobs import Process
from fmodels.models.dirichlet.prepare.layout import Layout, lay_out_curves
from fmodels.models.dirichlet.prepare.options import NumberOrPair
from fmodels.models.dirichlet.prepare.ranges import build_ladder
from fmodels.models.dirichlet.prepare.scale_prior import Belief
from fmodels.models.dirichlet.prepare.whitening import Whitening
from fmodels.sampling import Job, sample
from fmodels.sampling.diagnostics import complaint
from fmodels.sampling.runtime import workers

Result = TypeVar("Result", bound=GroupFit)
Shared = TypeVar("Shared", bound=HDPAnovaFit)
MAX_TRUNCATION = 256
MAX_GROWN = 120


@dataclass(frozen=True)
class Anova(SampledModel[Result]):
    group: str | tuple[str, ...]
    kernel: str = "auto"
    _: KW_ONLY
    range: NumberOrPair | None = None
    scale_prior: tuple[float, float] | None = None
    noise_prior: tuple[float, float] | None = None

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
        for name in ("scale_prior", "noise_prior"):
            if (value := getattr(self, name)) is not None:
                if not _is_positive(value, (2,)):
                    raise InputError(
                        f"{name} must be two positive numbers, the median and the sd of the "
                        f"logarithm, not {value!r}."
                    )
                vars(self)[name] = tuple(map(float, value))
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
        layout = self._lay_out(data)
        priors = self.scale_prior, self.noise_prior
        scale, noise = (prior and (prior[0] / layout.unit, prior[1]) for prior in priors)
        return replace(layout, belief=Belief(scale, noise))

    def kernel_for(self, layout: Layout) -> str:
        if self.kernel != "auto":
            return self.kernel
        return jobs.best_kernel(layout, self.range, getattr(self, "residual", "white") != "white")

    def plan(self, data: Data, sampler: str) -> Plan:
        layout = self.layout(data)
        for note in layout.groups.notes:
            warn(note)
        return self._plan(data, layout)

    def numpyro_model(self, data: Data) -> Callable[[], None]:
        """The model as a NumPyro function of no arguments, with any labels summed out.

        Its site `curves` holds the groups' mean curves in the data's units. Run it in float64.
        A learned covariance is no part of it: its residual is then that of `residual="gp"`.
        Nor are the nested model's `blur` and `max_readings`.
        """
        from fmodels.models.dirichlet import numpyro_model

        layout = self.layout(data)
        model = replace(self, kernel=self.kernel_for(layout))
        return partial(getattr(numpyro_model, self.short_name), model, layout)

    def _lay_out(self, data: Data) -> Layout:
        return lay_out_curves(data, self.columns)

    def _plan(self, data: Data, layout: Layout) -> Plan:
        layout, whitening = self._whitened(layout)
        kernel = self.kernel_for(layout)
        parts = layout.origin, layout.unit, kernel, whitening
        job = self._job(layout, build_ladder(kernel, layout.points, self.range))
        return Plan(job, lambda chains: self.result(self, data, chains, *parts))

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
        if not _is_positive(value, (), (2,)):
            raise InputError(f"{name} must be a positive number, or {pair}, not {value!r}.")
        vars(self)[name] = tuple(map(float, value)) if np.ndim(value) else float(value)


class Truncated(Anova[Shared]):
    """A mixture whose needs show only in its run: it may take more atoms, or more sweeps."""

    truncation: int

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[Shared]:
        fits = super().solve(tasks, seeds, progress)
        for k, (fit, task) in enumerate(zip(fits, tasks, strict=True)):
            with suppress(InputError):  # too large for memory, so the fit's warning stands
                # A truncation below the default is a limit that the user means.
                if type(self).truncation <= self.truncation <= MAX_GROWN // 2 and fit.crowded:
                    fits[k] = self._with_more_atoms(fit, task, progress)
                elif self._is_default(task) and complaint(fit.diagnostics):
                    fits[k] = _twice_as_long(fit, task, progress)
        return fits

    def _with_more_atoms(self, fit: Shared, task: Task, progress: bool) -> Shared:
        larger, (_, settings, folder, limit) = copy(self), task.payload
        vars(larger)["truncation"] = 2 * self.truncation
        folder = folder and Path(folder) / f"truncation-{larger.truncation}"
        again = larger.prepare(fit.data, checkpoint=folder, max_memory=limit, **asdict(settings))
        return larger.solve([again], [fit.chains.seed], progress)[0]

    def _is_default(self, task: Task) -> bool:
        _, run, checkpoint, _ = task.payload
        usual = replace(self.defaults[run.sampler], dtype=run.dtype)
        return checkpoint is None and run in (usual, usual.spread_over(workers()))


def _twice_as_long(fit: Shared, task: Task, progress: bool) -> Shared:
    """Go on for as many draws again, and keep every second one."""
    plan, run, _, limit = task.payload
    longer, done = replace(run, draws=2 * run.draws), fit.chains
    chains = sample(
        [plan.job], [done.seed], longer, progress=progress, max_memory=limit, previous=done
    )[0]
    draws = {name: values[:, 1::2].copy() for name, values in chains.draws.items()}
    return plan.finish(replace(chains, draws=draws, settings=replace(run, thin=2 * run.thin)))


def _is_positive(value: object, *shapes: tuple[int, ...]) -> bool:
    numbers = np.asarray(value, dtype=object)
    real = all(np.asarray(x).dtype.kind in "iuf" and np.ndim(x) == 0 for x in numbers.flat)
    return numbers.shape in shapes and real and all(0 < x < np.inf for x in numbers.flat)


def check_clusters(start: int | None, truncation: int = MAX_TRUNCATION) -> None:
    check_count("truncation", truncation, least=2)
    if truncation > MAX_TRUNCATION:
        raise InputError(f"truncation can be at most {MAX_TRUNCATION}, not {truncation}.")
    if start is not None:
        check_count("start", start)
