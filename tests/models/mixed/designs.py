"""Small models that between them reach every update of every sampler."""

import numpy as np
import pandas as pd
from scipy import stats

import fmodels as fm

N = 18
GRAPH = fm.Graph.from_edges(
    [(0, 1), (1, 2), (0, 3), (1, 4), (3, 4), (4, 5), (2, 5), (0, 4), (6, 7)], range(9)
)
WHOLE_MAP = fm.Graph.lattice(3, 6)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": _rng.normal(size=N),
        "area": np.arange(N) % 9,
        "side": np.repeat(["left", "right"], 9),
        "id": [0, 0, 0, 1, 2, 2, 3, 3, 3, 4, 4, 5, 5, 5, 5, 6, 7, 7],
        "batch": np.arange(N) % 3,
        "pair": np.arange(N) % 14,
    }
)
TABLE["near_x"] = TABLE["x"] + 0.3 * _rng.normal(size=N)
KINSHIP = 0.6 ** np.abs(np.subtract.outer(range(8), range(8)))
LOCAL = {
    "spike_slab": stats.invgamma(0.5, scale=0.5),
    "spike_laplace": stats.expon(),
    "lasso": stats.expon(),
    "horseshoe": stats.betaprime(0.5, 0.5),
    "normal_gamma": stats.gamma(0.5, scale=2),
    "ridge": stats.randint(1, 2),
}


def curves(points, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(N, points)) + 0.7 * rng.normal(size=(8, points))[TABLE["id"]]
    return fm.Curves(values + np.outer(TABLE["x"], np.linspace(0, 1, points)), covariates=TABLE)
