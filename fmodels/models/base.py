"""What the models of every family have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias

from numpy.typing import DTypeLike
from typing_extensions import TypeVar

from fmodels.data import Curves, Observations
from fmodels.data.errors import InputError, check_choice, check_count, listing
from fmodels.data.types import FilePath
from fmodels.results import Fit, SampledFit
from fmodels.sampling import Chains, Job, Settings, sample
from fmodels.sampling.diagnostics import warn_unconverged
from fmodels.sampling.driver import MAX_MEMORY, check_draws_fit, shapes_of
from fmodels.sampling.runtime import dtype_name, n_bytes, signature, workers

Data: TypeAlias = Curves | Observations
FitT = TypeVar("FitT", bound=Fit, covariant=True)
CheckedT = TypeVar("CheckedT", bound=Fit)
SampledFitT = TypeVar("SampledFitT", bound=SampledFit)
DataT = TypeVar("DataT", bound=Data, default=Data)
PayloadT = TypeVar("PayloadT")


class Task(NamedTuple, Generic[PayloadT]):
    """A validated data set, ready to be solved alone or with others of the same `shape`.

    Attributes:
        shape: Equal for tasks that can share one compilation under `vmap`.
        size: Roughly the bytes of working memory that the task needs.
        payload: Whatever the model's `solve` wants.
    """

    shape: Hashable
    size: int
    payload: PayloadT


class Model(ABC, Generic[FitT, DataT]):
    """An immutable description of a model: a frozen dataclass, checked in `__post_init__`.

    Fitting has two steps, so that `fit_many` can batch the second.
    """

    def fit(self, data: DataT, seed: int = 0, progress: bool = True, **options: object) -> FitT:
        """Fit the model to `data`. The same seed gives the same result."""
        check_count("seed", seed, least=0)
        return checked(self.solve([self.prepare(data, **options)], [seed], progress)[0])

    @abstractmethod
    def prepare(self, data: DataT, **options: Any) -> Task:
        """Validate, align and transform. Every `InputError` comes from here, before compiling."""

    @abstractmethod
    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[FitT]:
        """Run the compiled kernels on tasks of one shape, and wrap the results."""


class Plan(NamedTuple, Generic[SampledFitT]):
    """A sampled model's work on one data set: a job, and how to make a fit of its chains."""

    job: Job
    finish: Callable[[Chains], SampledFitT]


class _Order(NamedTuple):
    plan: Plan
    settings: Settings
    checkpoint: FilePath | None
    max_memory: float


class SampledModel(Model[SampledFitT, DataT]):
    """A model that is fitted by Markov chains. A subclass writes `plan`."""

    defaults: ClassVar[dict[str, Settings]]  # by sampler; the first is the default

    def fit(  # type: ignore[override]
        self,
        data: DataT,
        seed: int = 0,
        progress: bool = True,
        *,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        sampler: str | None = None,
        dtype: DTypeLike = "float64",
        checkpoint: FilePath | None = None,
        max_memory: float = MAX_MEMORY,
    ) -> SampledFitT:
        """Sample the posterior. The same seed gives the same result.

        Args:
            data: The curves, or for a model of single readings the observations.
            seed: Of the random numbers.
            progress: Whether to show a bar.
            warmup: Sweeps to discard, during which the sampler tunes itself.
            draws: Draws to keep from each chain.
            thin: Sweeps for each kept draw.
            chains: Independent chains, which run side by side on the cores or devices. By default
                there are two, or four shorter ones if they can all run at once.
            sampler: One of the model's `defaults`, which also give the run's default length.
            dtype: "float32" is faster on a GPU.
            checkpoint: A folder that keeps the run. The same call resumes it after a break.
            max_memory: The most gigabytes that the draws may take.
        """
        lengths = {"warmup": warmup, "draws": draws, "thin": thin, "chains": chains}
        limits = {"checkpoint": checkpoint, "max_memory": max_memory}
        return super().fit(data, seed, progress, sampler=sampler, dtype=dtype, **lengths, **limits)

    @abstractmethod
    def plan(self, data: DataT, sampler: str) -> Plan[SampledFitT]:
        """Validate and transform the data. It must give the same job each time."""

    def default_settings(self, data: DataT, sampler: str) -> Settings:
        """The run's length when the user names none. A model may suit it to the data."""
        return self.defaults[sampler]

    def prepare(
        self,
        data: DataT,
        *,
        sampler: str | None = None,
        dtype: DTypeLike = "float64",
        checkpoint: FilePath | None = None,
        max_memory: float = MAX_MEMORY,
        **lengths: int | None,
    ) -> Task:
        if unknown := lengths.keys() - {"warmup", "draws", "thin", "chains"}:
            raise InputError(f"{type(self).__name__}.fit has no option {listing(sorted(unknown))}.")
        sampler = next(iter(self.defaults)) if sampler is None else sampler
        check_choice("sampler", sampler, self.defaults)
        plan = self.plan(data, sampler)
        given: dict[str, Any] = {
            name: value for name, value in lengths.items() if value is not None
        }
        dtype = dtype_name(dtype)
        settings = self.default_settings(data, sampler)
        if checkpoint is None and not given.keys() & {"chains", "draws"}:
            settings = settings.spread_over(workers())
        settings = replace(settings, sampler=sampler, dtype=dtype, **given)
        check_draws_fit(plan.job, settings, max_memory)
        shapes = shapes_of(plan.job, dtype)
        size = settings.chains * (n_bytes(shapes.state) + n_bytes(plan.job.data))
        shape = (plan.job.kernel, signature(plan.job.data), plan.job.padding, settings)
        return Task(shape, size, _Order(plan, settings, checkpoint, max_memory))

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[SampledFitT]:
        plans = [task.payload.plan for task in tasks]
        _, settings, checkpoint, max_memory = tasks[0].payload
        jobs = [plan.job for plan in plans]
        runs = sample(
            jobs, seeds, settings, progress=progress, checkpoint=checkpoint, max_memory=max_memory
        )
        return [plan.finish(run) for plan, run in zip(plans, runs, strict=True)]

    def extend(self, fit: SampledFitT, draws: int, **options: Any) -> SampledFitT:
        """Go on from a fit's last state. `fit.extend` calls this."""
        check_count("draws", draws)
        done = fit.chains
        plan = self.plan(fit.data, done.settings.sampler)
        settings = replace(done.settings, draws=done.settings.draws + draws)
        return checked(
            plan.finish(sample([plan.job], [done.seed], settings, previous=done, **options)[0])
        )


def checked(fit: CheckedT) -> CheckedT:
    """Warn, once, if a fit has problems."""
    if problems := fit.problems:
        warn_unconverged(" ".join(problems))
    return fit
