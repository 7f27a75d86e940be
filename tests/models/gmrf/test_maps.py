import numpy as np
import pytest
import xarray as xr

import fmodels as fm
from fmodels.results.maps import hammer

RNG = np.random.default_rng(0)


def effect_on(means, dim, **coords):
    domain = xr.DataArray(np.zeros(len(means)), dims=dim).assign_coords(coords)
    return fm.Effect(RNG.normal(means, 0.01, (200, len(means))), domain)


def test_areas_meet_their_shapes_by_id():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(i, 0, i + 1, 1) for i in range(3)]
    shapes = geopandas.GeoDataFrame({"code": ["03", "01", "02"]}, geometry=squares)
    effect = effect_on([-1, 0, 1], "area", area=[1, 2, 3])
    ax = effect.plot(shapes=shapes)
    redness = ax.collections[1].get_facecolor() @ [1, 0, -1, 0]
    assert list(np.argsort(redness)) == [1, 2, 0]
    assert "shapes=" in effect.plot_excursion().get_xlabel()
    with pytest.raises(fm.InputError, match="No id in shapes"):
        effect.plot(shapes=shapes.assign(code=list("xyz")), ids="code")


@pytest.mark.parametrize("count", [20, 600])
@pytest.mark.parametrize("names", [("lon", "lat"), ("x", "y")])
def test_places_are_coloured_by_the_mean(count, names):
    places = RNG.uniform([-180, -90], [180, 90], (count, 2)).T
    coords = {n: ("location", p, {"long_name": n}) for n, p in zip(names, places, strict=True)}
    effect = effect_on(np.maximum(places[1], 0), "location", **coords)
    np.testing.assert_allclose(effect.plot().collections[-1].get_array(), effect.mean)


def test_the_globe_keeps_areas():
    lon, lat = RNG.uniform(-179, 179, 50), RNG.uniform(-89, 89, 50)
    here = np.array(hammer(lon, lat))
    east, north = hammer(lon + 1e-5, lat) - here, hammer(lon, lat + 1e-5) - here
    areas = (east[0] * north[1] - east[1] * north[0]) / np.cos(np.radians(lat))
    np.testing.assert_allclose(areas, areas[0], rtol=1e-4)
