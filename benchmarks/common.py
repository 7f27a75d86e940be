"""What the benchmarks share: the report's rows, timing, and fresh processes.

A benchmark is a function that yields `Row`s, listed in its module's `BENCHMARKS`. Each runs in a
fresh process, so its first fit is a true cold start and its peak memory is its own.
"""

import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple


class Row(NamedTuple):
    """One line of the report. `met` is None where there is no target."""

    name: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None
    cold: float | None = None  # seconds, compilation included


class Skip(Exception):
    """A benchmark cannot run here, for the reason given."""


def real_data(name: str) -> Path:
    """A real data set's folder, under $FMODELS_DATA or else beside the checkout."""
    root = os.environ.get("FMODELS_DATA", Path(__file__).parents[2] / "shared" / "data")
    if not (folder := Path(root) / name).is_dir():
        raise Skip(f"the {name} data are missing: set FMODELS_DATA to the folder that holds them")
    return folder


def timed(function: Callable):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def cold_and_warm(function: Callable, repeats: int = 3) -> tuple[float, float]:
    """The seconds of the first call, and the median of the next few."""
    return timed(function)[0], median(timed(function)[0] for _ in range(repeats))


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def sweep_time(job, sweeps: int, dtype: str = "float64") -> float:
    """The seconds that one compiled sweep of a lone chain takes."""
    from fmodels.sampling import Settings, sample

    settings = Settings(warmup=sweeps - 1, draws=1, chains=1, dtype=dtype)
    return cold_and_warm(lambda: sample([job], [0], settings))[1] / sweeps
