"""The flags, and the library's advice put in terms of them."""

import argparse
import re
from pathlib import Path
from typing import Any

import fmodels as fm

_ABOUT = """Fit a model to curves, print which terms matter and where, and write the fit, a report
and tables. With no file, it asks whether the regions of the US differ in income."""
_YES_OR_NO = argparse.BooleanOptionalAction

FILE = ("encoding", "sep", "decimal", "sheet", "skip", "max_bytes")
WIDE = ("curves_in", "header", "prefix")
GRAPH = (*FILE, "format", "header", "weights")
GMRF = ("family", "trials", "exposure", "constant", "dispersion")
PRIORS = {"walk": "RandomWalk", "ar1": "AR1", "iid": "IID", "besag": "Besag", "bym2": "BYM2"}
GROUPED = {"gp": "GPAnova", "sdp": "SDPAnova", "hdp": "HDPAnova", "nested": "NestedHDPAnova"}
# The flags that each model needs, and the others that it takes.
_MODELS = {
    "fmm": (["formula"], []),
    "fcar": (["formula", "graph"], ["area", "subject"]),
    "profile": (["formula", "graph"], ["area"]),
    "gmrf": (["formula"], ["graph", "area", "readings", *GMRF, "prior"]),
    **{name: (["group"], []) for name in ("gp", "sdp", "hdp")},
    "nested": (["group", "readings"], ["profile"]),
    "classifier": (["label"], ["formula"]),
}
_IN_PYTHON = {
    "use read_long": "pass --long CURVE AT VALUE",
    "name more columns in curve=": "name more columns in --long, as in id,visit",
    ", or give the graph ids= that include them as islands": ", or list them as islands in --graph",
    "Give them in ids=": "List them in a GAL file or an edge list",
    "use FCAR with subject=": "pass --subject",
    ", or keep the readings as Observations": "",
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fmodels", description=_ABOUT)
    add = parser.add_argument
    add("curves", nargs="?", type=Path, help="a table of curves")
    add("--model", choices=_MODELS, help="by default fcar with --graph, and fmm without")
    add("--formula", help='such as "~ group + (1 | id)"')
    add("--graph", type=Path, help="an edge list, or a GAL, GWT or R-INLA file")
    add("--area", help="the column that holds each curve's id in the graph")
    add("--subject", help="the column that tells repeats of the map apart")
    add("--out", type=Path, default=Path("fmodels-output"), help="folder (default: %(default)s)")
    add("--overwrite", action="store_true", help="replace earlier results of the same name")
    add("--report", action=_YES_OR_NO, default=True, help="the tests, the HTML page and the tables")
    add("--seed", type=int, default=0)
    add("--version", action="version", version=fm.__version__)
    add = parser.add_argument_group("for some models").add_argument
    add("--family", help="gmrf: such as poisson or binomial")
    add("--trials", metavar="COLUMN", help="gmrf: a binomial's numbers of trials")
    add("--exposure", metavar="COLUMN", help="gmrf: what multiplies the mean of a count")
    add("--constant", metavar="FORMULA", help="gmrf: effects that are the same everywhere")
    add("--dispersion", metavar="FORMULA", help="gmrf: how the noise varies")
    add("--prior", choices=PRIORS, help="gmrf: by default walk, or besag on one map")
    add("--group", metavar="COLUMN", help="gp, sdp, hdp, nested: one column, or two as a,b")
    add("--profile", metavar="COLUMN", help="nested: which readings share a profile")
    add("--label", metavar="COLUMN", help="classifier: the classes to learn")
    add("--apply", type=Path, metavar="FILE", help="classify the curves by a saved classifier")
    group = parser.add_argument_group("reading the curves, where the file leaves it open")
    add = group.add_argument
    add("--long", nargs=3, metavar=("CURVE", "AT", "VALUE"), help="one reading a row: the columns")
    add("--readings", nargs=2, metavar=("AT", "VALUE"), help="gmrf, nested: single readings")
    add("--curves-in", choices=("rows", "columns"), help="where each curve lies")
    add("--header", action=_YES_OR_NO, help="whether the first row is a header")
    add("--prefix", help="what stands before the number in grid headers such as t_12")
    add("--dayfirst", action=_YES_OR_NO, help="whether 01/02/2020 is in February")
    _add_file_flags(group, "--")
    group = parser.add_argument_group("reading the graph")
    add = group.add_argument
    add("--graph-format", help="edges, gal, inla, gwt, neighbours or matrix")
    add("--graph-header", action=_YES_OR_NO, help="whether the first row is a header")
    add("--graph-weights", action=_YES_OR_NO, help="whether the third column holds weights")
    add("--symmetrize", action="store_true", default=None, help="accept one-way neighbours")
    _add_file_flags(group, "--graph-")
    return parser


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """The options, refused if one of them would have no effect."""
    command = parser()
    options = command.parse_args(arguments)
    needs = {
        "curves": ["graph", "apply", "readings", "long", "dayfirst", *WIDE, *FILE],
        "graph": ["area", "subject", "symmetrize", *(f"graph_{name}" for name in GRAPH)],
    }
    for needed, names in needs.items():
        for name in names:
            if getattr(options, needed) is None and getattr(options, name) is not None:
                what = "--graph" if needed == "graph" else "a file of curves"
                command.error(f"{_flag(name)} needs {what}")
    for layout in ("long", "readings"):
        for name in {*WIDE, "long"} - {layout} if getattr(options, layout) else ():
            if getattr(options, name) is not None:
                command.error(f"{_flag(name)} does not go with --{layout}")
    if fault := _settle_model(options):
        command.error(fault)
    return options


def given(
    options: argparse.Namespace, names: tuple[str, ...], start: str = "", keep_none: bool = True
) -> dict[str, Any]:
    """Some of the flags, as keyword arguments."""
    values = {name: getattr(options, start + name) for name in names}
    return {name: value for name, value in values.items() if keep_none or value is not None}


def _settle_model(options: argparse.Namespace) -> str | None:
    """Choose the model if the flags imply it, and say what is wrong with them, if anything is."""
    example = options.curves is None
    if options.model is None:
        spatial = "fcar" if options.graph or example else "fmm"
        options.model = "classifier" if options.label or options.apply else spatial
    needed, allowed = ([], []) if options.apply else _MODELS[options.model]
    if options.apply and options.model != "classifier":
        return f"--apply does not go with --model {options.model}"
    if example:
        defaults = {"formula": "~ 0 + region", "area": "id", "group": "region", "label": "region"}
        for name in defaults.keys() & {*needed, *(["area"] if "graph" in needed else [])}:
            setattr(options, name, getattr(options, name) or defaults[name])
    for name in needed:
        if getattr(options, name) is None and not (example and name == "graph"):
            return f"--model {options.model} needs {_flag(name)}"
    for name in sorted({name for flags in _MODELS.values() for part in flags for name in part}):
        if getattr(options, name) is not None and name not in (*needed, *allowed):
            other = "--apply" if options.apply else f"--model {options.model}"
            return f"{_flag(name)} does not go with {other}"
    return None


def in_flags(message: str, of_graph: bool = False) -> str:
    """A message whose advice names flags in place of Python's arguments.

    >>> in_flags("Pass header=False, or set sep= or decimal=','.", of_graph=True)
    "Pass --no-graph-header, or set --graph-sep or --graph-decimal ','."
    """
    for python, command_line in _IN_PYTHON.items():
        message = message.replace(python, command_line)
    known = vars(parser().parse_args([]))

    def flag(found: re.Match[str]) -> str:
        name, value = found[1], found[2]
        name = f"graph_{name}" if of_graph and name in GRAPH else name
        if name not in known:
            return f"{found[0]} (in Python)"
        if value == "False":
            return _flag(f"no_{name}")
        if value in (None, "True"):
            return _flag(name)
        return f"{_flag(name)} {value.strip(chr(39)) if value[1:2].isalpha() else value}"

    return re.sub(r"(?<![\w'(])([a-z_]{2,})=(True|False|'[^']+'|\d+)?", flag, message)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_file_flags(group: argparse._ArgumentGroup, start: str) -> None:
    add = group.add_argument
    add(f"{start}sep", metavar="CHARACTER", help=r"the separator, with \t for a tab")
    add(f"{start}decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add(f"{start}encoding", metavar="NAME", help="such as cp1250")
    add(f"{start}sheet", metavar="NAME", help="the sheet of a workbook")
    add(f"{start}skip", type=int, metavar="N", help="lines above the table")
    add(f"{start}max-bytes", type=int, metavar="N", help="the limit on the unpacked size")
