"""The priors' matrices against the formulas that they discretise."""

import numpy as np
import pytest
from scipy import special

import fmodels as fm
from fmodels.models.gmrf.kernels.hyper import Batch
from fmodels.models.gmrf.prepare import intrinsic, mesh
from fmodels.models.gmrf.prepare.space import condensed_spectrum
from fmodels.sampling.runtime import precision

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 25))


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def marginal_variances(structure):
    return np.diag(np.linalg.pinv(structure, rcond=1e-11, hermitian=True))


@pytest.mark.smoke
def test_the_lattice_has_the_thin_plate_stencil():
    structure = fm.RandomWalk(2).space(grid(np.arange(7.0), np.arange(8.0))).structure.toarray()
    centre = structure[3 * 8 + 3].reshape(7, 8)[1:6, 1:6]
    edge, near, middle = [0, 0, 1, 0, 0], [0, 2, -8, 2, 0], [1, -8, 20, -8, 1]
    np.testing.assert_allclose(centre / centre[0, 2], [edge, near, middle, near, edge], atol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("axes", "cyclic", "nullities"),
    [
        ([UNEVEN], False, (1, 2, 3)),
        ([UNEVEN], True, (1, 1, 1)),
        ([UNEVEN[:6], np.arange(7.0)], False, (1, 3, 6)),
        ([UNEVEN[:6], np.arange(7.0)], (False, True), (1, 2, 3)),
    ],
)
def test_walks_have_the_right_rank_and_unit_generalised_variance(order, axes, cyclic, nullities):
    space = fm.RandomWalk(order, cyclic).space(grid(*axes))
    structure = space.structure.toarray()
    assert len(space) - np.linalg.matrix_rank(structure) == space.nullity == nullities[order - 1]
    assert np.log(marginal_variances(structure)).mean() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_an_uneven_cyclic_walk_measures_the_squared_derivative(order):
    even = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    knots = even + 0.5 * np.sin(even)
    f = np.sin(2 * knots)
    energy = f @ intrinsic.roughness(knots, order, 2 * np.pi) @ f
    assert energy == pytest.approx(np.pi * 4**order, rel=0.01)


def test_a_cycle_that_lists_both_ends_has_one_node_for_them():
    space = fm.RandomWalk(cyclic=True, period=24).space(np.arange(25.0)[:, None])
    reader = space.interpolate(np.array([[0], [24], [23.5], [-0.5]])).toarray()
    np.testing.assert_allclose(reader[:, [0, 23]], [[1, 0], [1, 0], [0.5, 0.5], [0.5, 0.5]])


def test_crowded_places_are_thinned_to_knots():
    places = np.sort(np.random.default_rng(0).random(5000))[:, None]
    space = fm.RandomWalk(3).space(places)
    assert 250 < len(space) <= 300
    np.testing.assert_allclose(space.interpolate(places).sum(axis=1), 1)


def test_besag_is_weighted_and_scaled_by_component():
    pairs = [(0, 1), (1, 2), (2, 3), (4, 5), (5, 6), (4, 6)]
    space = intrinsic.graph_space(fm.Graph.from_edges(pairs, range(8), [1, 3, 1, 2, 2, 2]))
    structure = space.structure.toarray()
    assert space.nullity == 3
    assert structure[1, 2] / structure[0, 1] == pytest.approx(3)
    for areas in (slice(0, 4), slice(4, 7)):
        assert np.log(marginal_variances(structure)[areas]).mean() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_a_condensed_spectrum_gives_the_determinant(order):
    space = fm.RandomWalk(order).space(grid(np.arange(15.0), np.arange(20.0)))
    values, counts = condensed_spectrum(300 * space.structure, space.nullity, space.largest)
    shifts = np.logspace(-6, 12, 40)[:, None]
    exact = np.log(space.spectrum[0] + shifts).sum(axis=1)
    np.testing.assert_allclose(np.log(values + shifts) @ counts, exact, atol=0.01)


def covariance_with_first(space, places, alpha, dimension, sd, reach):
    with precision():
        batch = Batch(*space.spectrum, 1, 0, "matern", alpha, dimension)
        coefficients = np.asarray(batch.coefficients(np.log([sd, reach / space.unit])))
    q = sum(c * power for c, power in zip(coefficients, space.powers(alpha), strict=True))
    reader = space.interpolate(places).toarray()
    return reader @ np.linalg.solve(q.toarray(), reader[0])


@pytest.mark.parametrize("alpha", [2, 3, 4])
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_spde_has_the_matern_covariance(alpha, dimension):
    space = fm.Matern(alpha=alpha).space(np.array([[0.0] * dimension, [24.0] * dimension]))
    places = np.r_[[[8.0, 12.0]], np.random.default_rng(0).uniform(0, 24, (60, 2))][:, :dimension]
    nu = alpha - dimension / 2
    r = np.sqrt(8 * nu) / 14 * np.linalg.norm(places - places[0], axis=1).clip(1e-9)
    matern = r**nu * special.kv(nu, r) / 2 ** (nu - 1) / special.gamma(nu)
    covariance = covariance_with_first(space, places, alpha, dimension, 3, 14)
    np.testing.assert_allclose(covariance / 9, matern, atol=0.04)


def test_the_spde_on_the_sphere_has_the_covariance_of_its_harmonics():
    places = np.random.default_rng(0).uniform([-180, -90], [180, 90], (200, 2))
    space, degree = fm.Matern(sphere=True).space(places), np.arange(400)[:, None]
    power = (2 * degree + 1) / (8 / np.radians(90) ** 2 + degree * (degree + 1)) ** 2
    cosines = (mesh.unit_vectors(places) @ mesh.unit_vectors(places)[0]).clip(-1, 1)
    exact = (power * special.eval_legendre(degree, cosines)).sum(axis=0) / power.sum()
    covariance = covariance_with_first(space, places, 2, 0, 3, 90)
    np.testing.assert_allclose(covariance[1:] / 9, exact[1:], atol=0.03)
    assert covariance[0] / 9 == pytest.approx(1, abs=0.06)  # interpolation smooths a little
    assert space.mass.sum() == pytest.approx(4 * np.pi, rel=0.01)


def test_the_planar_mesh_reproduces_a_plane():
    places = np.random.default_rng(0).uniform([3, -5], [9, 40], (200, 2))
    reader = fm.Matern(nodes=40).space(places).interpolate(places).toarray()
    nodes = np.linalg.lstsq(reader, places @ [2, -1])[0]
    assert (reader > 0).sum(axis=1).max() == 3
    np.testing.assert_allclose(reader @ nodes, places @ [2, -1], atol=1e-8)
