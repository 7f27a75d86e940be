"""ProfileFCAR: what a user writes down."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from fmodels.data import Curves, Graph, InputError
from fmodels.data.errors import check_choice, check_share, check_type, listing, warn
from fmodels.data.formula import parse
from fmodels.data.registry import storable
from fmodels.models.base import Model, Task
from fmodels.models.profile import kernels
from fmodels.models.profile.fit import ProfileFit
from fmodels.models.profile.kernels import Arrays, Estimate
from fmodels.models.profile.prepare import gaps
from fmodels.models.profile.prepare.maps import Coordinates, Map, lay_out, reduce
from fmodels.sampling.compiler import compiled
from fmodels.sampling.runtime import ONE_BATCH, dtype_name, n_bytes, precision, signature, stack


class _Order(NamedTuple):
    arguments: tuple
    dtype: str
    data: Curves
    coordinates: Coordinates
    filled: np.ndarray


@storable
@dataclass(frozen=True, eq=False)
class ProfileFCAR(Model[ProfileFit, Curves]):
    """One curve an area, with a single parameter for the dependence between neighbours.

    Given the others, area i's curve is Gaussian with covariance Gamma / d_i and the mean
    x_i' beta + rho / d_i * (the sum of its neighbours' residual curves).

    Args:
        formula: The fixed effects of the mean, such as "~ 1" or "~ region".
        graph: The areas and their neighbours.
        area: The column that holds each curve's graph id. By default, the row labels.
        method: "reml", with a likelihood-ratio interval, or the paper's "alternating" algorithm.
        fve: The share of variance that the components must explain. By default 0.95 when
            alternating, while REML uses all that it can.
        weights: "row", where d_i is the number of neighbours, or "binary", where d_i is 1.

    >>> from fmodels.simulate import fcar_curves
    >>> graph = Graph.lattice(8, 8, torus=True)
    >>> low, high = ProfileFCAR("~ 1", graph).fit(fcar_curves(graph, 0.6).curves).interval(0.999)
    >>> 0 < low < 0.6 < high
    True
    """

    formula: str
    graph: Graph
    area: str | None = None
    method: str = "reml"
    fve: float | None = None
    weights: str = "row"

    def __post_init__(self) -> None:
        parse(self.formula)
        check_type("graph", self.graph, Graph)
        check_choice("method", self.method, ("reml", "alternating"))
        check_choice("weights", self.weights, ("row", "binary"))
        if self.fve is not None:
            check_share("fve", self.fve, allow_one=True)
        if not self.graph.n_edges:
            raise InputError("The graph has no edges, so there is no dependence to estimate.")

    @property
    def weight_notes(self) -> list[str]:
        """That the graph's own weights are set aside, if they are."""
        if self.weights == "row" or (self.graph.adjacency.data == 1).all():
            return []
        return ["With weights='binary' the graph's edge weights have no effect: 'row' uses them."]

    def prepare(self, data: Curves, *, dtype: DTypeLike = "float64", **unknown: object) -> Task:
        if unknown:
            raise InputError(f"ProfileFCAR.fit has no option {listing(unknown)}.")
        dtype = dtype_name(dtype)
        for note in self.weight_notes:
            warn(note)
        laid, shape, spread = lay_out(self, data), data.values.shape[1:], None
        missing = np.isnan(laid.values)
        if missing.any():
            laid, spread = gaps.fill(laid, partial(self._interim, shape))
        arrays, coordinates = reduce(self, laid, shape, spread)
        arguments: tuple = (arrays,)
        if self.method == "alternating":
            arguments = self._alternating_arguments(laid, shape, spread, arrays)
        order = _Order(arguments, dtype, data, coordinates, laid.values[missing])
        return Task((signature(arguments), dtype), n_bytes(arguments), order)

    def solve(self, tasks: list[Task], seeds: list[int], progress: bool) -> list[ProfileFit]:
        orders: list[_Order] = [task.payload for task in tasks]
        estimates = _estimate(self.method, [order.arguments for order in orders], orders[0].dtype)
        return [
            ProfileFit(self, order.data, estimate, order.coordinates, order.filled, seed)
            for order, estimate, seed in zip(orders, estimates, seeds, strict=True)
        ]

    def numpyro_model(self, data: Curves) -> Callable[[], None]:
        """A Bayesian form of the model on complete `data`, as a NumPyro function of no arguments.

        It has the sites `rho` and `beta`, and Gamma is integrated out.
        """
        from fmodels.models.profile.numpyro_model import build

        return build(self, data)

    def _interim(
        self, shape: tuple[int, ...], laid: Map, spread: np.ndarray | None
    ) -> tuple[Estimate, Coordinates]:
        arrays, coordinates = reduce(replace(self, method="reml", fve=None), laid, shape, spread)
        return _estimate("reml", [(arrays,)], "float64")[0], coordinates

    def _alternating_arguments(
        self, laid: Map, shape: tuple[int, ...], spread: np.ndarray | None, arrays: Arrays
    ) -> tuple:
        """The paper centres by ordinary least squares. Unobserved areas take their expectations."""
        least_squares = np.linalg.pinv(arrays.x)
        residuals = least_squares @ arrays.y
        if laid.unobserved.size:
            rho = float(self._interim(shape, laid, spread)[0].rho)
            plain = np.array(arrays.y - arrays.x @ residuals)
            plain = gaps.conditional_residuals(laid, rho, plain, laid.unobserved)
            residuals = least_squares @ (arrays.y - plain)
        return arrays, residuals


def kernel(method: str, arguments: tuple) -> Estimate:
    """Estimate each data set along the first axis."""
    return jax.vmap(getattr(kernels, method))(*arguments)


_kernel = compiled(kernel, static=1)


def _estimate(method: str, arguments: list[tuple], dtype: str) -> list[Estimate]:
    with ONE_BATCH, precision(dtype):
        leaves, structure = jax.tree.flatten(jax.device_get(_kernel(method, stack(arguments))))
    leaves = [leaf.astype(float) if leaf.dtype.kind == "f" else leaf for leaf in leaves]
    return [jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)]
