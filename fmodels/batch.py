"""Fit one model to many data sets."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn, Protocol, TypeVar, cast

import jax
import numpy as np
from tqdm import tqdm

from fmodels.data import Curves, InputError, Observations
from fmodels.data.errors import check_count, check_positive, listing, warn
from fmodels.data.reuse import reusing
from fmodels.loading import load
from fmodels.models.base import Task
from fmodels.results.codec import Encoder, Outline
from fmodels.sampling.diagnostics import warn_unconverged
from fmodels.sampling.runtime import in_threads, keeping_filters

Item = TypeVar("Item")
Numbered = list[tuple[int, Item]]  # positions, each with a data set, a task or a result

# On a CPU, vmap pays only while a batch's working arrays stay in the cache.
_CPU_BATCH, _DEVICE_BATCH = 0.004, 1.0  # gigabytes
_WIDEST = 128
_PARCELS = 8  # an executor gets at least this many pieces of work, if there are enough data sets


class Result(Protocol):
    """A fit, or a trained classifier."""

    @property
    def problems(self) -> list[str]: ...

    def save(self, path: str | PathLike[str]) -> None: ...


ResultT = TypeVar("ResultT", bound=Result)


class Batchable(Protocol[ResultT]):
    """A model or a classifier, which fits in two steps."""

    @property
    def prepare(self) -> Callable[..., Task]: ...

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[ResultT]: ...


class Cluster(Protocol):
    """A Dask client."""

    def get_executor(self, *, pure: bool) -> Executor: ...


@dataclass(frozen=True)
class FailedFit:
    """Stands in `fit_many`'s list for a data set that could not be fitted. It is falsy."""

    position: int
    error: Exception

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> NoReturn:
        reason = "" if name.startswith("_") else f": data set {self.position} failed. {self.error}"
        raise AttributeError(f"A FailedFit has no {name}{reason}")


def fit_many(
    model: Batchable[ResultT],
    datasets: Iterable[Curves | Observations | tuple],
    seed: int = 0,
    executor: Executor | Cluster | None = None,
    *,
    out: str | PathLike[str] | None = None,
    progress: bool = True,
    batch_memory: float | None = None,
    **options: object,
) -> list[ResultT | FailedFit]:
    """The results of `model.fit(data, seed, **options)` for each data set, in order.

    Data sets of one shape share a compilation and run together under `vmap`. One that fails leaves
    a `FailedFit` in its place, and a warning names it.

    Args:
        datasets: For a classifier, tuples (X, y) or (X, y, covariates).
        executor: Any `concurrent.futures` executor, or a Dask client.
        out: A folder in which to save each result as it finishes. A second run loads the results
            that it finds there for the same model, data, seed and options.
        batch_memory: The gigabytes of working arrays in one batch.
    """
    check_count("seed", seed, least=0)
    if not hasattr(model, "solve") or isinstance(model, type):
        raise InputError(f"fit_many needs a model such as FMM('~ group'), not {model!r}.")
    if isinstance(datasets, Curves | Observations | dict | str) or not np.iterable(datasets):
        raise InputError("datasets must be a list of data sets.")
    if "checkpoint" in options or getattr(model, "checkpoint", None) is not None:
        raise InputError("fit_many keeps finished fits with out=, and takes no checkpoint=.")
    if batch_memory is not None:
        check_positive("batch_memory", batch_memory)
    if out is not None and Path(out).is_file():
        raise InputError(f"out= names a folder, but {out} is a file.")
    pending = list(enumerate(datasets))
    results, paths = dict[int, ResultT | FailedFit](), dict[int, Path]()
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
        for position, data in pending:
            with suppress(InputError, TypeError):  # no file yet, a damaged one, or no data set
                name = f"{position:04d}-{_digest(model, data, seed, options)}.nc"
                paths[position] = Path(out) / name
                results[position] = cast(ResultT, load(paths[position]))
    executor, unsaved = _usable(executor), []
    bar = tqdm(total=len(pending), initial=len(results), unit=" fits", disable=not progress)
    with bar, keeping_filters():
        pending = [pair for pair in pending if pair[0] not in results]
        work = (model, seed, batch_memory, options)
        done = _here(pending, *work) if executor is None else _elsewhere(executor, pending, work)
        for position, result in done:
            results[position] = result
            if position in paths and not isinstance(result, FailedFit):
                try:
                    result.save(paths[position])
                except InputError as error:  # the fit itself is sound, and the others may save
                    unsaved.append(f"The fit at position {position} is not in out=. {error}")
            bar.update()
    for message in unsaved:
        warn(message)
    ordered = [results[position] for position in range(len(results))]
    _report(ordered)
    return ordered


