"""Fit a functional regression from the command line: FCAR with a graph, and FMM without.

With no file, it fits regional income curves of the US states.
"""

import argparse
import sys
import warnings
from pathlib import Path
from textwrap import indent
from typing import Any

import fmodels as fm

_SHOWN = 10  # flagged regions printed for each term


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m fmodels", description=__doc__)
    add = parser.add_argument
    add("curves", nargs="?", type=Path, help="a wide table with one curve a row")
    add("--formula", help='such as "~ group + (1 | id)"')
    add("--graph", type=Path, help="an edge list or a .gal file")
    add("--area", help="the column that holds each curve's id in the graph")
    add("--out", type=Path, default=Path("fmodels-output"), help="folder (default: %(default)s)")
    add("--seed", type=int, default=0)
    add("--version", action="version", version=fm.__version__)
    return parser


def show(title: str, regions: Any) -> None:
    print(f"  {title}:{'' if len(regions) else ' nowhere'}")
    if len(regions):
        digits = {regions.columns[-1]: "{:.3g}".format}
        print(indent(regions.to_string(index=False, max_rows=_SHOWN, formatters=digits), "    "))


def run(options: argparse.Namespace) -> None:
    model: Any
    if options.curves is None:
        curves, graph = fm.datasets.us_income()
        model, stem = fm.FCAR(options.formula or "~ 0 + region", graph, area="id"), "us_income"
    else:
        curves, stem = fm.read_curves(options.curves), options.curves.name.split(".")[0] or "fit"
        model = fm.FMM(options.formula)
        if options.graph is not None:
            model = fm.FCAR(options.formula, fm.read_graph(options.graph), area=options.area)
    options.out.mkdir(parents=True, exist_ok=True)
    fit = model.fit(curves, seed=options.seed, progress=sys.stderr.isatty())
    saved, picture = (options.out / f"{stem}.{suffix}" for suffix in ("nc", "png"))
    fit.save(saved)
    print(fit)
    for name in fit.terms:
        effect = fit.effect(name)
        print(f"\n{name}")
        show("The 95% simultaneous band excludes 0", effect.regions())
        for side, event in (("Above", effect > 0), ("Below", effect < 0)):
            show(f"{side} 0, at a Bayesian FDR of 5%", event.regions(fdr=0.05))
    fit.plot().savefig(picture, dpi=150)
    print(f"\nWrote {picture} and {saved}")


def main(arguments: list[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    if options.curves is not None and options.formula is None:
        parser().error("a file of curves needs --formula")
    if (options.graph and not options.curves) or (options.area and not options.graph):
        parser().error("--area needs --graph, and --graph needs a file of curves")
    if hasattr(sys.stdout, "reconfigure"):  # a level's name may be beyond the terminal's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    import matplotlib

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)  # type: ignore[assignment]
        try:
            run(options)
        except (fm.InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
