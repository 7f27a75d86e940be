"""The priors on the areas of a graph."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import ClassVar

import numpy as np

from fmodels.data import Graph
from fmodels.data.errors import InputError, check_choice, check_share, check_type
from fmodels.data.registry import storable
from fmodels.models.gmrf.prepare import intrinsic, layers
from fmodels.models.gmrf.prepare.layers import Layers, Nodes

# A space holds eigenvalues that are slow to find, so refits on one graph share it.
graph_space = lru_cache(2)(intrinsic.graph_space)
on_graph = lru_cache(4)(layers.on_graph)


@storable
@dataclass(frozen=True)
class Besag:
    """Neighbouring areas differ by a normal whose precision is proportional to the edge's weight.

    The density is proportional to exp(-f' (D - W) f / (2 sd^2)) in each connected component.

    Args:
        graph: The areas. Those without readings stay in it, and are predicted.
        sd: The prior median of a batch's sd, in units of the data's sd or of the link.
        levels: With "shared", all components have one mean, and an island is normal about it with
            the same sd. With "own", each has its own, so an island borrows nothing.

    >>> Besag(Graph.lattice(3, 4)).graph.n_edges
    17
    """

    graph: Graph
    sd: float = 1.0
    levels: str = "shared"

    formerly: ClassVar = {"levels": "own"}

    def __post_init__(self) -> None:
        _check_graph(self.graph, "Besag")
        check_positive(sd=self.sd)
        check_choice("levels", self.levels, ("shared", "own"))

    def space(self, places: np.ndarray) -> Nodes:
        if self.levels == "own" or self.graph.n_components == 1:
            return graph_space(self.graph)
        return on_graph(self.graph, False, True)


@storable
@dataclass(frozen=True)
class BYM2:
    """A map that is partly smooth and partly independent (Riebler and others 2016):

        f = m + sd (sqrt(share) u + sqrt(1 - share) v).

    v is standard normal. u is Besag's, with mean 0 and variance about 1 in each component, and is
    standard normal on an island. Both hyperpriors penalise complexity.

    Args:
        graph: The areas. Those without readings stay in it, and are predicted.
        sd_above: (U, a): the sd exceeds U with the prior probability a. U is in units of the data's
            sd or of the link.
        share_below: (U, a): the spatial share is under U with the prior probability a.

    >>> round(BYM2(Graph.lattice(3, 4)).sd, 2)
    0.15
    """

    graph: Graph
    sd_above: tuple[float, float] = (1.0, 0.01)
    share_below: tuple[float, float] = (0.5, 2 / 3)

    def __post_init__(self) -> None:
        _check_graph(self.graph, "BYM2")
        for name in ("sd_above", "share_below"):
            pair = getattr(self, name)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"{name} must be a value and its probability, not {pair!r}.")
            check_share(f"The probability in {name}", pair[1])
            vars(self)[name] = tuple(pair)
        check_positive(sd=self.sd_above[0])
        check_share("The share in share_below", self.share_below[0])

    @property
    def sd(self) -> float:
        """The prior median of the sd."""
        return float(self.sd_above[0] * np.log(0.5) / np.log(self.sd_above[1]))

    def space(self, places: np.ndarray) -> Layers:
        return on_graph(self.graph, True, True)


def check_positive(**values: object) -> None:
    for name, value in values.items():
        if value is None and name != "sd":
            continue
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}.")


def _check_graph(graph: Graph, prior: str) -> None:
    check_type("graph", graph, Graph)
    if graph.n_edges == 0:
        raise InputError(f"The graph has no edges, so {prior}'s prior has nothing to smooth.")
