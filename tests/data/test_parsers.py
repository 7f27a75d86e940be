"""Random files in random dialects, arbitrary bytes, and input that is far too large."""

import bz2
import csv
import gzip
import io
import subprocess
import sys
import zipfile
from contextlib import suppress
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fmodels as fm

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.DataWarning")
READERS = [
    fm.read_curves,
    partial(fm.read_curves, curves_in="columns"),
    partial(fm.read_curves, header=False),
    partial(fm.read_long, curve="id", at="t", value="y"),
    partial(fm.read_observations, at="t", value="y"),
    fm.read_table,
    *(partial(fm.read_graph, format=f) for f in (None, "gal", "gwt", "neighbours", "matrix")),
]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def packed(rng, text):
    raw = text.replace("\n", pick(rng, "\n", "\r\n")).encode(
        pick(rng, "utf-8", "utf-8-sig", "utf-16")
    )
    return pick(rng, bytes, gzip.compress, bz2.compress)(raw)


def test_random_tables_come_back(saved):
    rng = np.random.default_rng(1)
    for _ in range(80):
        values = rng.normal(size=rng.integers(3, 9, 2)).round(4)
        values[rng.integers(len(values)), 1] = np.nan
        grid = np.cumsum(rng.integers(1, 5, values.shape[1])) + pick(rng, 0, 400)
        ids = [f"p{chr(97 + n)}" for n in range(len(values))]
        form = pick(rng, "{}", "X{}", "week-{}", "{} nm", "t_{}")
        table = pd.DataFrame(values, columns=list(map(form.format, grid)))
        table.insert(0, "id", ids)
        if rng.random() < 0.3:
            table = pd.DataFrame({"time": grid} | dict(zip(ids, values, strict=True)))
        sep, decimal = pick(rng, ",.", "\t.", ";,", "|.", "\t,", " .")
        text = table.to_csv(
            sep=sep,
            decimal=decimal,
            index=pick(rng, True, False) and sep != " ",
            na_rep=pick(rng, "NA", "NaN", "."),
            quoting=pick(rng, csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
            lineterminator="\n",
        )
        curves = fm.read_curves(saved(packed(rng, pick(rng, "", "# saved\n", "Trial\n\n") + text)))
        np.testing.assert_array_equal(curves.values, values, text)
        assert (curves.grid.tolist(), list(curves.covariates["id"])) == (grid.tolist(), ids), text


def graph_files(w):
    n, near = len(w), [[str(j + 1) for j in np.flatnonzero(row)] for row in w]
    arcs = [(i + 1, j + 1, w[i, j] / w[i].sum()) for i, j in np.argwhere(w)]
    alone = [i + 1 for i in range(n) if not near[i]]
    counted = [f"{i} {len(row)}\n{' '.join(row)}" for i, row in enumerate(near, 1)]
    yield [f"0 {n} map ID", *counted]
    yield [str(n), *(entry.replace("\n", " ") for entry in counted)]
    yield [f"0 {n} map ID", *(f"{i} {j} {i + j}.5" for i, j, _ in arcs)]
    yield [",".join([str(i), *row]) for i, row in enumerate(near, 1)]
    yield ["id,near", *(f"{i},{' '.join(row)}" for i, row in enumerate(near, 1))]
    yield ["from,to", *(f"{i},{j}.0" for i, j, _ in arcs if i < j), *(f"{i},NA" for i in alone)]
    yield ["i,j,weight", *(f"{i},{j},{x:.3f}" for i, j, x in arcs), *(f"{i},," for i in alone)]
    yield pd.DataFrame(w, range(1, n + 1), range(1, n + 1)).to_csv().splitlines()


def test_random_graphs_come_back(saved):
    rng = np.random.default_rng(2)
    for n in rng.integers(4, 12, 25):
        w = np.triu(rng.random((n, n)) < 0.25, 1)
        w[0, 1:3] = True
        w = (w | w.T).astype(int)
        for rows in graph_files(w):
            graph = fm.read_graph(saved(packed(rng, "\n".join(rows)), "map.txt"))
            order = np.argsort(graph.ids.astype(int))
            np.testing.assert_array_equal(graph.adjacency.toarray()[order][:, order], w, str(rows))


def workbook(**cells):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", 1, 2], ["a", 3.5, 4], ["b", 5, 6]):
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(content)
    return content.getvalue()


def test_arbitrary_bytes_raise_only_input_errors(saved):
    rng = np.random.default_rng(3)
    words = 'id t y 0 1 2 3 -1 1e999 2.5 1,5 X.1 x1_5 NA a # " 08:30 2020-13-01 1/2/20 Jan weight ²'
    words, book = [*words.split(), "", "9" * 30], workbook()
    for _ in range(250):
        cells = rng.choice(words, rng.integers(1, 6, 2))
        text = "\n".join(pick(rng, ",", ",", ",", " ", ";").join(row) for row in cells).encode()
        spoilt = bytearray(pick(rng, book, gzip.compress(text, mtime=0), text + b"\n"))
        spoilt[rng.integers(len(spoilt))] = rng.integers(256)
        long = b"id,t,y\n" + "\n".join(map(",".join, rng.choice(words, (2, 3)))).encode()
        path = saved(pick(rng, text, text, text, long, bytes(spoilt), rng.bytes(40)))
        for reader in READERS:
            with suppress(fm.InputError):
                assert reader(path) is not None


def test_a_stray_cell_is_left_out(saved):
    with pytest.warns(fm.DataWarning, match="XFD1048576"):
        curves = fm.read_curves(saved(workbook(XFD1048576="oops"), "a.xlsx"))
    assert curves.values.tolist() == [[3.5, 4], [5, 6]]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_huge_input_is_refused_within_a_cap_on_memory(saved, tmp_path):
    saved(gzip.compress(b"1,2,3,4,5\n" * 100_000) * 300, "text.gz")
    saved(gzip.compress(b"\n" * 1_000_000) * 20, "lines.gz")
    saved("0 9999999999 map ID\n1 2 1\n2 1 1\n", "map.gwt")
    saved("a," * 100_000 + "\n" + "a,b\n" * 100_000, "ragged.csv")
    with zipfile.ZipFile(saved(workbook(), "bomb.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/padding.xml", b" " * 60_000_000)
    script = """
import resource, numpy as np, pytest, fmodels as fm
from scipy import sparse
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
n = np.arange(100_000)
for call in [
    lambda: fm.read_curves("text.gz"),
    lambda: fm.read_table("lines.gz"),
    lambda: fm.read_curves("bomb.xlsx"),
    lambda: fm.read_graph("map.gwt"),
    lambda: fm.read_graph("ragged.csv"),
    lambda: fm.Graph.lattice(10**5, 10**5),
    lambda: fm.Graph.from_edges([(0, 1)], range(10**10)),
    lambda: fm.Graph.from_adjacency(sparse.coo_array((10**10, 10**10))),
    lambda: fm.Curves(np.broadcast_to(1.0, (10**6, 10**6))),
    lambda: fm.Curves.from_long({"id": n // 5, "t": n, "y": n}, "id", "t", "y"),
]:
    pytest.raises(fm.InputError, call).match("the limit")
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
