"""Bring `Curves` and `Observations` to one form: a list of readings, and the places they are at."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from fmodels.data import Curves, Graph, Observations
from fmodels.data.errors import InputError, listing
from fmodels.data.grids import as_axis, positions
from fmodels.data.tables import as_numbers, as_table, column
from fmodels.data.types import Table
from fmodels.models.gmrf.kernels.families import FAMILIES
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.priors import IID, Matern, Prior


class Region(NamedTuple):
    """Where functions are reported.

    Attributes:
        domain: The labelled template.
        table: The location columns, with a row for each of the domain's points.
        places: Those as numbers: positions, (longitude, latitude), or an area's index.
        graph: Of the areas, if the places are areas.
    """

    domain: xr.DataArray
    table: pd.DataFrame
    places: np.ndarray
    graph: Graph | None = None


class Readings(NamedTuple):
    """The values that are not missing. Reading i has the covariates `table.iloc[row[i]]`.

    `grid` has the place of every value, missing or not: (1, points) for curves, or else (rows, 1).
    """

    table: pd.DataFrame
    region: Region
    row: np.ndarray
    place: np.ndarray
    y: np.ndarray
    size: np.ndarray
    n_missing: int
    grid: np.ndarray

    def every(self) -> "Readings":
        """With the `row` and `place` of every value, missing or not, in the data's order."""
        place = np.broadcast_to(self.grid, (len(self.table), self.grid.shape[1]))
        return self._replace(row=np.arange(len(place)).repeat(place.shape[1]), place=place.ravel())


def gather(data: Curves | Observations, model: Options) -> Readings:
    """Validate the data."""
    prior, family, size = model.lead, model.family, model.trials or model.exposure
    if isinstance(data, Curves):
        table, values = data.covariates, data.values.reshape(len(data), -1)
        region, place = _region_of_curves(data, prior)
    else:
        table, values = data.table, data.values[:, None]
        if data.at == (model.area,):
            raise InputError(
                "With graph=, at= names the column of times. For one map, use prior=BYM2(graph)."
            )
        locations = data.locations[[name for name in data.at if name != model.area]]
        region, place = locate(locations, prior, data.value)
    if model.graph is not None and region.domain.dims != ("t",):
        raise InputError("With graph=, each area has a function on a line, such as time.")
    row, point = np.nonzero(~np.isnan(values))
    grid = place[None] if isinstance(data, Curves) else place[:, None]
    y, place = values[row, point], np.broadcast_to(grid, values.shape)[row, point]
    sizes = np.ones(len(y)) if size is None else _sizes(table, size, row, family)
    wrong = ~FAMILIES[family].allows(y, sizes) | ((sizes == 0) & (y != 0))
    if wrong.any():
        raise InputError(
            f"The {family} family takes {FAMILIES[family].support}, but rows "
            f"{listing(table.index[np.unique(row[wrong])])} hold {listing(np.unique(y[wrong]))}"
            f"{f' (see also their {size!r})' if size else ''}. "
            "Correct them, mark them as missing with NaN, or choose another family."
        )
    used = sizes > 0
    if not used.any():
        raise InputError("Every reading is missing, so there is nothing to fit.")
    n_missing = values.size - int(used.sum())
    return Readings(table, region, row[used], place[used], y[used], sizes[used], n_missing, grid)


def locate(locations: pd.DataFrame, prior: Prior, label: str) -> tuple[Region, np.ndarray]:
    """The region that some locations span, and the point of it at which each lies."""
    names = list(locations)
    graph = _graph(prior, locations)
    wanted = (1,) if graph else (2,) if _on_sphere(prior) else (1, 2)
    if len(names) not in wanted:
        raise InputError(
            f"{type(prior).__name__} needs {' or '.join(map(str, wanted))} location columns here, "
            f"but got {listing(names)}."
        )
    if graph:
        ids = graph.ids
        domain = _template({"area": np.asarray(ids)}, label)
        region = Region(domain, pd.DataFrame({names[0]: ids}), np.arange(len(ids))[:, None], graph)
        return region, graph.locate(locations, names[0], unique=False)
    if isinstance(prior, Matern | IID) and len(names) == 2:
        distinct = locations.drop_duplicates()
        place = locations.groupby(names, sort=False).ngroup().to_numpy()
        return scattered(distinct, prior, label), place
    axes, codes = zip(
        *(np.unique(_axis(locations, name), return_inverse=True) for name in names), strict=True
    )
    shape = tuple(map(len, axes))
    place = np.asarray(np.ravel_multi_index(codes, shape))
    if np.prod(shape) > max(20 * len(np.unique(place)), 400):
        raise InputError(
            f"The places in {listing(names)} form no lattice. Use Matern() for scattered places."
        )
    return lattice(dict(zip(names, axes, strict=True)), label), place


def lattice(axes: dict[str, np.ndarray], label: str) -> Region:
    """A line, or every crossing of two axes."""
    dims = ("t",) if len(axes) == 1 else ("row", "col")
    domain = _template(dict(zip(dims, axes.values(), strict=True)), label)
    for dim, name in zip(dims, axes, strict=True):
        domain[dim].attrs["long_name"] = name
    points = [mesh.ravel() for mesh in np.meshgrid(*axes.values(), indexing="ij")]
    table = pd.DataFrame(dict(zip(axes, points, strict=True)))
    return Region(domain, table, np.column_stack([positions(axis) for axis in points]))


