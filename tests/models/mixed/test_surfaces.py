"""Lemma 1 against the dense covariance of all the residuals; volumes; a user's own basis."""

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import BSpline

import fmodels as fm
from tests.checks import z_limit

SHORT = {"progress": False, "warmup": 100, "draws": 100, "thin": 1}
pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")


def test_surfaces_are_blocks_of_the_dense_matrices():
    curves, graph = fm.datasets.us_income()
    curves = fm.Curves(curves.values[:, ::10], curves.grid[::10], curves.covariates)
    fit = fm.FCAR("~ 1", graph, area="id").fit(curves, **SHORT | {"draws": 10})
    size, w = len(curves.grid), graph.adjacency.toarray()
    d, phi = np.diag(w.sum(axis=1)), fit.units.transform.inverse(np.diag(fit.units.scale))
    logit = fit.chains.pooled("logit_rho").astype(float)  # float32 would lose 1 - rho near 1
    draws = fit.chains.pooled("s")[:, 0], special.expit(logit)
    joint = np.array(
        [
            sum(
                np.kron(np.outer(f, f), s * np.linalg.inv(d - rho * w))
                for f, s, rho in zip(phi, *draw, strict=True)
            )
            for draw in zip(*draws, strict=True)
        ]
    )
    i, j = np.argwhere(w)[0]
    blocks = np.linalg.inv(joint).reshape(-1, size, 48, size, 48)
    own, shared = blocks[:, :, i, :, i] / d[i, i], -blocks[:, :, i, :, j]
    found = fit.surfaces()
    np.testing.assert_allclose(found["precision"], own.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found["coupling"], shared.mean(axis=0), rtol=1e-5)
    sure = np.quantile(own, [0.025, 0.975], axis=0).prod(axis=0) > 0
    expected = np.where(sure, np.median(shared / own, axis=0), np.nan)
    np.testing.assert_allclose(found["rho"], expected, rtol=1e-5)
    between = joint.reshape(blocks.shape)[:, :, i, :, j].mean(axis=0)
    np.testing.assert_allclose(fit.covariance_between(*graph.ids[[i, j]]), between, rtol=1e-5)
    assert fit.surfaces(over=(1950, None), points=3)["row"].to_numpy().tolist() == [
        1959,
        1979,
        1999,
    ]
    assert fit.plot_surfaces().axes[2].get_title() == "rho(t, t')"
    with pytest.raises(fm.InputError, match="no area 'Atlantis'"):
        fit.covariance_between(graph.ids[0], "Atlantis")


def test_a_block_in_a_volume_is_found(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 4, 5, 6))
    values[10:, 1:3, 2:5, 1:4] += 4
    volumes = fm.Curves(values, covariates={"g": np.repeat(["a", "b"], 10)})
    fm.FMM("~ g").fit(volumes, **SHORT).save(tmp_path / "fit.nc")
    effect = fm.load(tmp_path / "fit.nc").effect("g[b]")
    assert effect.regions(0.99).iloc[:, :7].to_numpy().tolist() == [[1, 2, 2, 4, 1, 3, 18]]
    assert len(effect.plot().texts) == 4
    for model in (fm.GMRFAnova("~ g"), fm.GPAnova("g")):
        with pytest.raises(fm.InputError, match="not volumes"):
            model.fit(volumes)


def test_an_unshrunk_basis_gives_least_squares_in_its_span(tmp_path):
    curves, _ = fm.simulate.anova_curves(n=20)
    t = np.linspace(0, 1, len(curves.grid))
    splines = BSpline.design_matrix(t, np.r_[0, 0, 0, np.linspace(0, 1, 5), 1, 1, 1], 3).toarray().T
    model = fm.FMM("~ group", fm.MatrixBasis(splines), "ridge", correlation="independent")
    model.fit(curves, **SHORT).save(tmp_path / "fit.nc")
    effect, second = fm.load(tmp_path / "fit.nc").effect("group[b]"), curves.covariates.group == "b"
    gap = curves.values[second].mean(axis=0) - curves.values[~second].mean(axis=0)
    expected = gap @ np.linalg.pinv(splines) @ splines
    assert (abs(effect.mean - expected) < z_limit(7) * effect.sd / 200**0.5).all()
