"""The three simulations of Nguyen and Gelfand (2014), sections 3.2, 5.1 and 5.2.

Each draws its curves from a Gaussian process with covariance scale^2 exp(-decay d^2), on the grid
1, 2, ..., and returns the data and the truth. Groups are numbered from 1.
"""

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import Curves, Observations
from fmodels.data.errors import check_count


def gp_groups(
    n: int = 20, points: int = 50, groups: int = 2, noise: float = 0.2, seed: int = 0
) -> tuple[Curves, xr.Dataset]:
    """`n` noisy copies of each group's own curve. The truth has `atoms`, `weights` and `means`.

    >>> gp_groups()[0]
    Curves(40 of 50 points, 0 missing values, covariates: 'group', 'atom')
    """
    check_count("groups", groups)
    return _curves(np.eye(groups), n, points, 0.02, noise, seed)


def shared_atom_groups(
    n: int = 40, points: int = 50, noise: float = 0.2, seed: int = 0
) -> tuple[Curves, xr.Dataset]:
    """Two groups of `n` curves. The first follows one atom, and so does half of the second."""
    return _curves(np.array([[1, 0], [0.5, 0.5]]), n, points, 0.01, noise, seed)


def level_readings(
    n: int = 20, levels: int = 10, noise: float = 0.1, seed: int = 0
) -> tuple[Observations, xr.Dataset]:
    """`n` readings a level from each of three groups, which use the atoms {1}, {1, 2}, {2, 3}."""
    check_count("n", n)
    weights = np.array([[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5]])
    rng, truth = _truth(weights, levels, 1.0, 0.01, seed)
    group, level, _ = np.indices((3, levels, n)).reshape(3, -1)
    atom = (rng.uniform(size=(len(group), 1)) > weights.cumsum(axis=1)[group]).sum(axis=1)
    value = truth["atoms"].to_numpy()[atom, level] + noise * rng.standard_normal(len(atom))
    table = pd.DataFrame({"group": group + 1, "atom": atom + 1, "level": level + 1, "value": value})
    return Observations(table, at="level", value="value"), truth


def _curves(
    weights: np.ndarray, n: int, points: int, decay: float, noise: float, seed: int
) -> tuple[Curves, xr.Dataset]:
    check_count("n", n)
    rng, truth = _truth(weights, points, 0.5, decay, seed)
    group, turn = np.indices((len(weights), n)).reshape(2, -1)
    atom = ((turn[:, None] + 0.5) / n > weights.cumsum(axis=1)[group]).sum(axis=1)
    values = truth["atoms"].to_numpy()[atom] + noise * rng.standard_normal((len(atom), points))
    return Curves(values, truth["t"].to_numpy(), {"group": group + 1, "atom": atom + 1}), truth


def _truth(
    weights: np.ndarray, points: int, scale: float, decay: float, seed: int
) -> tuple[np.random.Generator, xr.Dataset]:
    check_count("the number of points", points)
    check_count("seed", seed, least=0)
    rng, grid = np.random.default_rng(seed), np.arange(1, points + 1)
    correlation = np.exp(-decay * np.subtract.outer(grid, grid) ** 2) + 1e-9 * np.eye(points)
    atoms = (
        scale * rng.standard_normal((weights.shape[1], points)) @ np.linalg.cholesky(correlation).T
    )
    truth = {
        "atoms": (("atom", "t"), atoms),
        "weights": (("group", "atom"), weights),
        "means": (("group", "t"), weights @ atoms),
    }
    labels = {"group": np.arange(len(weights)) + 1, "atom": np.arange(len(atoms)) + 1, "t": grid}
    return rng, xr.Dataset(truth, labels)
