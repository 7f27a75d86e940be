"""The flags, and the library's advice put in terms of them."""

import argparse
import re
from pathlib import Path

import fmodels as fm

_ABOUT = """Fit a functional regression from the command line: FCAR with a graph, and FMM without.
With no file, it fits regional income curves of the US states."""
_YES_OR_NO = argparse.BooleanOptionalAction

FILE = ("encoding", "sep", "decimal", "sheet", "skip", "max_bytes")
WIDE = ("curves_in", "header", "prefix")
GRAPH = (*FILE, "format", "header", "weights")
_IN_PYTHON = {
    "use read_long": "pass --long CURVE AT VALUE",
    "name more columns in curve=": "name more columns in --long, as in id,visit",
    ", or give the graph ids= that include them as islands": ", or list them as islands in --graph",
    "Give them in ids=": "List them in a GAL file or an edge list",
    "use FCAR with subject=": "pass --subject",
    ", or keep the readings as Observations": "",
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m fmodels", description=_ABOUT)
    add = parser.add_argument
    add("curves", nargs="?", type=Path, help="a table of curves")
    add("--formula", help='such as "~ group + (1 | id)"')
    add("--graph", type=Path, help="an edge list, or a GAL, GWT or R-INLA file")
    add("--area", help="the column that holds each curve's id in the graph")
    add("--subject", help="the column that tells repeats of the map apart")
    add("--out", type=Path, default=Path("fmodels-output"), help="folder (default: %(default)s)")
    add("--overwrite", action="store_true", help="replace earlier results of the same name")
    add("--seed", type=int, default=0)
    add("--version", action="version", version=fm.__version__)
    group = parser.add_argument_group("reading the curves, where the file leaves it open")
    add = group.add_argument
    add("--long", nargs=3, metavar=("CURVE", "AT", "VALUE"), help="one reading a row: the columns")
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
    if options.curves is not None and options.formula is None:
        command.error("a file of curves needs --formula")
    needs = {
        "curves": ["graph", "long", "dayfirst", *WIDE, *FILE],
        "graph": ["area", "subject", "symmetrize", *(f"graph_{name}" for name in GRAPH)],
    }
    for needed, names in needs.items():
        for name in names:
            if getattr(options, needed) is None and getattr(options, name) is not None:
                what = "--graph" if needed == "graph" else "a file of curves"
                command.error(f"{_flag(name)} needs {what}")
    for name in WIDE if options.long else ():
        if getattr(options, name) is not None:
            command.error(f"{_flag(name)} is for wide tables, and does not go with --long")
    return options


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
