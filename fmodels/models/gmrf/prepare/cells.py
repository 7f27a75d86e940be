"""Every reading of the data, missing or not, grouped by its row of A."""

import numpy as np

from fmodels.data.tables import as_numbers
from fmodels.models.gmrf.prepare.assembly import Pooled, Setup, pool
from fmodels.models.gmrf.prepare.options import Options


def every_cell(model: Options, setup: Setup) -> tuple[Pooled, np.ndarray]:
    """The cells, and each reading's trials or exposure."""
    readings, name = setup.readings, model.trials or model.exposure
    place = np.broadcast_to(readings.grid, (len(readings.table), readings.grid.shape[1]))
    row = np.arange(len(place)).repeat(place.shape[1])
    size = np.ones(len(place)) if name is None else as_numbers(readings.table[name], repr(name))
    return pool(readings._replace(row=row, place=place.ravel()), setup.layout), size[row]
