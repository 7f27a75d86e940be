"""Read the files, fit, and print and save the results."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import indent
from typing import TYPE_CHECKING

import pandas as pd

import fmodels as fm
from fmodels.cli import models
from fmodels.cli.arguments import in_flags, parse
from fmodels.cli.outputs import Outputs, stem_of

if TYPE_CHECKING:
    from fmodels.models.analysis import Analysis

_SHOWN = 10  # flagged regions printed for each term


class _Refusal(Exception):
    """A message that is ready for the terminal."""


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parse(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a level's name may be beyond the terminal's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    import matplotlib

    matplotlib.use("Agg")
    try:
        with _advising():
            _run(options)
    except _Refusal as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


@contextmanager
def _advising(of_graph: bool = False) -> Iterator[None]:
    """Put the warnings and errors of a block in terms of flags."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"warning: {in_flags(str(message), of_graph)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (fm.InputError, OSError) as error:
            raise _Refusal(in_flags(str(error), of_graph)) from None


def _run(options: argparse.Namespace) -> None:
    graph, stem = None, "us_income" if options.curves is None else stem_of(options.curves)
    data: fm.Curves | fm.Observations
    if options.curves is None:
        data, graph = fm.datasets.us_income()
        print("Income per head in 48 US states, 1929 to 2009. Neighbouring states may be alike.\n")
    else:
        data = models.read_data(options)
    if options.graph is not None:
        with _advising(of_graph=True):
            graph = models.read_graph(options)
    options.out.mkdir(parents=True, exist_ok=True)
    outputs = Outputs(
        options.out, stem, options.overwrite, ".predictions.csv" if options.apply else ".png"
    )
    try:
        if options.model == "classifier":
            from fmodels.cli import classify

            assert isinstance(data, fm.Curves)
            (classify.apply if options.apply else classify.train)(options, data, outputs)
        else:
            model = models.model_of(options, graph)
            _answer(
                model.fit(data, seed=options.seed, progress=sys.stderr.isatty()), options, outputs
            )
    finally:
        outputs.release()
    print(f"\nWrote {', '.join(path.name for path in outputs.written)} in {options.out}")
    if outputs.stem != stem:
        print(f"The earlier results named {stem} were kept. Pass --overwrite to replace them.")


def _answer(fit: "Analysis", options: argparse.Namespace, outputs: Outputs) -> None:
    from fmodels.report import Results, write_csv, write_page

    fit.save(outputs.path(".nc"))
    fit.plot().savefig(outputs.path(".png"), dpi=150)
    if options.curves is not None or not options.report:  # the example keeps to a few lines
        _describe(fit)
    if options.report:
        results = Results(fit.study)
        print("\n".join(results.sentences()))
        for finding in results.checks.findings:
            print(f"Check: {in_flags(finding)}")
        write_page(results, outputs.path(".html"))
        for name, table in results.tables().items():
            write_csv(table, outputs.path(f".{name}.csv"))


def _describe(fit: "Analysis") -> None:
    print(fit)
    for name in fit.terms:
        effect = fit.effect(name)
        print(f"\n{name}")
        _show("The 95% simultaneous band excludes 0", effect.regions())
        for side, event in (("Above", effect > 0), ("Below", effect < 0)):
            _show(f"{side} 0, at a Bayesian FDR of 5%", event.regions(fdr=0.05))
    print()


def _show(title: str, regions: pd.DataFrame) -> None:
    print(f"  {title}:{'' if len(regions) else ' nowhere'}")
    if len(regions):
        digits = {regions.columns[-1]: "{:.3g}".format}
        print(indent(regions.to_string(index=False, max_rows=_SHOWN, formatters=digits), "    "))
