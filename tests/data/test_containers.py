import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fmodels as fm

VALUES = np.array([[1.0, 2, 3], [4, 5, 6]])


def test_labelled_containers_bring_their_grid():
    frame = pd.DataFrame(VALUES, ["a", "b"], [10, 20, 30])
    array = xr.DataArray(VALUES, {"id": ["a", "b"], "t": [10, 20, 30]}).assign_coords(
        dose=("id", [0, 1])
    )
    for values in (frame, frame.astype("Int64"), array):
        curves = fm.Curves(values)
        np.testing.assert_array_equal(curves.values, VALUES)
        assert curves.grid.tolist() == [10, 20, 30]
        assert curves.covariates.index.tolist() == ["a", "b"]
    assert fm.Curves(array).covariates["dose"].tolist() == [0, 1]
    shuffled = pd.DataFrame({"dose": [1, 0]}, ["b", "a"])
    assert fm.Curves(frame, covariates=shuffled).covariates["dose"].tolist() == [0, 1]


def test_polars_jax_and_masked_arrays():
    pl = pytest.importorskip("polars")
    curves = fm.Curves(
        pl.DataFrame({"1": [1, None], "5": [2, 3]}), covariates=pl.DataFrame({"g": ["a", "b"]})
    )
    np.testing.assert_array_equal(curves.values, [[1, 2], [np.nan, 3]])
    assert (curves.grid.tolist(), curves.covariates["g"].tolist()) == ([1, 5], ["a", "b"])
    assert fm.Curves(jnp.array(VALUES), jnp.arange(3), {"x": jnp.ones(2)}).values.dtype == float
    assert fm.Curves(np.ma.masked_equal(VALUES, 5)).complete.tolist() == [True, False]


def test_an_unsorted_grid_is_sorted_and_the_input_is_copied():
    values = VALUES.copy()
    curves, same = fm.Curves(values, [3, 1, 2]), fm.Curves(values)
    values[:] = 0
    assert (curves.grid.tolist(), curves.values[0].tolist()) == ([1, 2, 3], [2, 3, 1])
    np.testing.assert_array_equal(same.values, VALUES)


def test_selection_keeps_row_labels():
    curves = fm.Curves(VALUES, covariates={"dose": [0, 1]})
    for rows in ([False, True], [1], 1, slice(1, None), (curves.covariates["dose"] > 0)[::-1]):
        assert curves[rows].covariates.index.tolist() == [1]
        assert curves[rows].values.tolist() == [[4, 5, 6]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3],), "shape"),
        (([[1, 2], [3]],), "rectangular"),
        (([["a", "b"]],), "real numbers"),
        ((VALUES * 1j,), "real numbers"),
        ((VALUES, [1, 2]), "one curve a row"),
        ((VALUES, [1, 2, 2]), "repeats the points 2"),
        ((VALUES, [1, np.nan, 2]), "positions 1"),
        ((VALUES, None, {"x": [1]}), "2 curves but 1 rows"),
        (([[1, 2], [np.inf, 0]],), "rows 1 hold infinite"),
        ((np.zeros((2, 3, 4)), [1, 2, 3]), "pair"),
    ],
)
def test_bad_curves_are_explained(arguments, message):
    with pytest.raises(fm.InputError, match=message):
        fm.Curves(*arguments)


def test_long_tables():
    table = pd.DataFrame(
        {"id": list("bbaa"), "t": [2, 1, 1, 3], "y": [1, 2, 3, 4], "g": list("uuvv")}
    )
    curves = fm.Curves.from_long(table, curve="id", at="t", value="y")
    np.testing.assert_array_equal(curves.values, [[2, 1, np.nan], [3, np.nan, 4]])
    assert curves.covariates.to_dict("list") == {"id": ["b", "a"], "g": ["u", "v"]}
    with pytest.raises(fm.InputError, match="Rows 2, 3 repeat"):
        fm.Curves.from_long(table.assign(id="a", t=[1, 2, 1, 2]), "id", "t", "y")
    readings = fm.Observations(table, at="t", value="y")
    assert list(readings.covariates) == ["id", "g"]
    assert readings[table["t"] == 1].values.tolist() == [2, 3]
    with pytest.raises(fm.InputError, match="no column 'depth'"):
        fm.Observations(table, at="depth", value="y")
