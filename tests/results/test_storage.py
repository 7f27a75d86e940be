import json
import zlib
from dataclasses import dataclass

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fmodels as fm
from fmodels.data.registry import storable
from fmodels.results import storage

pytestmark = pytest.mark.smoke


@storable
@dataclass
class Parcel:
    content: object


def test_tables_and_arrays_come_back_whole(tmp_path):
    table = pd.DataFrame(
        {
            "id": ["01", None, "=1+1"] * 7,
            "âge / an": [1.5, np.nan, 3] * 7,
            "count": pd.array([1, None, 3] * 7, "Int64"),
            "flag": [True, False, True] * 7,
            "grade": pd.Categorical(["b", "a", None] * 7, ["b", "a"], ordered=True),
            "day": pd.date_range("2020-01-01", periods=21),
            "zoned": pd.date_range("2020-01-01", periods=21, tz="UTC"),
            "mixed": [1, "one", (1, 2)] * 7,
        },
        pd.MultiIndex.from_product([range(7), list("xyz")], names=["n", "c"]),
    )
    curves = fm.Curves(np.random.default_rng(0).normal(size=(21, 20)), table["day"][:20], table)
    storage.write(Parcel({1: curves, "graph": fm.Graph.lattice(3, 4)}), tmp_path / "a.nc")
    content = fm.load(tmp_path / "a.nc").content
    pd.testing.assert_frame_equal(content[1].covariates, table)
    np.testing.assert_array_equal(content[1].values, curves.values)
    np.testing.assert_array_equal(content[1].grid, curves.grid)
    assert (content["graph"].adjacency != fm.Graph.lattice(3, 4).adjacency).nnz == 0
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as plain:
        assert plain.attrs["fmodels_format"] == storage.FORMAT_VERSION


@pytest.mark.parametrize("shape", [(2, 2, 3), (4, 5, 6)])
@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_arrays_keep_their_order_in_memory(tmp_path, shape, axes):
    array = np.random.default_rng(0).normal(size=shape).transpose(axes)
    storage.write(Parcel(array), tmp_path / "a.nc")
    loaded = fm.load(tmp_path / "a.nc").content
    np.testing.assert_array_equal(loaded, array)
    assert loaded.strides == array.strides


@pytest.fixture
def path(tmp_path):
    storage.write(Parcel(np.arange(5000.0)), tmp_path / "a.nc")
    return tmp_path / "a.nc"


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(array):
        raise OSError("no space left")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(storage, "_checksum", full_disk)
        storage.write(Parcel(np.ones(50)), path)
    assert list(path.parent.iterdir()) == [path]
    assert len(fm.load(path).content) == 5000


def test_newer_and_damaged_files_are_refused(path):
    whole = path.read_bytes()
    at = whole.index(np.float64(2500).tobytes())
    for damaged in (whole[: len(whole) // 2], whole[:at] + b"\x01" + whole[at + 1 :], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(fm.InputError, match="damaged"):
            fm.load(path)
    path.write_bytes(whole)
    with h5netcdf.File(path, "a") as file:
        file.attrs["fmodels_format"] = storage.FORMAT_VERSION + 1
    with pytest.raises(fm.InputError, match="Upgrade"):
        fm.load(path)


def test_older_files_pass_through_migrations(path, monkeypatch):
    version = storage.FORMAT_VERSION
    monkeypatch.setattr(storage, "FORMAT_VERSION", version + 1)
    monkeypatch.setitem(
        storage.MIGRATIONS, version, lambda outline, _: outline["fields"]["content"]
    )
    assert fm.load(path).sum() == np.arange(5000).sum()


@pytest.mark.parametrize(
    ("outline", "message"),
    [
        ({"kind": "object", "class": "Popen", "fields": {}}, "not a saved"),
        ({"kind": "object", "class": "FMM", "fields": {"formula": "~ print(1)"}}, "cannot call"),
    ],
)
def test_a_file_cannot_name_code(tmp_path, outline, message):
    text = np.frombuffer(json.dumps(outline).encode(), np.uint8)
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.attrs.update(fmodels_format=1, fmodels_family="mixed")
        file.dimensions["n"] = len(text)
        file.create_variable("outline", ("n",), data=text).attrs["crc32"] = zlib.crc32(text)
    with pytest.raises(fm.InputError, match=message):
        fm.load(tmp_path / "a.nc")
