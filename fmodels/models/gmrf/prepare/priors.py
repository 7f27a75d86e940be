"""The priors that a user chooses between. Each lays a `Space` over the data's domain."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from typing import get_args

import numpy as np

from fmodels.data import limits
from fmodels.data.errors import InputError, check_choice, check_count, check_type
from fmodels.data.registry import storable
from fmodels.models.gmrf.prepare import intrinsic, layers, mesh
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag, check_positive
from fmodels.models.gmrf.prepare.layers import Layers
from fmodels.models.gmrf.prepare.space import Space

# Past these, a walk's precision matrix is too ill-conditioned for float64.
MOST_KNOTS = {1: 5000, 2: 1500, 3: 300}


@storable
@dataclass(frozen=True)
class RandomWalk:
    """Differences of the given order are independent normals, on a line or a 2-D lattice.

    The density is proportional to exp(-f' R f / (2 sd^2)), where f' R f sums their squares.

    Args:
        order: 1 shrinks towards a constant, 2 towards a line or plane, 3 towards a quadratic.
        cyclic: Join the ends. A lattice takes one value for both axes, or a pair.
        period: The length of a cycle. By default it is the grid's span plus one typical step.
        knots: The most nodes along an axis. The function is linear between them.
        sd: The prior median of a batch's sd, in units of the data's sd or of the link.

    >>> len(RandomWalk(knots=5).space(np.arange(20.0)[:, None]))
    5
    """

    order: int = 2
    cyclic: bool | tuple[bool, bool] = False
    period: float | None = None
    knots: int | None = None
    sd: float = 1.0

    def __post_init__(self) -> None:
        check_count("order", self.order)
        check_choice("order", self.order, MOST_KNOTS)
        check_type("cyclic", self.cyclic, bool, tuple)
        flags = self.cyclic if isinstance(self.cyclic, tuple) else ()
        if not all(isinstance(flag, Integral | np.bool_) for flag in flags):
            raise InputError(f"cyclic must be True, False or a pair of them, not {self.cyclic!r}.")
        check_positive(period=self.period, sd=self.sd)
        if self.knots is not None:
            check_count("knots", self.knots, least=self.order + 2)
        if self.period is not None and not np.any(self.cyclic):
            raise InputError("period= is the length of a cycle, so it needs cyclic=True.")

    def space(self, places: np.ndarray) -> Space:
        axes = [np.unique(points) for points in places.T]
        if np.size(self.cyclic) not in (1, len(axes)):
            raise InputError(f"cyclic= has {np.size(self.cyclic)} values for {len(axes)} axes.")
        knots, periods = [], self.periods(axes)
        for axis, period in zip(axes, periods, strict=True):
            most = self.knots or MOST_KNOTS[self.order]
            if len(axis) > 1:
                axis = intrinsic.thinned(axis, most)
            if period and period - np.ptp(axis) < period / most / 2:
                axis = axis[:-1]  # the last point is the first one again
            if len(axis) <= self.order:
                raise InputError(
                    f"A walk of order {self.order} needs {self.order + 1} well separated points "
                    f"along each axis, but has {len(axis)}. Lower the order."
                )
            knots.append(axis.tobytes())
        return _walk_space(tuple(knots), self.order, tuple(periods))

    def periods(self, axes: list[np.ndarray]) -> list[float | None]:
        """The length of each axis's cycle, if it has one."""
        pairs = zip(axes, np.broadcast_to(self.cyclic, len(axes)), strict=True)
        return [self._period(axis) if cyclic and len(axis) > 1 else None for axis, cyclic in pairs]

    def _period(self, axis: np.ndarray) -> float:
        if self.period is None:
            return float(np.ptp(axis) + np.median(np.diff(axis)))
        if self.period < np.ptp(axis) * (1 - 1e-9):
            raise InputError(
                f"The grid spans {np.ptp(axis):g}, more than the period of {self.period:g}. "
                "Reduce the positions modulo the period."
            )
        return float(self.period)


@storable
@dataclass(frozen=True)
class AR1:
    """A stationary autoregression about a level m, on a line.

    f(t + 1) - m = rho (f(t) - m) + noise, where f has the marginal sd `sd`, and rho is uniform.

    Args:
        knots: The most nodes. The function is linear between them, and rho is from one to the next.
        sd: The prior median of a batch's sd, in units of the data's sd or of the link.

    >>> len(AR1().space(np.array([[2001.0], [2002], [2003], [2006]])))  # six years and the level
    7
    """

    knots: int | None = None
    sd: float = 1.0

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)
        if self.knots is not None:
            check_count("knots", self.knots, least=2)

    def space(self, places: np.ndarray, level: bool = True) -> Layers:
        points = np.unique(places)
        if places.shape[1] > 1 or len(points) < 2:
            raise InputError("AR1() needs a line of at least two points.")
        steps = np.diff(points) / np.quantile(np.diff(points), 0.25, method="lower")
        index, most = np.r_[0, np.cumsum(steps.round())], self.knots or MOST_KNOTS[1]
        if index[-1] < most and np.allclose(steps, steps.round(), rtol=0.12, atol=0):
            knots = np.interp(np.arange(index[-1] + 1), index, points)
        else:
            knots = np.linspace(points[0], points[-1], int(min(most, steps.sum() + 1.5)))
        space = layers.autoregression(knots)
        return space.about_a_level() if level else space


