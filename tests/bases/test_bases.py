from itertools import combinations

import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import fmodels as fm
from fmodels.bases.compression import shared_coefficients
from fmodels.bases.rotation import decorrelated

WAVELETS = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
bases = st.sampled_from([fm.Fourier(), fm.Spline(), fm.Identity(), fm.Polynomial()]) | st.builds(
    fm.Wavelet, st.sampled_from(WAVELETS)
)
shapes = st.tuples(st.integers(1, 150)) | st.tuples(st.integers(1, 13), st.integers(1, 13))
shapes |= st.tuples(*[st.integers(1, 6)] * 3)


def build(basis, *shape, values=None):
    values = np.zeros((1, np.prod(shape))) if values is None else values
    return basis.build(values, tuple(map(np.arange, shape)))


@settings(max_examples=80, derandomize=True, deadline=None)
@given(bases, shapes, st.booleans())
def test_every_basis_is_orthonormal_at_every_size(basis, shape, rotate):
    transform, eye = build(basis, *shape), np.eye(np.prod(shape))
    if rotate:
        transform = decorrelated(transform, np.random.default_rng(0).normal(size=(9, len(eye))), 9)
    phi = transform.inverse(eye)
    np.testing.assert_allclose(phi @ phi.T, eye, atol=1e-8)
    np.testing.assert_allclose(transform.forward(phi), eye, atol=1e-8)
    np.testing.assert_allclose(transform.inverse_squared(eye), phi**2, atol=1e-10)


@pytest.mark.parametrize("basis", [fm.Wavelet("haar", 10), fm.Wavelet("sym8"), fm.Fourier()])
def test_long_curves_need_no_dense_matrix(basis):
    values = np.random.default_rng(0).normal(size=(2, 100_003))  # a T x T matrix would be 80 GB
    transform = build(basis, 100_003)
    np.testing.assert_allclose(transform.inverse(transform.forward(values)), values, atol=1e-9)


def test_inner_wavelets_are_pywavelets():
    values = np.random.default_rng(0).normal(size=64)
    ours = build(fm.Wavelet("db3", levels=1), 64).forward(values[None])[0]
    theirs = pywt.dwt(values, "db3", mode="zero")[1]
    np.testing.assert_allclose(ours[32 + 3 : -3], theirs[4:-4])


@pytest.mark.parametrize("size", [31, 81, 512, 1001])
def test_a_trend_makes_no_jump_at_the_ends(size):
    transform, t = build(fm.Wavelet(), size), np.linspace(0, 1, size)
    details = transform.forward((1 + t + t**3)[None])[0, transform.levels > 0]
    np.testing.assert_allclose(details, 0, atol=1e-9)


def test_rotation_recovers_the_variance_of_smooth_curves():
    values = fm.datasets.us_income()[0].values
    values = values - values.mean(axis=0)
    plain = build(fm.Wavelet(), 81)
    transform = decorrelated(plain, plain.forward(values), 47)
    before, after = (
        np.log(t.inverse_squared(t.forward(values).var(axis=0)[None])[0] / values.var(axis=0))
        for t in (plain, transform)
    )
    assert np.abs(after).max() < np.abs(before).max() / 2
    assert (np.abs(after) < np.abs(before) / 2)[[0, -1]].all()


def test_splines_diagonalise_roughness_on_an_uneven_grid():
    grid = np.array([0, 0.1, 0.15, 0.4, 0.7, 0.75, 1])
    bends = CubicSpline(
        grid, fm.Spline().build(np.zeros((1, 7)), (grid,)).inverse(np.eye(7)).T, bc_type="natural"
    ).derivative(2)
    penalty = np.array(
        [
            [
                quad(lambda t, i=i, j=j: bends(t)[i] * bends(t)[j], 0, 1, points=grid)[0]
                for i in range(7)
            ]
            for j in range(7)
        ]
    )
    np.testing.assert_allclose(penalty, np.diag(penalty.diagonal()), atol=1e-6)
    assert (np.diff(penalty.diagonal()[1:]) > 0).all()
    few = build(fm.Spline(size=12), 200)
    wave = np.sin(np.linspace(0, np.pi, 200))[None]
    np.testing.assert_allclose(few.inverse(few.forward(wave)), wave, atol=1e-3)


