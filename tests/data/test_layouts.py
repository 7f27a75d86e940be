import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import fmodels as fm

VALUES = [[7.5, 2.25, 4.5], [6.5, 1.75, 5.25], [8.25, 2.5, 3.75]]
ROWS = [",".join(map(str, row)) for row in VALUES]
COLUMNS = [",".join(map(str, row)) for row in zip(*VALUES, strict=True)]


def days(*texts):
    return np.array(texts, "datetime64[us]").tolist()


def lines(header, labels, rows):
    return "\n".join([header, *map(str.__add__, labels, rows)]) + "\n"


@pytest.mark.parametrize(
    ("headers", "grid"),
    [
        ("day-1,day-2,day-10", [1, 2, 10]),
        ("t-2,t-1,t0", [-2, -1, 0]),
        ("t_-1,t_0,t_1", [-1, 0, 1]),
        ("X.5,X0,X5", [-5, 0, 5]),
        ("x_5,x0,x5", [-5, 0, 5]),
        ("Week 1,week2,Week_3", [1, 2, 3]),
        ("1.5 mm,2 mm,3 mm", [1.5, 2, 3]),
        ("900 cm-1,910 cm-1,920 cm-1", [900, 910, 920]),
        ("0,30min,2h", [0, 30, 120]),
        ("co2_1,co2_2,co2_4", [1, 2, 4]),
        ("x7_5,x8,x8_5", [7.5, 8, 8.5]),
        ("23:00,23:30,00:15", [23, 23.5, 24.25]),
        ("X08.00,X08.30,X09.00", [8, 8.5, 9]),
        ("Nov,Dec,Jan", [11, 12, 13]),
        ("2021Q4,2022Q1,2022Q2", days("2021-10", "2022-01", "2022-04")),
        ("Dec-19,Jan-20,Feb-20", days("2019-12", "2020-01", "2020-02")),
        ("202011,202012,202101", days("2020-11", "2020-12", "2021-01")),
        ("2020.12,2021.01,2021.02", days("2020-12", "2021-01", "2021-02")),
        ("2000.01,2000.02,2000.03", [2000.01, 2000.02, 2000.03]),
        ("20200131,20200201,20200202", days("2020-01-31", "2020-02-01", "2020-02-02")),
        ("31/01/2021,2021-02-01,02/03/2021", days("2021-01-31", "2021-02-01", "2021-03-02")),
    ],
)
@pytest.mark.filterwarnings("error::fmodels.DataWarning")
def test_a_file_and_its_frames_agree(saved, headers, grid):
    path = saved(lines(f"id,arm,{headers}", ["11,a,", "12,b,", "13,a,"], ROWS))
    for curves in (
        fm.read_curves(path),
        fm.Curves(pd.read_csv(path)),
        fm.Curves(pl.read_csv(path)),
    ):
        assert (curves.grid.tolist(), curves.values.tolist()) == (grid, VALUES)
        assert curves.covariates.to_dict("list") == {"id": [11, 12, 13], "arm": ["a", "b", "a"]}
        assert "Covariates: 'id', 'arm'" in curves.notes[0]


@pytest.mark.parametrize(
    ("text", "grid"),
    [
        ("\n".join(ROWS), [0, 1, 2]),
        (lines("# 5,6,9", [""] * 3, ROWS), [5, 6, 9]),
        (lines("# by hand\n# 5 6 9", [""] * 3, ROWS).replace(",", " "), [5, 6, 9]),
        (lines("V1,V2,V3", ["a,", "b,", "c,"], ROWS).replace(",", "\t"), [1, 2, 3]),
        (lines("X.1,X,X1,X2,X3", ["1,1,", "2,2,", "3,3,"], ROWS), [1, 2, 3]),
        (lines("Time (s),left,right,both", ["0,", "2,", "3,"], COLUMNS), [0, 2, 3]),
        (lines("nm,S1,S2,S3", ["5,", "6,", "9,"], COLUMNS), [5, 6, 9]),
        (lines(",depth,a,b,c", ["0,5,", "1,6,", "2,9,"], COLUMNS), [5, 6, 9]),
        (lines("year,m1,m2,m3", ["2001,", "2002,", "2003,"], ROWS), [1, 2, 3]),
    ],
)
@pytest.mark.filterwarnings("error::fmodels.DataWarning")
def test_layouts_are_found(saved, text, grid):
    curves = fm.read_curves(saved(text))
    assert (curves.grid.tolist(), curves.values.tolist()) == (grid, VALUES)


