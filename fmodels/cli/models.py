"""From the flags to data and a model."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import fmodels as fm
from fmodels.cli.arguments import FILE, GMRF, GRAPH, GROUPED, PRIORS, WIDE, given

if TYPE_CHECKING:
    from fmodels.models.analysis import Analysis
    from fmodels.models.base import Model


def read_data(options: argparse.Namespace) -> "fm.Curves | fm.Observations":
    reading = given(options, (*FILE, "dayfirst"))
    if options.readings:
        at, value = options.readings
        return fm.read_observations(options.curves, at.split(","), value, **reading)
    if options.long:
        keys, at, value = options.long
        return fm.read_long(options.curves, keys.split(","), at, value, **reading)
    return fm.read_curves(options.curves, **reading, **given(options, WIDE))


def read_graph(options: argparse.Namespace) -> "fm.Graph":
    reading = given(options, GRAPH, "graph_")
    return fm.read_graph(options.graph, symmetrize=bool(options.symmetrize), **reading)


def model_of(options: argparse.Namespace, graph: "fm.Graph | None") -> "Model[Analysis, Any]":
    if options.model in GROUPED:
        groups = options.group.split(",")
        make: Callable[..., Model[Analysis, Any]] = getattr(fm, GROUPED[options.model])
        return make(
            groups if len(groups) > 1 else groups[0],
            **given(options, ("profile",), keep_none=False),
        )
    if options.model == "gmrf":
        return _gmrf(options, graph if options.graph else None)
    if graph is None or options.model == "fmm":
        return fm.FMM(options.formula)
    if options.model == "profile":
        return fm.ProfileFCAR(options.formula, graph, area=options.area)
    return fm.FCAR(options.formula, graph, area=options.area, subject=options.subject)


def _gmrf(options: argparse.Namespace, graph: "fm.Graph | None") -> "fm.GMRFAnova":
    """With --area each area has a function of time. Without it the areas are one map."""
    chosen = given(options, GMRF, keep_none=False)
    name = options.prior or ("besag" if graph and not options.area else "walk")
    spatial = name in ("besag", "bym2")
    if spatial and graph is None:
        raise fm.InputError(f"--prior {name} needs --graph.")
    if graph and not (spatial or options.area):
        raise fm.InputError(f"With --prior {name}, --graph needs --area.")
    prior = getattr(fm, PRIORS[name])(*[graph] * spatial)
    if options.area:
        chosen |= {"graph": prior if spatial else graph, "area": options.area}
        prior = fm.RandomWalk() if spatial else prior
    return fm.GMRFAnova(options.formula, prior, **chosen)