@storable
@dataclass(frozen=True)
class IID:
    """The values at different places are independent normals about a level: f(s) ~ N(m, sd^2).

    The places may be points, or the ids of areas that have no graph.

    Args:
        sd: The prior median of a batch's sd, in units of the data's sd or of the link.

    >>> len(IID().space(np.arange(5.0)[:, None]))  # five values and the level
    6
    """

    sd: float = 1.0

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)

    def space(self, places: np.ndarray, level: bool = True) -> Layers:
        space = layers.independent(places)
        return space.about_a_level() if level else space


@storable
@dataclass(frozen=True)
class Matern:
    """The solution of (kappa^2 - Laplacian)^(alpha / 2) f = white noise, on a mesh.

    Args:
        sphere: The places are longitude and latitude, in degrees.
        nodes: Mesh vertices over the data: by default 100 on a line, 625 on the plane and 1000 on
            the sphere. Flat meshes get a margin besides.
        alpha: From 2 to 5. The smoothness is alpha - d / 2 in d dimensions.
        range: The prior median of the distance at which the correlation is about 0.13, in the
            places' units or in degrees of arc. By default half the diameter, or 60 degrees.
        sd: The prior median of a batch's sd, in units of the data's sd or of the link.

    >>> len(Matern(sphere=True, nodes=50).space(np.zeros((1, 2))))
    50
    """

    sphere: bool = False
    nodes: int | None = None
    alpha: int = 2
    range: float | None = None
    sd: float = 1.0

    def __post_init__(self) -> None:
        check_type("sphere", self.sphere, bool)
        check_count("alpha", self.alpha)
        check_choice("alpha", self.alpha, (2, 3, 4, 5))
        check_positive(range=self.range, sd=self.sd)
        if self.nodes is not None:
            check_count("nodes", self.nodes, least=12)
            limits.check_size("The mesh", self.nodes, limits.MESH, "Lower nodes=.")

    def space(self, places: np.ndarray) -> Space:
        if self.sphere:
            return _mesh_space((), self.nodes or 1000)
        box = tuple(zip(places.min(axis=0), places.max(axis=0), strict=True))
        if not np.ptp(places, axis=0).any():
            raise InputError("All readings are at one place, so there is no function to fit.")
        # A smoother field needs fewer nodes, and its matrix could not bear as many.
        on_line = {2: 100, 3: 100, 4: 60, 5: 40}[self.alpha]
        return _mesh_space(box, self.nodes or (on_line if len(box) == 1 else 625))


Prior = RandomWalk | AR1 | IID | Besag | BYM2 | Matern
PRIORS = get_args(Prior)


# A space holds eigenvalues that are slow to find, so refits on one domain share it.
@lru_cache(4)
def _walk_space(knots: tuple[bytes, ...], order: int, periods: tuple[float | None, ...]) -> Space:
    return intrinsic.walk_space([np.frombuffer(axis) for axis in knots], order, list(periods))


@lru_cache(4)
def _mesh_space(box: tuple[tuple[float, float], ...], nodes: int) -> Space:
    if not box:
        return mesh.sphere_space(nodes)
    if len(box) == 1:
        return mesh.line_space(np.array(box[0]), nodes)
    return mesh.plane_space(np.transpose(box), nodes)
