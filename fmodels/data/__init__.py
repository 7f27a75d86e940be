"""Containers, readers and formulas. Everything is validated here, before any kernel runs."""

from fmodels.data.curves import Curves
from fmodels.data.errors import DataWarning, InputError
from fmodels.data.graph import Graph
from fmodels.data.observations import Observations
from fmodels.data.readers import read_curves, read_graph, read_long, read_observations, read_table

__all__ = [
    "Curves",
    "DataWarning",
    "Graph",
    "InputError",
    "Observations",
    "read_curves",
    "read_graph",
    "read_long",
    "read_observations",
    "read_table",
]
