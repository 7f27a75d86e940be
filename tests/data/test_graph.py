import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fmodels as fm

W = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]], dtype=float)


def dense(graph):
    return graph.adjacency.toarray()


def test_loops_and_repeated_edges_are_harmless():
    graph = fm.Graph.from_edges([(0, 1), (1, 0), (0, 1), (2, 2), (0, 2), (1, 2), (3, 2)])
    np.testing.assert_array_equal(dense(graph), W)
    np.testing.assert_array_equal(
        dense(fm.Graph.from_adjacency(sparse.coo_matrix(W + np.eye(4)))), W
    )


def test_lattices():
    assert fm.Graph.lattice(3, 4).degree.reshape(3, 4)[0].tolist() == [2, 3, 3, 2]
    assert set(fm.Graph.lattice(3, 4, torus=True).degree) == {4}
    assert fm.Graph.lattice(1, 5).n_edges == 4


def test_row_standardised_weights_are_undone():
    np.testing.assert_array_equal(dense(fm.Graph.from_adjacency(W / W.sum(axis=1)[:, None])), W)
    weighted = W * np.add.outer(range(4), range(4))
    found = dense(fm.Graph.from_adjacency(weighted / weighted.sum(axis=1)[:, None]))
    np.testing.assert_allclose(found / found[0, 1], weighted)


def test_asymmetric_weights_need_consent():
    nearest = np.eye(4)[[1, 0, 1, 2]]
    with pytest.raises(fm.InputError, match="symmetrize=True"):
        fm.Graph.from_adjacency(nearest)
    graph = fm.Graph.from_adjacency(nearest, symmetrize=True)
    np.testing.assert_array_equal(dense(graph), dense(fm.Graph.lattice(1, 4)))


def test_other_libraries():
    libpysal, networkx = pytest.importorskip("libpysal"), pytest.importorskip("networkx")
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    neighbours = {"d": ["c"], "a": ["b", "c"], "c": ["a", "b", "d"], "b": ["a", "c"]}
    w = libpysal.weights.W(neighbours, id_order=list(neighbours))
    w.transform = "r"
    modern = libpysal.graph.Graph.from_dicts(neighbours).transform("r")
    graphs = [
        *map(fm.Graph.from_libpysal, (w, modern)),
        fm.Graph.from_networkx(networkx.Graph(neighbours)),
    ]
    for graph in graphs:
        order = graph.ids.get_indexer(list("abcd"))
        np.testing.assert_array_equal(dense(graph)[np.ix_(order, order)], W)
    squares = [shapely.box(x, y, x + 1, y + 1) for y in range(2) for x in range(3)]
    frame = geopandas.GeoDataFrame({"name": list("uvwxyz")}, geometry=squares)
    rook = fm.Graph.from_geodataframe(frame, "name", rook=True)
    np.testing.assert_array_equal(dense(rook), dense(fm.Graph.lattice(2, 3)))
    assert (rook.ids[0], fm.Graph.from_geodataframe(frame).n_edges) == ("u", 11)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(0, 99_999), min_size=2, max_size=20, unique=True).flatmap(
        lambda codes: st.tuples(st.just(codes), st.permutations(codes))
    ),
    st.sampled_from([int, float, str, "{:05d}".format]),
    st.sampled_from([int, str, "{:05d}".format]),
)
def test_curves_meet_the_graph_by_id(orders, in_table, in_graph):
    codes, shuffled = orders
    ids = list(map(in_graph, codes))
    graph = fm.Graph.from_edges([ids[:2]], ids)
    found = graph.locate(pd.DataFrame({"id": list(map(in_table, shuffled))}), "id")
    assert [codes[position] for position in found] == shuffled


def test_bad_ids_are_listed():
    graph = fm.Graph.from_edges([("01", "001"), ("001", "2")])
    for ids, message in [
        (["2", "7", "8"], "not in the graph: '7', '8'"),
        (["2", "02"], "more than one curve: '02'"),
        ([1], "could be any of"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            graph.locate(pd.DataFrame({"id": ids}), "id")
    with pytest.raises(fm.InputError, match="repeats the ids 'a'"):
        fm.Graph.from_adjacency(W, list("aabc"))
    with pytest.raises(fm.InputError, match="not negative"):
        fm.Graph.from_adjacency(-W)
