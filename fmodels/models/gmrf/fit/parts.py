"""The trend, the map and the interaction of a fit with `graph=`, made to sum to zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fmodels.data import Graph
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.areas import centred
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.results import Effect, domains


def over_areas(graph: Graph, domain: xr.DataArray) -> xr.DataArray:
    """A domain with the areas as its first dimension."""
    return domain.expand_dims(area=np.asarray(graph.ids)).copy()


@dataclass(frozen=True, eq=False)
class Parts:
    """Arrays are in the data's units. Their first row is the mean, and the others are the draws."""

    setup: Setup
    mixture: Mixture
    graph: Graph

    def trend(self, places: np.ndarray) -> np.ndarray:
        """What the areas add to the common trend, on average."""
        return self._centred[0] @ self._reader(places).T

    def map(self, domain: xr.DataArray) -> Effect:
        values = self._centred[1]
        point = xr.DataArray(0.0, attrs=domain.attrs)
        return Effect(values[1:], over_areas(self.graph, point), "map", values[0], symmetric=True)

    def interaction(self, domain: xr.DataArray, places: np.ndarray) -> Effect:
        own, reader = self._centred[2], self._reader(places).toarray().T
        values = own @ reader.astype(own.dtype)
        domain = over_areas(self.graph, domain)
        return Effect(values[1:], domain, "interaction", values[0], symmetric=True)

    def variances(self, trend: Effect) -> pd.DataFrame:
        """Draws of each part's variance over the areas and times."""
        _, on_map, own = (values[1:] for values in self._centred)
        reader = self._reader(self.setup.readings.region.places)
        found = {"trend": trend.draws.var("t").to_numpy(), "map": on_map.var(axis=1)}
        if own.shape[-1] > 1:
            gram = (reader.T @ reader).toarray() / reader.shape[0] / len(self.graph)
            pieces = (own[part] for part in domains.blocks(len(own), own[0].size))
            found["interaction"] = np.hstack([(d @ gram * d).sum(axis=(1, 2)) for d in pieces])
        return pd.DataFrame(found)

    def _reader(self, places: np.ndarray) -> sparse.csr_array:
        last = self.setup.layout.blocks[-1]
        if last.role == "interaction":
            return last.space.interpolate(places)
        return sparse.csr_array(np.ones((len(places), 1)))

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        layout, size = self.setup.layout, len(self.graph)
        index = [block.role for block in layout.blocks].index("map")
        start, end, draws = *layout.starts[index : index + 2], self.mixture.draws
        x = np.vstack([self.mixture.mean[start:], draws[start:].T], dtype=draws.dtype)
        x *= layout.scale
        own = x[:, end - start :].reshape(len(x), size, -1)
        own = own if own.size else np.zeros((len(x), size, 1), x.dtype)
        weights = self._reader(self.setup.readings.region.places).mean(axis=0)
        return centred(x[:, :size], own, weights.astype(x.dtype))
