import gzip
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fmodels as fm

TEXT = "id,town,1,2,3\n001,Orléans,1.5,2,\n020,Köln,-3,4.25,1000.5\n"
VALUES = [[1.5, 2, np.nan], [-3, 4.25, 1000.5]]
GZIPPED = gzip.compress(TEXT.encode(), mtime=0)  # the clock would get into the tests' names


def assert_read(curves, grid=(1, 2, 3)):
    np.testing.assert_array_equal(curves.values, VALUES)
    np.testing.assert_array_equal(curves.grid, grid)
    assert curves.covariates.to_dict("list") == {"id": ["001", "020"], "town": ["Orléans", "Köln"]}


FORMS = {
    "plain": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "gzip": GZIPPED,
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "excel hint": "sep=;\n" + TEXT.replace(",", ";"),
    "title": "Survey of towns, 2020\n\n" + TEXT,
    "padded title": "Survey,,,,\n,,,,\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n"),
    "stray spaces": TEXT.replace(",", " , "),
    "trailing commas": TEXT.replace("\n", ",\n"),
    "thousands": TEXT.replace("1000.5", '"1,000.5"'),
    "header again": TEXT.replace("020", "id,town,1,2,3\n020"),
    "wide digits": TEXT.replace("1,2,3", "\uff11\uff0e\uff10,2,3"),
    "R headers": TEXT.replace("1,2,3", "X1,X2,X3"),
    "prefixed headers": TEXT.replace("1,2,3", "t_1,t_2,t_3"),
    **{
        word: TEXT.replace("2,\n", f"2,{word}\n")
        for word in ("NA", "n/a", "#N/A", "NaN", "NULL", ".")
    },
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_every_form_reads_alike(saved, form):
    assert_read(fm.read_curves(saved(FORMS[form])))


def test_a_legacy_code_page_is_read_and_mentioned(saved):
    with pytest.warns(fm.DataWarning, match="line 2.*encoding="):
        assert_read(fm.read_curves(saved(TEXT.encode("cp1252"))))
    assert_read(fm.read_curves(saved(TEXT.encode("mac_roman")), encoding="mac_roman"))


def test_a_wide_table_takes_axis_titles(saved):
    curves = fm.read_curves(saved("id,1,2\na,3,4\n"), grid_label="week", value_label="kg")
    assert (curves.grid_label, curves.value_label) == ("week", "kg")


def test_dates(saved):
    days = np.array(["2020-01-02", "2020-02-02", "2020-03-02"], dtype="datetime64[D]")
    for headers in ("2020-01-02,2020-02-02,2020-03-02", "X2020.01.02,X2020.02.02,X2020.03.02"):
        assert_read(fm.read_curves(saved(TEXT.replace("1,2,3", headers))), days)
    path = saved(TEXT.replace("1,2,3", "02/01/2020,02/02/2020,02/03/2020"))
    assert_read(fm.read_curves(path, dayfirst=True), days)
    with pytest.raises(fm.InputError, match="dayfirst"):
        fm.read_curves(path)