def scattered(locations: pd.DataFrame, prior: Prior, label: str) -> Region:
    """Places in the plane or on the sphere, in the order given."""
    names = list(locations)
    if _on_sphere(prior) and (
        names[0].lower().startswith("lat") or names[1].lower().startswith(("lon", "lng"))
    ):
        names.reverse()
    places = np.column_stack([positions(_axis(locations, name)) for name in names])
    domain = _template({"location": np.arange(len(places))}, label)
    keys = ("lon", "lat") if _on_sphere(prior) else ("x", "y")
    for key, name, values in zip(keys, names, places.T, strict=True):
        domain.coords[key] = ("location", values, {"long_name": name})
    if _on_sphere(prior):
        _check_degrees(places, *names)
    return Region(domain, locations.reset_index(drop=True), places)


def region_at(at: Table | ArrayLike, fitted: Region, prior: Prior) -> Region:
    """New places: a vector for a line, and otherwise a table with the fit's location columns."""
    if fitted.graph:
        raise InputError("Effects already cover every area of the graph: use .mean.sel(area=...).")
    names, label = list(fitted.table), fitted.domain.attrs["long_name"]
    if len(names) == 1 and not (isinstance(at, dict) or hasattr(at, "columns")):
        at = {names[0]: np.atleast_1d(np.asarray(at))}
    table = as_table(at, "at")
    table = pd.DataFrame({name: column(table, name) for name in names})
    if table.empty:
        raise InputError("at= names no place.")
    if len(names) == 1:
        return lattice({names[0]: _axis(table, names[0])}, label)
    return scattered(table, prior, label)


def _region_of_curves(curves: Curves, prior: Prior) -> tuple[Region, np.ndarray]:
    curves.check_flat("GMRFAnova")
    label, names = curves.value_label, [curves.grid_label]
    if len(curves.axes) == 2:
        names = ["lat", "lon"] if _on_sphere(prior) else ["row", "col"]
    region = lattice(dict(zip(names, curves.axes, strict=True)), label)
    if isinstance(prior, Besag | BYM2):
        if len(names) == 2:  # an image's cells are numbered as in Graph.lattice
            cells = pd.DataFrame({"cell": np.arange(region.domain.size)})
            return locate(cells, prior, label)
        return locate(region.table, prior, label)
    if _on_sphere(prior):
        if len(names) == 1:
            raise InputError("The sphere needs images of latitude by longitude, or Observations.")
        region = region._replace(places=region.places[:, ::-1])
        _check_degrees(region.places, "the images' columns", "the images' rows")
    return region._replace(domain=curves.domain), np.arange(region.domain.size)


def _graph(prior: Prior, locations: pd.DataFrame) -> Graph | None:
    """Under `IID`, places that are no numbers or dates are areas without neighbours."""
    if isinstance(prior, Besag | BYM2):
        return prior.graph
    if isinstance(prior, IID) and locations.shape[1] == 1:
        try:
            as_axis(locations.iloc[:, 0])
        except InputError:
            ids = locations.iloc[:, 0].unique()
            return Graph.from_adjacency(sparse.csr_array((len(ids), len(ids))), ids)
    return None


def _sizes(table: pd.DataFrame, name: str, row: np.ndarray, family: str) -> np.ndarray:
    sizes = as_numbers(column(table, name, allow_missing=True), f"Column {name!r}")[row]
    wrong = ~(sizes >= 0) | ((sizes != np.round(sizes)) & (family == "binomial"))
    if wrong.any():
        kind = "whole numbers" if family == "binomial" else "numbers"
        raise InputError(
            f"Column {name!r} must hold {kind} from 0 up, but rows "
            f"{listing(table.index[np.unique(row[wrong])])} hold "
            f"{listing(np.unique(sizes[wrong]))}."
        )
    return sizes


def _axis(table: pd.DataFrame, name: str) -> np.ndarray:
    try:
        return as_axis(table[name], f"Column {name!r}")
    except InputError as error:
        raise InputError(
            f"{error} If it holds area ids, use prior=Besag(graph) or BYM2(graph)."
        ) from None


def _template(coords: dict[str, np.ndarray], label: str) -> xr.DataArray:
    zeros = np.zeros([len(labels) for labels in coords.values()])
    return xr.DataArray(zeros, coords, list(coords), attrs={"long_name": label})


def _on_sphere(prior: Prior) -> bool:
    return isinstance(prior, Matern) and prior.sphere


def _check_degrees(places: np.ndarray, lon: str, lat: str) -> None:
    for values, name, kind, limit in zip(
        places.T, (lon, lat), ("longitude", "latitude"), (360, 90), strict=True
    ):
        if (wrong := np.abs(values) > limit).any():
            raise InputError(
                f"{name!r} is read as {kind} in degrees, but holds "
                f"{listing(np.unique(values[wrong]))}. Name the columns 'lon' and 'lat'."
            )
