"""Read the files, fit, and print and save the results."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import indent
from typing import Any

import pandas as pd

import fmodels as fm
from fmodels.cli.arguments import FILE, GRAPH, WIDE, in_flags, parse
from fmodels.cli.outputs import claim, stem_of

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


def _given(options: argparse.Namespace, names: tuple[str, ...], start: str = "") -> dict[str, Any]:
    return {name: getattr(options, start + name) for name in names}


def _run(options: argparse.Namespace) -> None:
    model: fm.FMM | fm.FCAR
    if options.curves is None:
        curves, graph = fm.datasets.us_income()
        model, stem = fm.FCAR(options.formula or "~ 0 + region", graph, area="id"), "us_income"
    else:
        reading, stem = _given(options, (*FILE, "dayfirst")), stem_of(options.curves)
        if options.long:
            keys, at, value = options.long
            curves = fm.read_long(options.curves, keys.split(","), at, value, **reading)
        else:
            curves = fm.read_curves(options.curves, **reading, **_given(options, WIDE))
        model = fm.FMM(options.formula)
        if options.graph is not None:
            with _advising(of_graph=True):
                reading = _given(options, GRAPH, "graph_")
                graph = fm.read_graph(options.graph, symmetrize=bool(options.symmetrize), **reading)
            model = fm.FCAR(options.formula, graph, area=options.area, subject=options.subject)
    options.out.mkdir(parents=True, exist_ok=True)
    fit = model.fit(curves, seed=options.seed, progress=sys.stderr.isatty())
    saved, picture = claim(options.out, stem, options.overwrite)
    fit.save(saved)
    print(fit)
    for name in fit.terms:
        effect = fit.effect(name)
        print(f"\n{name}")
        _show("The 95% simultaneous band excludes 0", effect.regions())
        for side, event in (("Above", effect > 0), ("Below", effect < 0)):
            _show(f"{side} 0, at a Bayesian FDR of 5%", event.regions(fdr=0.05))
    fit.plot().savefig(picture, dpi=150)
    print(f"\nWrote {picture} and {saved}")
    if saved.stem != stem:
        print(f"The earlier results named {stem} were kept. Pass --overwrite to replace them.")


def _show(title: str, regions: pd.DataFrame) -> None:
    print(f"  {title}:{'' if len(regions) else ' nowhere'}")
    if len(regions):
        digits = {regions.columns[-1]: "{:.3g}".format}
        print(indent(regions.to_string(index=False, max_rows=_SHOWN, formatters=digits), "    "))
