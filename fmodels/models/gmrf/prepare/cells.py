"""Every reading of the data, missing or not, grouped by its row of A."""

import numpy as np

from fmodels.data.tables import as_numbers
from fmodels.models.gmrf.prepare.assembly import Pooled, Setup, pool
from fmodels.models.gmrf.prepare.options import Options


def every_cell(model: Options, setup: Setup) -> tuple[Pooled, np.ndarray]:
    """The cells, and each reading's trials or exposure."""
    every, name = setup.readings.every(), model.trials or model.exposure
    size = np.ones(len(every.table)) if name is None else as_numbers(every.table[name], repr(name))
    return pool(every, setup.layout), size[every.row]
