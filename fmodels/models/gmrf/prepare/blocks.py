"""A batch of effects, with its hyperparameters and its prior."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.models.gmrf.kernels.hyper import Batch, Hyper, Precision
from fmodels.models.gmrf.kernels.layers import Crossed, Layered
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag, graph_space
from fmodels.models.gmrf.prepare.layers import Layers, Nodes, complexity
from fmodels.models.gmrf.prepare.priors import AR1, IID, Matern, Prior
from fmodels.models.gmrf.prepare.space import Space


class Block(NamedTuple):
    """A batch of effects: one function on `space` for each label, with the precision K (x) Q.

    Attributes:
        role: "function" of the location, "constant", or "smooth" of a covariate. With `graph=`,
            also the "map" and the "interaction", which has a function for each area.
        kind: Of its prior, as in `Batch` or `Layered`.
        source: Its columns in the design, its random term's number, (covariate, group), or the
            column of areas.
        gain: What one unit of x is worth, for each unit of the covariate.
        coupling: K, or None for the identity.
        areas: The space of the interaction's K, which has a hyperparameter of its own.
    """

    name: str
    role: str
    kind: str
    space: Nodes
    labels: list[str]
    source: slice | int | tuple[str, str | None] | str
    gain: float = 1.0
    coupling: np.ndarray | None = None
    prior: Prior | None = None
    areas: Space | None = None

    @property
    def size(self) -> int:
        return len(self.labels) * len(self.space)

    @property
    def is_random(self) -> bool:
        return isinstance(self.source, int)

    @property
    def on_domain(self) -> bool:
        return self.role in ("function", "interaction")

    @property
    def degree(self) -> int:
        if isinstance(self.prior, Matern):
            return self.prior.alpha
        return 0 if self.kind in ("vague", "exchangeable") else 1

    @property
    def log_volume(self) -> float:
        """The part of log det K (x) Q that does not depend on the hyperparameters."""
        across = 0 if self.coupling is None else np.linalg.slogdet(self.coupling)[1]
        return len(self.labels) * self.space.log_volume + len(self.space) * across

    def along(self) -> list[sparse.csr_array]:
        """The matrices of which Q is a weighted sum."""
        space = self.space
        return space.matrices if isinstance(space, Layers) else space.powers(self.degree)

    def matrices(self) -> list[sparse.coo_array]:
        """Those of K (x) Q, in the order of `precision`'s coefficients."""
        across = [sparse.eye_array(len(self.labels)) if self.coupling is None else self.coupling]
        across = across if self.areas is None else self.areas.powers(1)
        return [sparse.kron(k, q, format="coo") for k in across for q in self.along()]

    def hypers(self, scale: float) -> list[Hyper]:
        """`scale` is the data's unit."""
        name, prior, space = self.name, self.prior, self.space
        median = prior.sd if prior else 1.0
        found = [Hyper(f"sd({name})", "sd", median, np.log(median / 2), scale * self.gain)]
        if self.kind == "vague":
            return []
        if self.kind == "proper":
            found.append(found[0]._replace(name=f"level sd({name})"))
        elif self.kind == "ar1":
            found.append(Hyper(f"correlation({name})", "correlation", 1.0, 1.5, -1.0))
        elif self.kind == "bym2":
            found = [found[0]._replace(kind="exponential", start=np.log(2 * median))]
            found.append(Hyper(f"spatial share({name})", "correlation", unit=0.0))
        elif isinstance(prior, Matern) and isinstance(space, Space):
            reach = (prior.range or (60 if prior.sphere else space.unit / 2)) / space.unit
            found.append(Hyper(f"range({name})", "range", reach, np.log(reach), space.unit))
        if self.areas is not None:
            found.append(Hyper(f"spatial dependence({name})", "correlation", unit=0.0))
        return found

    def precision(self, dimension: int, information: float, spectral: bool) -> Precision:
        """`information` is the data's about one common level."""
        space, prior, copies = self.space, self.prior, float(len(self.labels))
        floor = 1e-13 * space.largest**self.degree * self.size / information
        own: Precision
        if isinstance(space, Layers):
            share = complexity(prior.graph, *prior.share_below) if isinstance(prior, BYM2) else None
            own = Layered(space.ranks, copies, floor, share, space.kind, space.has_level)
        else:
            values, counts = (space.eigen[0], np.ones(len(space))) if spectral else space.spectrum
            floor *= space.mass.min()
            own = Batch(values, counts, copies, floor, self.kind, self.degree, dimension)
        if self.areas is None:
            return own
        return Crossed(own, Batch(*self.areas.spectrum, float(len(space)), 0.0, "leroux", 1, 0))


def kind_and_space(prior: Prior, places: np.ndarray, random: bool) -> tuple[str, Nodes]:
    """A `random` function is about 0, where a fixed one has a vague level."""
    if random and isinstance(prior, Besag | BYM2):
        return "proper", graph_space(prior.graph)
    space = prior.space(places, not random) if isinstance(prior, AR1 | IID) else prior.space(places)
    if isinstance(space, Layers):
        return space.kind, space
    return "matern" if isinstance(prior, Matern) else "proper" if random else "intrinsic", space
