"""Several uncertain functions, of which statements hold jointly."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data.errors import InputError, check_share, listing
from fmodels.results import bands, domains
from fmodels.results.effect import Effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Unknown(InputError, KeyError):
    __str__ = InputError.__str__


class Effects(Mapping[str, Effect]):
    """Effects by name. The bands and regions hold over all of them at once.

    Args:
        effects: From one fit, on one domain.
        overlaid: Whether to plot them in one panel, as suits means.

    >>> grid = xr.DataArray(np.zeros(3), {"t": [0, 1, 2]})
    >>> draws = np.random.default_rng(0).normal([[0, 0, 9], [0, 0, 0]], 1, size=(1000, 2, 3))
    >>> pair = Effects({"a": Effect(draws[:, 0], grid), "b": Effect(draws[:, 1], grid)})
    >>> pair.regions()[["name", "start", "end"]].values.tolist()
    [['a', 2, 2]]
    """

    def __init__(self, effects: Mapping[str, Effect], overlaid: bool = False) -> None:
        self._effects = {name: effect.rename(name) for name, effect in effects.items()}
        self._overlaid = overlaid
        if not self._effects:
            raise InputError("Effects needs at least one effect.")
        for effect in self.values():
            domains.check_same(next(iter(self.values())).domain, effect.domain)

    def band(self, level: float = 0.95, simultaneous: bool = True) -> xr.Dataset:
        """`lower` and `upper` along `name`, which hold every function everywhere with `level`."""
        found = [e.band(level, simultaneous) for e in self._joint.values()]
        return xr.concat(found, self._names)

    def simbas(self) -> xr.DataArray:
        """At each name and point, the smallest alpha at which the joint band excludes 0."""
        return xr.concat([effect.simbas() for effect in self._joint.values()], self._names)

    def regions(self, level: float = 0.95) -> pd.DataFrame:
        """Where the joint band excludes 0.

        Each region has its `peak`, the mean's `height` there, and as `p_adjusted` the smallest
        alpha at which the joint band would still flag some of it.
        """
        check_share("level", level)
        tables = []
        for name, effect in self._joint.items():
            band, mean = effect.band(level), effect.mean
            signs = 1 * (band["lower"] > 0) - 1 * (band["upper"] < 0)
            floor = 1 / (1 + len(self._deviations))
            table = domains.region_table(signs, abs(mean), height=mean)
            least = domains.region_table(signs, -(scores := effect.simbas()), p=scores)["p"]
            table.insert(0, "name", name)
            tables.append(table.assign(p_adjusted=least.clip(lower=floor)))
        return pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A tidy table with a row for each name and point. Its bands are the joint ones."""
        frames = {name: effect.to_frame(level) for name, effect in self._joint.items()}
        return pd.concat(frames, names=["name"]).reset_index(0).reset_index(drop=True)

    def plot(self, level: float = 0.95, **options: object) -> "Figure":
        """A figure of the means with their joint bands."""
        from fmodels.results import figures

        effects = list(self._joint.values())
        if self._overlaid and effects[0].domain.dims == ("t",):
            return figures.overlay(effects, level, **options)
        return figures.plot_effects(effects, level, **options)

    def __getitem__(self, name: str) -> Effect:
        if name not in self._effects:
            raise _Unknown(f"There is no effect {name!r}. There are {listing(self, 30)}.")
        return self._effects[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._effects)

    def __len__(self) -> int:
        return len(self._effects)

    def __repr__(self) -> str:
        return f"Effects({listing(self)})"

    @property
    def _names(self) -> pd.Index:
        return pd.Index(list(self), name="name", dtype=object)

    @cached_property
    def _deviations(self) -> np.ndarray:
        return bands.joint_deviations([effect._envelope for effect in self.values()])

    @cached_property
    def _joint(self) -> dict[str, Effect]:
        """The effects, each with the critical values of them all."""
        joint = {name: effect.rename(name) for name, effect in self.items()}
        for effect in joint.values():
            effect._envelope = effect._envelope._replace(deviations=self._deviations)
        return joint