def _here(
    pending: Numbered,
    model: Batchable[ResultT],
    seed: int,
    batch_memory: float | None,
    options: dict[str, object],
) -> Iterator[tuple[int, ResultT | FailedFit]]:
    if batch_memory is None:
        batch_memory = _CPU_BATCH if jax.default_backend() == "cpu" else _DEVICE_BATCH
    for alike in _grouped(pending, _outline):
        tasks, failures = [], []
        with reusing():
            for position, data in alike:
                try:
                    tasks.append((position, model.prepare(data, **options)))
                except Exception as error:  # one bad data set must not lose the others
                    failures.append((position, FailedFit(position, error)))
        yield from failures
        for group in _grouped(tasks, lambda task: task.shape):
            widest = int(np.clip(batch_memory * 1e9 // max(group[0][1].size, 1), 1, _WIDEST))
            batches = _split(group, widest)
            for batch in batches:
                yield from _solve(model, batch, len(batches[0]), seed)


def _solve(
    model: Batchable[ResultT], batch: Numbered[Task], width: int, seed: int
) -> Numbered[ResultT | FailedFit]:
    """A short batch is padded to `width`, so that it needs no compilation of its own."""
    tasks = [task for _, task in batch + batch[-1:] * (width - len(batch))]
    try:
        fits = model.solve(tasks, [seed] * width, False)[: len(batch)]
        in_threads(lambda fit: fit.problems, fits)  # the diagnostics are cached
    except Exception as error:  # find the culprit
        if len(batch) == 1:
            return [(batch[0][0], FailedFit(batch[0][0], error))]
        return [pair for member in batch for pair in _solve(model, [member], 1, seed)]
    return [(position, fit) for (position, _), fit in zip(batch, fits, strict=True)]


def _parcel(pending: Numbered, *work: Any) -> Numbered:
    return list(_here(pending, *work))


def _elsewhere(executor: Executor, pending: Numbered, work: tuple) -> Iterator[tuple]:
    size = min(-(-len(pending) // _PARCELS), _WIDEST)
    parcels = [parcel for alike in _grouped(pending, _outline) for parcel in _split(alike, size)]
    futures = {executor.submit(_parcel, parcel, *work): parcel for parcel in parcels}
    try:
        for future in as_completed(futures):
            try:
                yield from future.result()
            except Exception as error:  # the worker died, or the parcel could not be sent
                yield from ((at, FailedFit(at, error)) for at, _ in futures[future])
    finally:
        for future in futures:
            future.cancel()


def _usable(executor: Executor | Cluster | None) -> Executor | None:
    if executor is not None and hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if isinstance(executor, ProcessPoolExecutor) and _forks_jax(executor):
        warn(
            "Forked workers would hang, since JAX already runs in this process, so the fits run "
            "here instead. Give the pool mp_context=multiprocessing.get_context('spawn').",
            RuntimeWarning,
        )
        return None
    return cast(Executor | None, executor)


def _forks_jax(pool: Any) -> bool:
    from jax._src.xla_bridge import backends_are_initialized  # JAX has no public way to ask

    return pool._mp_context.get_start_method() == "fork" and backends_are_initialized()


def _outline(data: object) -> Hashable:
    """A cheap stand-in for a task's shape, which spares holding every task at once."""
    values = data[0] if isinstance(data, tuple) and data else data
    return getattr(getattr(values, "values", values), "shape", None)


def _grouped(pairs: Numbered[Item], key: Callable[[Item], Hashable]) -> list[Numbered[Item]]:
    groups = defaultdict(list)
    for pair in pairs:
        groups[key(pair[1])].append(pair)
    return list(groups.values())


def _split(items: list[Item], widest: int) -> list[list[Item]]:
    """As few pieces as possible, and as equal."""
    width = -(-len(items) // -(-len(items) // widest))
    return [items[start : start + width] for start in range(0, len(items), width)]


class _Fingerprint(Encoder):
    def unknown(self, value: object, name: str) -> Outline:
        return str(value)


def _digest(model: object, data: object, seed: int, options: dict[str, object]) -> str:
    encoder = _Fingerprint()
    settings = model.get_params(deep=False) if hasattr(model, "get_params") else model
    asked = sorted((name, str(value)) for name, value in options.items())
    digest = hashlib.sha256(
        json.dumps(encoder.encode([settings, data, seed, asked], "fit.data")).encode()
    )
    for array in encoder.arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()[:12]


def _report(results: list[ResultT | FailedFit]) -> None:
    if failed := [result for result in results if isinstance(result, FailedFit)]:
        warn(
            f"The data sets at positions {listing(result.position for result in failed)} could not "
            f"be fitted, and hold a FailedFit. At {failed[0].position}: {failed[0].error}"
        )
    doubtful = [
        at for at, fit in enumerate(results) if not isinstance(fit, FailedFit) and fit.problems
    ]
    if doubtful:
        first = " ".join(results[doubtful[0]].problems)
        warn_unconverged(
            f"Check the fits at positions {listing(doubtful)}. At {doubtful[0]}: {first}"
        )
