"""Run jobs to the end: in chunks, with progress, a memory check and checkpoints."""

from collections.abc import Callable
from functools import lru_cache, partial
from numbers import Real
from os import PathLike
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from fmodels.data.errors import InputError, check_count
from fmodels.sampling.cache import kept
from fmodels.sampling.chains import Chains, Job, Kernel, Settings
from fmodels.sampling.checkpoint import Checkpoint, Run
from fmodels.sampling.loop import Crew, Stretch, TreeT, begin, form_crews
from fmodels.sampling.runtime import (
    TRACING,
    in_threads,
    key_data,
    n_bytes,
    precision,
    signature,
    wrap_key,
)

MAX_MEMORY = 4.0  # gigabytes of draws
_CHUNK_BYTES = 8_000_000
_CHUNK_DRAWS = 50
_WARMUP_CHUNK = 100


class Shapes(NamedTuple):
    """The shapes and dtypes of one chain's state, one kept draw, and the averages."""

    state: object
    draw: dict
    averages: dict


def shapes_of(job: Job, dtype: str) -> Shapes:
    """Trace a job without compiling it. The shapes are those without its padding."""

    def cut(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        last = (dict(job.padding).get(length, length) for length in leaf.shape[-1:])
        return jax.ShapeDtypeStruct((*leaf.shape[:-1], *last), leaf.dtype)

    return jax.tree.map(cut, _shapes(job.kernel, signature(job.data), dtype))


def check_memory(size: float, max_memory: float, remedy: str) -> None:
    """Refuse a result of `size` bytes if it would pass `max_memory` gigabytes."""
    if not isinstance(max_memory, Real) or not max_memory > 0:
        raise InputError(f"max_memory must be a positive number of gigabytes, not {max_memory!r}.")
    if size > max_memory * 1e9:
        raise InputError(
            f"The draws would need {size / 1e9:.3g} GB, over the limit of {max_memory:g} GB. "
            f"{remedy}, or raise max_memory=."
        )


def check_draws_fit(job: Job, settings: Settings, max_memory: float) -> None:
    size = n_bytes(shapes_of(job, settings.dtype).draw) * settings.chains * settings.draws
    check_memory(size, max_memory, "Lower draws= (a higher thin= keeps the run as long)")


def sample(
    jobs: list[Job],
    seeds: list[int],
    settings: Settings,
    *,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    max_memory: float = MAX_MEMORY,
    previous: Chains | None = None,
) -> list[Chains]:
    """Sample jobs that share a kernel and their shapes. Several run together under `vmap`.

    Args:
        checkpoint: A folder in which to keep the run as it goes, and from which to resume it.
        previous: A shorter run of the one job, to go on from.
    """
    for seed in seeds:
        check_count("seed", seed, least=0)
    check_draws_fit(jobs[0], settings, max_memory)
    shapes = shapes_of(jobs[0], settings.dtype)
    padded = _shapes(jobs[0].kernel, signature(jobs[0].data), settings.dtype)
    keys = [key_data(seed, chain) for seed in seeds for chain in range(settings.chains)]
    data = [job.data for job in jobs for _ in range(settings.chains)]
    run = _empty_run(shapes, len(keys), settings.draws)
    if previous is not None:
        _carry_over(previous, run, shapes)
    store = None if checkpoint is None else Checkpoint(checkpoint, (jobs, seeds, settings))
    if store is not None:
        store.restore(run)
    with precision(settings.dtype):
        crews = form_crews(jobs[0].kernel, keys, data, batched=len(jobs) > 1)

    def each(action: Callable[[Crew], object], crews: list[Crew] = crews) -> list[object]:
        return in_threads(precision(settings.dtype)(action), crews)

    def state() -> list[np.ndarray]:
        parts = [_resized(crew.to_host(crew.state), shapes.state) for crew in crews]
        parts = list(map(jax.tree.leaves, parts))
        return [np.concatenate(leaves) for leaves in zip(*parts, strict=True)]

    size = int(np.clip(_CHUNK_BYTES // max(n_bytes(padded.draw), 1), 1, _CHUNK_DRAWS))
    builds: list[Callable[[], Callable]] = [partial(crews[0].advancer, size, padded.state)]
    builds += [] if run.state else [crews[0].beginner]
    advancer, *_ = in_threads(precision(settings.dtype)(lambda build: build()), builds)
    total = settings.warmup + settings.draws * settings.thin
    with tqdm(total=total, initial=run.sweeps, unit=" sweeps", disable=not progress) as bar:
        if run.state:
            saved = jax.tree.unflatten(jax.tree.structure(shapes.state), run.state)
            each(lambda crew: crew.restore(_resized(saved, padded.state)))
        else:
            each(Crew.begin)
        while run.sweeps < total:
            bar.set_description("warm-up" if run.sweeps < settings.warmup else "sampling", False)
            stretch = _next_stretch(run.sweeps, settings, size)
            each(partial(_advance, run, shapes, advancer, stretch))
            run.sweeps += int(stretch.draws * stretch.thin)
            bar.update(run.sweeps - bar.n)
            if store is not None and (store.is_due() or run.sweeps == total):
                run.state = state()
                store.save(run, max(run.sweeps - settings.warmup, 0) // settings.thin)
    run.state = state()
    return [_chains(run, index, seed, settings) for index, seed in enumerate(seeds)]


@lru_cache(maxsize=256)
def _shapes(kernel: Kernel, signature: tuple, dtype: str) -> Shapes:
    def trace(key: jax.Array, data: object) -> Shapes:
        state = begin(kernel, key, data)
        return Shapes(state, *kernel.record(wrap_key(key), state, data))

    def find() -> Shapes:
        structure, *leaves = signature
        narrow = jax.dtypes.canonicalize_dtype
        data = [jax.ShapeDtypeStruct(shape, narrow(kind)) for shape, kind in leaves]
        with TRACING:
            return jax.eval_shape(trace, key_data(0), jax.tree.unflatten(structure, data))

    with precision(dtype):
        return kept((kernel, signature), find)


def _empty_run(shapes: Shapes, chains: int, draws: int) -> Run:
    stores = {k: np.empty((chains, draws, *v.shape), v.dtype) for k, v in shapes.draw.items()}
    return Run(0, [], stores, {k: np.zeros((chains, *v.shape)) for k, v in shapes.averages.items()})


def _carry_over(previous: Chains, run: Run, shapes: Shapes) -> None:
    expected = [leaf.shape for leaf in jax.tree.leaves(shapes.state)]
    if expected != [leaf.shape[1:] for leaf in previous.state]:
        raise InputError("This fit came from another version of the sampler. Fit it again.")
    done = previous.settings
    run.sweeps, run.state = done.warmup + done.draws * done.thin, previous.state
    for name, draws in previous.draws.items():
        run.draws[name][:, : done.draws] = draws
    for name, average in previous.averages.items():
        run.sums[name] += average * done.draws


def _next_stretch(sweeps: int, settings: Settings, size: int) -> Stretch:
    if sweeps < settings.warmup:
        draws, thin = 1, min(_WARMUP_CHUNK, settings.warmup - sweeps)
    else:
        left = settings.draws - (sweeps - settings.warmup) // settings.thin
        draws, thin = min(size, left), settings.thin
    return Stretch(*np.array([sweeps, draws, thin, settings.warmup], dtype=np.int32))


def _resized(arrays: TreeT, shapes: object) -> TreeT:
    """Cut each array's last axis to that of its shape, or pad it with copies."""

    def resize(array: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
        if not like.shape or like.shape[-1] <= array.shape[-1]:
            return array[..., : like.shape[-1]] if like.shape else array
        return array.take(range(like.shape[-1]), axis=-1, mode="wrap")

    return jax.tree.map(resize, arrays, shapes)


def _advance(run: Run, shapes: Shapes, advancer: Callable, stretch: Stretch, crew: Crew) -> None:
    draws, sums = _resized(crew.advance(advancer, stretch), (shapes.draw, shapes.averages))
    if stretch.start >= stretch.warmup:
        first = (stretch.start - stretch.warmup) // stretch.thin
        for name, values in draws.items():
            run.draws[name][crew.members, first : first + stretch.draws] = values[
                :, : stretch.draws
            ]
        for name, values in sums.items():
            run.sums[name][crew.members] += values


def _chains(run: Run, index: int, seed: int, settings: Settings) -> Chains:
    mine = slice(index * settings.chains, (index + 1) * settings.chains)
    draws = {name: values[mine] for name, values in run.draws.items()}
    averages = {name: sums[mine].mean(axis=0) / settings.draws for name, sums in run.sums.items()}
    return Chains(draws, averages, [leaf[mine] for leaf in run.state], settings, int(seed))