def test_two_readings_are_refused_and_each_can_be_chosen(saved):
    path = saved("71.2,80.4,90.1\n70.5,82.2,91.7\n73.1,79.9,88.6\n")
    with pytest.raises(fm.InputError, match=r"header=True.*header=False"):
        fm.read_curves(path)
    assert [len(fm.read_curves(path, header=choice)) for choice in (True, False)] == [2, 3]
    path = saved(lines("time,1,2,3", ["5,", "6,", "9,"], COLUMNS))
    with pytest.raises(fm.InputError, match=r"curves_in='columns'.*curves_in='rows'"):
        fm.read_curves(path)
    assert fm.read_curves(path, curves_in="columns").values.tolist() == VALUES
    assert fm.read_curves(path, curves_in="rows").values.T.tolist() == VALUES


def test_a_grid_column_without_a_header(saved):
    values, text = np.random.default_rng(0).normal(size=(2, 8)), io.StringIO()
    np.savetxt(text, np.column_stack([np.arange(8) / 4, *values]))
    with pytest.raises(fm.InputError, match=r"curves_in='columns'"):
        fm.read_curves(saved(text.getvalue()))
    curves = fm.read_curves(saved(text.getvalue()), curves_in="columns")
    assert (curves.grid[-1], curves.values.tolist()) == (1.75, values.tolist())


def test_labelled_containers_with_curves_in_columns():
    frame = pd.DataFrame(np.transpose(VALUES), pd.Index([5, 6, 9], name="time"), list("abc"))
    for values in (frame, frame.reset_index(), xr.DataArray(frame.rename_axis(columns="id"))):
        curves = fm.Curves(values)
        assert (curves.grid.tolist(), curves.values.tolist()) == ([5, 6, 9], VALUES)


def test_covariates_meet_curves_by_label():
    frame = pd.DataFrame(VALUES, pd.Index(list("abc"), name="id"))
    table = {"id": list("cab"), "dose": [3, 1, 2]}
    indexed = pd.DataFrame(table).set_index("id")
    for values in (frame, frame.reset_index(), xr.DataArray(frame)):
        for covariates in (table, pl.DataFrame(table), indexed, indexed.to_xarray()):
            assert fm.Curves(values, None, covariates).covariates["dose"].tolist() == [1, 2, 3]
    with pytest.raises(fm.InputError, match="no row labelled 'a'"):
        fm.Curves(frame, covariates=indexed.rename(index={"a": "A"}))


def test_long_files(saved):
    text = "plot,at,y,age\n1.1,11:30 PM,1,5\n1.1,12:30 AM,2,6\n1.10,11:30 PM,3,7\n"
    with pytest.warns(fm.DataWarning, match="'age' is no covariate"):
        curves = fm.read_long(saved(text), "plot", "at", "y")
    assert (curves.grid.tolist(), list(curves.covariates["plot"])) == (
        [23.5, 24.5],
        ["1.1", "1.10"],
    )
    with pytest.raises(fm.InputError, match="'age' is no covariate"):
        fm.FMM("~ age").fit(curves)
    melted = fm.read_long(saved("id,name,y\na,X10,1\na,X2,2\n"), "id", "name", "y")
    assert (melted.grid.tolist(), melted.values.tolist()) == ([2, 10], [[2, 1]])


def test_labelled_rows_without_a_header(saved):
    with pytest.warns(fm.DataWarning, match="first 2 columns"):
        curves = fm.read_curves(saved("\n".join(f"s{n},a,{row}" for n, row in enumerate(ROWS))))
    assert curves.values.tolist() == VALUES


def test_one_way_lists_of_neighbours_are_not_cut(saved):
    for text in ("area,neighbours\na,b;c\nb,c\n", "a b c\nb c\n"):
        with pytest.raises(fm.InputError, match="format='neighbours'"):
            fm.read_graph(saved(text))
    graph = fm.read_graph(saved("a,b;c\nb,c\n"), format="neighbours", symmetrize=True)
    assert graph.degree.tolist() == [2, 2, 2]


@pytest.mark.parametrize("months", [[202010, 202012, 202101], [2020.1, 2020.12, 2021.01]])
def test_a_long_table_may_number_its_months(months):
    table = pd.DataFrame({"id": list("aaabbb"), "month": months * 2, "y": range(6)})
    grid = fm.Curves.from_long(table, "id", "month", "y").grid
    assert grid.tolist() == days("2020-10", "2020-12", "2021-01")
