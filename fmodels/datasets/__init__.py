"""Example data that ship with the library."""

from dataclasses import replace
from importlib.resources import as_file, files

import numpy as np

from fmodels.data import Curves, Graph, read_curves, read_graph


def us_income() -> tuple[Curves, Graph]:
    """Income per head in the 48 contiguous US states, 1929 to 2009, and which states touch.

    Each value is the log of a state's income over that year's mean across states. The covariates
    are `id` (the FIPS code), `state` and the Census `region`. The figures and the map are from the
    `us_income` example of libpysal (BSD 3-Clause licence, in `LICENSE-libpysal.txt`).

    >>> curves, graph = us_income()
    >>> curves.values.shape, graph.n_edges
    ((48, 81), 107)
    """
    folder = files(__name__)
    with as_file(folder / "us_income.csv") as path:
        dollars = read_curves(path)
    with as_file(folder / "us_income_edges.csv") as path:
        graph = read_graph(path)
    relative = np.log(dollars.values / dollars.values.mean(axis=0))
    return replace(
        dollars, values=relative, grid_label="year", value_label="log relative income", notes=()
    ), graph
