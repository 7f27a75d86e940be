"""Run the benchmarks: `python -m benchmarks [MODULE[.FUNCTION] ...]`."""

import argparse
import multiprocessing
import os
import pkgutil
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from benchmarks.common import Row, Skip, peak_gigabytes

HEADER = ("Benchmark", "Ours", "Peer", "Ratio", "Target", "Met", "Cold", "Peak memory")


def print_line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def run(module: str, name: str) -> None:
    """Print one benchmark's rows as Markdown, each with the process's peak memory so far."""
    row: Row
    home = tempfile.TemporaryDirectory()  # no compiled program survives from an earlier run
    os.environ["XDG_CACHE_HOME"] = home.name
    try:
        for row in getattr(import_module(f"benchmarks.{module}"), name)():
            met = "" if row.met is None else "yes" if row.met else "**no**"
            cold = "" if row.cold is None else f"{row.cold:.1f} s"
            print_line(*row[:5], met, cold, f"{peak_gigabytes():.2f} GB" if cold else "")
    except Skip as reason:
        print_line(f"{module}.{name}", f"skipped: {reason}", *[""] * 6)
    finally:
        home.cleanup()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="modules or functions to run; all by default")
    parser.add_argument("--list", action="store_true", help="name the benchmarks and stop")
    options = parser.parse_args()
    modules = [found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)])]
    wanted = {name.partition(".")[0] for name in options.names}
    chosen = [
        (module, function.__name__)
        for module in modules
        if module != "__main__" and (module in wanted or not wanted)
        for function in getattr(import_module(f"benchmarks.{module}"), "BENCHMARKS", [])
        if not wanted or {module, f"{module}.{function.__name__}"} & set(options.names)
    ]
    if not chosen:
        parser.error("no benchmark has that name; see --list")
    if options.list:
        print("\n".join(map(".".join, chosen)))
        return
    print_line(*HEADER)
    print_line(*["---"] * len(HEADER))
    failed = []
    for module, name in chosen:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            error = pool.submit(import_module("benchmarks.__main__").run, module, name).exception()
        if error is not None:  # one failure must not lose the rest of a long run
            traceback.print_exception(error)
            failed.append(f"{module}.{name}")
    if failed:
        parser.exit(1, f"These benchmarks failed: {', '.join(failed)}\n")


if __name__ == "__main__":
    main()
