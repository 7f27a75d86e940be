"""Run the compiled kernel for the host-side steps that explore the hyperparameters.

Those steps are generators: they yield a `Request` and are sent its `Evaluation`s. So one kernel
serves the search and the integration, and the requests of many data sets run together under `vmap`.
"""

from collections.abc import Generator
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from fmodels.models.gmrf.kernels.laplace import GRADIENT, Evaluation, SparseProblem
from fmodels.models.gmrf.kernels.spectral import SpectralProblem
from fmodels.sampling.checkpoint import Checkpoint
from fmodels.sampling.compiler import ROUGH, compiled
from fmodels.sampling.runtime import ONE_BATCH, stack

Problem = SparseProblem | SpectralProblem

_CHUNK = 16  # points for each call of the kernel
_SMALL = 2e6  # flops for one point


class Request(NamedTuple):
    """Evaluate at each row of `thetas`, searching for the latent mode from `start` or its rows."""

    thetas: np.ndarray
    start: np.ndarray
    depth: int = GRADIENT


Result = TypeVar("Result")
Steps = Generator[Request, Evaluation, Result]


def survey(
    problem: Problem, thetas: Array, starts: Array, count: Array, depth: Array
) -> Evaluation:
    """Evaluate the first `count` points. The count is data, so every request shares this code."""

    evaluate = jax.jit(lambda theta, start: problem.evaluate(theta, start, depth))  # traced once

    def fill(index: Array, results: Evaluation) -> Evaluation:
        result = evaluate(thetas[index], starts[index])
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, result)

    shapes = jax.eval_shape(evaluate, thetas[0], starts[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(thetas), *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, count, fill, blank)


_survey_one = compiled(survey)
_survey_small = compiled(survey, ROUGH)
_survey_many = compiled(jax.vmap(survey, (0, 0, 0, None, None)))


def run(
    problems: list[Problem],
    routines: list[Steps[Result]],
    progress: bool,
    store: Checkpoint | None = None,
) -> list[Result]:
    """Drive a routine for each problem to its end. The problems must share their shapes."""
    placed = jax.device_put(problems[0] if len(problems) == 1 else stack(problems))
    requests = [next(routine) for routine in routines]
    finished: dict[int, Result] = {}
    quiet = not progress
    with tqdm(desc="Laplace", unit=" points", delay=3, leave=False, disable=quiet) as bar:
        while len(finished) < len(routines):
            # Those that ask for another depth wait their turn, so a batch changes no result.
            depth = min(r.depth for index, r in enumerate(requests) if index not in finished)
            asked = [r if r.depth == depth else r._replace(thetas=r.thetas[:1]) for r in requests]
            for index, answer in enumerate(_answer(placed, asked, depth, bar, store)):
                if index in finished or requests[index].depth != depth:
                    continue
                try:
                    requests[index] = routines[index].send(answer)
                except StopIteration as stop:
                    finished[index] = stop.value
                    requests[index] = asked[index]._replace(thetas=asked[index].thetas[:1])
    return [finished[index] for index in range(len(routines))]


def _answer(
    placed: Problem, requests: list[Request], depth: int, bar: tqdm, store: Checkpoint | None
) -> list[Evaluation]:
    longest = max(len(request.thetas) for request in requests)
    parts = []
    for first in range(0, longest, _CHUNK):
        rows, count = np.arange(first, first + _CHUNK), min(_CHUNK, longest - first)
        thetas = np.stack([request.thetas.take(rows, axis=0, mode="clip") for request in requests])
        starts = np.stack([np.atleast_2d(r.start).take(rows, 0, mode="clip") for r in requests])
        work, question = partial(_evaluate, placed), (thetas, starts, count, depth)
        parts.append(work(*question) if store is None else store.recall(work, *question))
        bar.update(count)
    joined = [np.concatenate(leaves, axis=1) for leaves in zip(*parts, strict=True)]
    return [
        Evaluation(*(leaf[index, : len(request.thetas)] for leaf in joined))
        for index, request in enumerate(requests)
    ]


def _evaluate(
    placed: Problem, thetas: np.ndarray, starts: np.ndarray, count: int, depth: int
) -> list[np.ndarray]:
    """The leaves of an `Evaluation`, each with the data sets and the points as its first axes."""
    if len(thetas) > 1:
        with ONE_BATCH:
            result = jax.block_until_ready(_survey_many(placed, thetas, starts, count, depth))
        return [np.asarray(leaf)[:, :count] for leaf in result]
    kernel = _survey_small if placed.flops < _SMALL else _survey_one
    result = kernel(placed, thetas[0], starts[0], count, depth)
    return [np.asarray(leaf)[None, :count] for leaf in result]
