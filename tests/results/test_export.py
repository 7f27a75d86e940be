import numpy as np
import pytest
import xarray as xr

from fmodels.results.export import to_arviz


@pytest.mark.smoke
def test_every_effect_reaches_arviz_and_its_file(tmp_path):
    names = {"t": "t__", "t_": "t_", "draw": "draw_", "dose[mg/kg]": "dose[mg\u2215kg]"}
    posterior = {
        name: xr.DataArray(np.full((6, 2), float(k)), {"t": [0, 5]}, ("draw", "t"))
        for k, name in enumerate(names)
    }
    to_arviz(posterior, 2, None, {}).to_netcdf(str(tmp_path / "a.nc"), engine="h5netcdf")
    with xr.open_dataset(tmp_path / "a.nc", group="posterior", engine="h5netcdf") as found:
        for k, (name, safe) in enumerate(names.items()):
            np.testing.assert_array_equal(found[safe], np.full((2, 3, 2), k))
            assert found[safe].attrs["term"] == name
