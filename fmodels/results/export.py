"""Hand a fit's draws to ArviZ, under names that xarray and NetCDF can hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fmodels.results import domains

if TYPE_CHECKING:
    from arviz import InferenceData

# NetCDF reads a slash as a folder, so it becomes the division slash, which looks the same.
_SAFE = {ord("/"): "\N{DIVISION SLASH}"} | dict.fromkeys(range(32), "_")


def to_arviz(
    posterior: Mapping[str, xr.DataArray],
    n_chains: int,
    diverging: np.ndarray | None,
    extras: Mapping[str, xr.DataArray],
) -> "InferenceData | xr.DataTree":
    """From variables whose first dimension is `draw`, with the chains end to end.

    A variable that has a coordinate's name, such as `t` or `draw`, gets a trailing underscore.
    """
    import arviz

    taken = {"chain", "draw", "sample"}
    taken |= {str(name) for draws in posterior.values() for name in (*draws.dims, *draws.coords)}
    variables = {}
    for name, draws in posterior.items():
        safe = name.translate(_SAFE)
        while safe in taken or (safe != name and safe in posterior):
            safe += "_"
        taken.add(safe)
        variables[safe] = _by_chain(draws, n_chains).assign_attrs(term=name)
    groups = {"posterior": xr.Dataset(variables)}
    for group, values in extras.items():
        groups[group] = xr.Dataset(
            {"y": _by_chain(values, n_chains) if "draw" in values.dims else values}
        )
    if diverging is not None:
        groups["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)  # type: ignore[arg-type,unused-ignore]
    return xr.DataTree.from_dict(groups)


def _by_chain(draws: xr.DataArray, n_chains: int) -> xr.DataArray:
    first, each = draws.isel(draw=0, drop=True), range(len(draws) // n_chains)
    return domains.stacked_on(first, draws.to_numpy(), chain=range(n_chains), draw=each)
