"""Every reading of the data, missing or not, grouped by its row of A."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.data import Curves, Observations
from fmodels.data.tables import as_numbers
from fmodels.models.gmrf.prepare.assembly import Setup, pool
from fmodels.models.gmrf.prepare.options import Options


class AllCells(NamedTuple):
    """As `Pooled`. `size` is each reading's trials or exposure."""

    loadings: list[sparse.csr_array]
    pattern: np.ndarray
    place: np.ndarray
    cell: np.ndarray
    size: np.ndarray

    def matrix(self, setup: Setup) -> sparse.csr_array:
        reader = setup.layout.space.interpolate(setup.readings.region.places)
        return setup.layout.matrix(self.loadings, self.pattern, reader[self.place])


def every_cell(model: Options, data: Curves | Observations, setup: Setup) -> AllCells:
    readings = setup.readings
    place = np.broadcast_to(readings.grid, (len(data), readings.grid.shape[1]))
    row = np.arange(len(data)).repeat(place.shape[1])
    pooled = pool(readings._replace(row=row, place=place.ravel()), setup.layout)
    name, size = model.trials or model.exposure, np.ones(len(data))
    if name is not None:
        size = as_numbers(readings.table[name], f"Column {name!r}")
    return AllCells(*pooled, size[row])
