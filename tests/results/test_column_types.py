"""Whatever `fit` accepts reloads with the same answers, or `save` refuses and leaves the file."""

import datetime as dt
import enum
import uuid
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from importlib.util import find_spec

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import fmodels as fm
from fmodels.results import storage

N, FOUR = 24, [2, 9, 10, 11]
DAYS = pd.to_datetime([f"2021-{month}-01" for month in FOUR])
Arm = enum.StrEnum("Arm", "w x y z")
Opaque = enum.Enum("Opaque", "w x y z")


def objects(cells):
    return pd.Series(list(cells), dtype=object)


LEVELS = {
    "decimal": objects(map(Decimal, FOUR)),
    "fraction": objects(Fraction(n, 7) for n in FOUR),
    "date": objects(DAYS.date),
    "clock": objects(dt.time(n) for n in FOUR),
    "datetime": objects(dt.datetime(1500, n, 1, tzinfo=dt.UTC) for n in FOUR),
    "duration": objects(dt.timedelta(n) for n in FOUR),
    "bytes": objects(bytes([n, 255]) for n in FOUR),
    "uuid": objects(uuid.UUID(int=n) for n in FOUR),
    "tuple": objects((n, "a") for n in FOUR),
    "mixed": objects([2, "nine", 10.5, "11"]),
    "small floats": objects(np.float32(n / 10) for n in FOUR),
    "cut": pd.Series(pd.cut(FOUR, [0, 5, 9, 10, 20])),
    "interval": pd.Series(pd.IntervalIndex.from_breaks([0, *FOUR])),
    "period": pd.Series(DAYS.to_period("M")),
    "timedelta": pd.Series(pd.to_timedelta(FOUR, "h")),
    "days": pd.Series(DAYS.as_unit("s")),
    "zone": pd.Series(DAYS.tz_localize("Europe/Oslo")),
    "named values": objects(Arm),
    "offset": pd.Series(DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5)))),
    "dated factor": pd.Series(pd.Categorical(DAYS.date, DAYS.date[::-1])),
    "nullable": pd.Series(FOUR, dtype="UInt8"),
    "float32": pd.Series(FOUR, dtype="float32") / 10,
    "complex": pd.Series(FOUR, dtype=complex),
    "string": pd.Series(FOUR, dtype="string"),
    "sparse": pd.Series(FOUR, dtype="Sparse[int]"),
}
with suppress(AttributeError):  # an old pandas cannot read a new dateutil's zones
    LEVELS["dateutil"] = pd.Series(DAYS.tz_localize(tz.gettz("Europe/Oslo")))
ARROW = {
    "int64[pyarrow]": FOUR,
    "string[pyarrow]": list("wxyz"),
    "date32[pyarrow]": DAYS.date,
    "timestamp[us, tz=UTC][pyarrow]": DAYS.tz_localize("UTC"),
}
if find_spec("pyarrow"):
    import pyarrow as pa

    LEVELS |= {dtype: pd.Series(cells, dtype=dtype) for dtype, cells in ARROW.items()}
    LEVELS["arrow decimal"] = LEVELS["decimal"].astype(pd.ArrowDtype(pa.decimal128(4, 1)))

SHORT = {"warmup": 4, "draws": 4, "thin": 1, "chains": 1, "progress": False}
FAMILIES = {
    "mixed": lambda curves: fm.FMM("~ C(v)").fit(curves, **SHORT),
    "profile": lambda curves: fm.ProfileFCAR("~ C(v)", fm.Graph.lattice(4, 6), "area").fit(curves),
    "gmrf": lambda curves: fm.GMRFAnova("~ C(v)").fit(curves, integration="mode", progress=False),
    "dirichlet": lambda curves: fm.GPAnova("v", "matern32").fit(curves, **SHORT),
    "classifier": lambda curves: fm.FMMClassifier(
        formula="~ (1 | v)", inference="variational", calibrate=False
    ).fit(curves, np.arange(N) % 2),
}


def curves_with(levels, seed=0):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(N) % 4
    table = pd.DataFrame({"v": levels.take(codes).reset_index(drop=True), "area": range(N)})
    return fm.Curves(rng.normal(size=(N, 8)) + codes[:, None], covariates=table)


def answers(fit, curves):
    if isinstance(fit, fm.FMMClassifier):
        return list(fit.classes_), fit.predict_proba(curves)
    return fit.terms, fit.predict(curves.covariates).to_numpy()


@pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_fits_reload_with_the_same_answers(family, tmp_path):
    for seed, (name, levels) in enumerate(LEVELS.items()):
        curves = curves_with(levels, seed)
        fit = FAMILIES[family](curves)
        fit.save(tmp_path / "fit.nc")
        (terms, found), wanted = answers(fm.load(tmp_path / "fit.nc"), curves), answers(fit, curves)
        assert terms == wanted[0], name
        np.testing.assert_array_equal(found, wanted[1], name)
    assert storage.family_of(tmp_path / "fit.nc") == family


@pytest.mark.smoke
def test_columns_and_row_labels_come_back_with_their_gaps(tmp_path):
    for name in sorted(LEVELS.keys() - {"named values"}):
        levels = LEVELS[name]
        table = pd.DataFrame({"v": levels.reindex(range(20))})
        table.index = pd.Index(levels, tupleize_cols=False).repeat(5)
        storage.write(table, tmp_path / "a.nc")
        found = storage.read(tmp_path / "a.nc")
        assert list(map(str, found.index)) == list(map(str, table.index)), name
        assert found["v"].isna().tolist() == table["v"].isna().tolist(), name
        assert list(map(repr, found["v"][:4])) == list(map(repr, table["v"][:4])), name
        assert str(found["v"].dtype) == str(table["v"].dtype) or name == "arrow decimal"


def test_an_unknown_type_stops_a_save_only_if_it_is_used(tmp_path):
    path, curves = tmp_path / "fit.nc", curves_with(objects(Opaque))
    with pytest.warns(fm.DataWarning, match="'v', which the model does not use"):
        fm.FMMClassifier(inference="variational").fit(curves, np.arange(N) % 2).save(path)
    older = path.read_bytes()
    used = fm.FMMClassifier(formula="~ v", inference="variational").fit(curves, np.arange(N) % 2)
    with pytest.raises(fm.InputError, match="the model uses 'v'"):
        used.save(path)
    assert path.read_bytes() == older


def test_a_file_of_the_first_release_keeps_its_formula(tmp_path):
    model = fm.FMM("~ x")
    vars(model)["formula"] = "~ x z"
    with pytest.raises(fm.InputError, match="Cannot read the formula"):
        storage.write(model, tmp_path / "a.nc")
    storage.write(fm.FMM("~ I(-x**2)"), tmp_path / "a.nc")
    rows = pd.DataFrame({"x": [1.0, 2, 3]})
    for sign in (-1, 1):
        design = fm.data.formula.build_design(fm.load(tmp_path / "a.nc").formula, rows)
        assert design.fixed[:, 1].tolist() == [sign, 4 * sign, 9 * sign]
        with h5netcdf.File(tmp_path / "a.nc", "a") as file:
            file.attrs["fmodels_format"] = 1
