from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from fmodels.inference import Study

T, RUN = 32, {"warmup": 200, "draws": 1000, "thin": 1, "progress": False}
BUMP = np.exp(-(((np.arange(T) - 20) / 1.5) ** 2) / 2)


def smooth(rng, n):
    return (
        rng.normal(size=(n, T)).cumsum(axis=1) / 4
        + rng.normal(size=(n, 1))
        + 0.1 * rng.normal(size=(n, T))
    )


def unfitted(formula, curves, **options):
    """Resampled tests need the data alone."""
    return Study(SimpleNamespace(data=curves), formula, "", "", True, None, **options)


@pytest.fixture(scope="session")
def three_groups():
    """c has a bump. The covariate matters, and is higher in b."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"group": np.repeat(list("abc"), 16), "side": ["l", "r", "r"] * 16})
    table["age"] = rng.normal(size=48) + 2 * (table["group"] == "b")
    values = smooth(rng, 48) + np.outer(table["group"] == "c", 4 * BUMP) + table[["age"]].values
    return fm.Curves(values, covariates=table)


@pytest.fixture(scope="session")
def fit(three_groups):
    return fm.FMM("~ group + age").fit(three_groups, **RUN)