def test_workbooks(tmp_path):
    book, days = openpyxl.Workbook(), [datetime(2020, 1, day) for day in (1, 2, 3)]
    for row in (
        ["Survey"],
        [],
        ["id", "town", *days],
        ["001", "Orléans", 1.5, 2],
        [20, "Köln", *VALUES[1]],
    ):
        book.active.append(row)
    book.active["A5"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    assert_read(fm.read_curves(tmp_path / "a.xlsx"), np.array(days, "datetime64[D]"))
    book.copy_worksheet(book.active)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(fm.InputError, match="sheet="):
        fm.read_curves(tmp_path / "a.xlsx")


def test_columns_and_long_tables(saved):
    wide = fm.read_curves(
        saved("t;001;020\n1;1,5;-3\n2;2;4,25\n3;NA;1000,5\n"), curves_in="columns"
    )
    text = "id,t,y\n001,1,1.5\n001,2,2\n020,3,1000.5\n020,1,-3\n020,2,4.25\n"
    for curves in (wide, fm.read_long(saved(text), "id", "t", "y")):
        np.testing.assert_array_equal(curves.values, VALUES)
        assert curves.covariates["id"].tolist() == ["001", "020"]
    assert fm.read_observations(saved(text), "t", "y").values.sum() == 1005.25


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("id,1,2\n", "no curves"),
        ("a,b\n1,2\n", "no column is headed"),
        (TEXT.replace("4.25", "<LOD"), "line 3, under '2': '<LOD'"),
        (TEXT.replace("4.25", "inf"), "infinite"),
        (TEXT + "030,Bonn,1\n", "line 4: 3 cells"),
        (TEXT.replace("1,2,3", "1,2,2.0"), "repeats the points"),
        ('id,1,2\na,"1,234","5,678"\n', "decimals or thousands"),
        ("id,a1,a2,b1,b2\nx,1,2,3,4\n", "prefix="),
        (GZIPPED[:-9], "Cannot read"),
        (b"PK\x03\x04 and no more", "not a readable"),
    ],
)
def test_bad_files_are_explained(saved, content, message):
    with pytest.raises(fm.InputError, match=message):
        fm.read_curves(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "Total,,-1.5,6.25,1000.5\n", "summary"),
        (TEXT.replace("1,2,3", "#REF!,2,3"), "column 3"),
        (TEXT.replace("1,2,3", "1,two,3"), "column 4"),
        ("age,1,2\n30,1,2\n41,1,2\nold,1,2\n", "read as text, because of 'old'"),
    ],
)
def test_doubtful_files_get_a_warning(saved, content, message):
    with pytest.warns(fm.DataWarning, match=message):
        fm.read_curves(saved(content))


def test_limits(saved, tmp_path):
    with pytest.raises(fm.InputError, match="max_bytes"):
        fm.read_curves(saved(gzip.compress(TEXT.encode() * 100)), max_bytes=1000)
    with pytest.raises(fm.InputError, match="Cannot read"):
        fm.read_curves(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "from,to\n01,02\n02,03\n04,\n"),
        ("a.txt", "01 02\n02 03\n03 02\n04\n"),
        ("a.csv", "Borders\n\na;b;weight\n01;02;1,0\n02;03;1,0\n04;;\n".encode("utf-16")),
        ("a.csv", ",a,b\n0,01,02\n1,02,03\n2,04,04\n"),
        ("a.gal", "0 4 map id\n01 1\n02\n02 2\n01 03\n03 1\n02\n04 0\n\n"),
    ],
)
def test_graph_files(saved, name, content):
    graph = fm.read_graph(saved(content, name))
    assert graph.ids.tolist() == ["01", "02", "03", "04"]
    assert graph.degree.tolist() == [1, 2, 1, 0]


def test_bad_graph_files(saved):
    for name, content, message in [
        ("a.gal", "2\n1 1\n2\n2 0\n", "symmetrize"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "announces 3"),
        ("a.csv", "a,b,c\n1,2,3\n", "two columns"),
        ("a.csv", "ann,bob\ncy,di\ned,flo\n", "header="),
    ]:
        with pytest.raises(fm.InputError, match=message):
            fm.read_graph(saved(content, name))


@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 5), st.just(4)),
        elements=st.floats(-1e12, 1e12) | st.just(np.nan),
    ),
    st.sampled_from([(",", "."), ("\t", "."), (";", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.text("ab é,;\"'", max_size=6),
)
@pytest.mark.filterwarnings("ignore::fmodels.DataWarning")
def test_what_pandas_writes_comes_back_exactly(tmp_path, values, marks, encoding, note):
    table = pd.DataFrame(values, columns=[1, 2, 4, 8]).assign(note=f"x{note}x")
    table.to_csv(tmp_path / "a.csv", sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    curves = fm.read_curves(tmp_path / "a.csv")
    np.testing.assert_array_equal(curves.values, values)
    assert set(curves.covariates["note"]) == {f"x{note}x"}