def test_principal_components_keep_the_mean_and_the_variance():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20) + rng.normal(size=(30, 3)) @ rng.normal(size=(3, 20))
    transform = build(fm.PCA(fve=0.999), 20, values=values)
    assert len(transform.levels) == 4
    np.testing.assert_allclose(transform.inverse(transform.forward(values)), values, atol=1e-9)


def test_compression_keeps_every_curves_energy_with_nearly_the_fewest():
    coefficients = np.random.default_rng(0).standard_t(1.5, (4, 16))
    shares = coefficients**2 / (coefficients**2).sum(axis=1, keepdims=True)
    kept = shared_coefficients(coefficients, 0.9)
    assert shares[:, kept].sum(axis=1).min() >= 0.9
    assert all(shares[:, s].sum(axis=1).min() < 0.9 for s in combinations(range(16), len(kept) - 1))
    values = np.random.default_rng(0).normal(size=(5, 256)).cumsum(axis=1)
    transform = build(fm.Wavelet(energy=0.95), 16, 16, values=values)
    assert len(transform.levels) < 100
    assert ((transform.forward(values) ** 2).sum(axis=1) >= 0.95 * (values**2).sum(axis=1)).all()


def test_bad_options_and_uneven_grids():
    for make in (lambda: fm.Wavelet("bior2.2"), lambda: fm.Wavelet("dmey"), lambda: fm.PCA(fve=2)):
        with pytest.raises(fm.InputError):
            make()
    with pytest.raises(fm.InputError, match="at most 3 levels"):
        build(fm.Wavelet(levels=9), 8)
    with pytest.warns(fm.DataWarning, match="uneven") as caught:
        fm.Wavelet().build(np.zeros((1, 16)), (np.array([0, 1, 5, 6]),) * 2)
    assert len(caught) == 1


def test_polynomials_project_as_least_squares_does():
    rng = np.random.default_rng(0)
    grid, values = 1990 + np.sort(rng.uniform(0, 9, 40)), rng.normal(size=(1, 40))
    transform = fm.Polynomial(5).build(values, (grid,))
    expected = np.polynomial.Legendre.fit(grid, values[0], 5)(grid)
    np.testing.assert_allclose(transform.inverse(transform.forward(values))[0], expected, atol=1e-9)


def test_a_volume_is_transformed_along_each_axis():
    volume = np.random.default_rng(0).normal(size=(5, 9, 12))
    phi = [build(fm.Wavelet("haar"), size).inverse(np.eye(size)) for size in volume.shape]
    ours = build(fm.Wavelet("haar"), *volume.shape).forward(volume.reshape(1, -1))
    np.testing.assert_allclose(ours[0], np.einsum("ai,bj,ck,ijk", *phi, volume).ravel(), atol=1e-12)


def test_a_matrix_keeps_its_span_and_its_faults_are_named():
    matrix, values = np.split(np.random.default_rng(0).normal(size=(5, 20)), [4])
    transform = build(fm.MatrixBasis(matrix, levels=[0, 0, 5, 9]), 20)
    expected = values @ np.linalg.pinv(matrix) @ matrix
    np.testing.assert_allclose(transform.inverse(transform.forward(values)), expected, atol=1e-12)
    assert transform.levels.tolist() == [0, 0, 1, 2]
    for bad, words in [(matrix.T, "transpose"), (matrix[[0, 1, 0]], "Row 2"), (matrix[0], "a row")]:
        with pytest.raises(fm.InputError, match=words):
            build(fm.MatrixBasis(bad), 20)
    with pytest.raises(fm.InputError, match="4 whole numbers"):
        fm.MatrixBasis(matrix, levels=[0, 1])
