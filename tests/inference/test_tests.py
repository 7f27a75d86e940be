import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmodels as fm
from fmodels.inference import Neighbours, resampling
from fmodels.inference.hypotheses import hypothesis
from fmodels.inference.term_test import test_term as run_test
from fmodels.inference.units import reduce_to_units
from fmodels.likelihood.spectrum import Spectrum
from tests.checks import z_limit
from tests.inference.conftest import BUMP, T, smooth, unfitted


def unequal(rng):
    group = np.repeat(["a", "b"], [10, 30])
    values = smooth(rng, 40) * np.where(group == "a", 3, 1)[:, None]
    return unfitted("~ group", fm.Curves(values, covariates={"group": group}))


def confounded(rng):
    table = pd.DataFrame({"group": ["a", "b"] * 12, "x": rng.normal(size=24) + [0, 2] * 12})
    values = smooth(rng, 24) + 5 * table[["x"]].values
    values[rng.random(values.shape) < 0.1] = np.nan
    return unfitted("~ x + group", fm.Curves(values, covariates=table))


def between(rng):
    ids = np.repeat(range(12), [1, 2, 6] * 4)
    table = {"group": np.where(ids < 6, "a", "b"), "id": ids}
    values = smooth(rng, 12)[ids] + smooth(rng, len(ids)) / 2
    return unfitted("~ group + (1 | id)", fm.Curves(values, covariates=table))


def slopes(rng):
    ids, second = np.arange(48) // 8, np.arange(48) % 2
    values = smooth(rng, 6)[ids] + second[:, None] * smooth(rng, 6)[ids] + smooth(rng, 48) / 2
    return unfitted(
        "~ group + (group | id)", fm.Curves(values, covariates={"group": second, "id": ids})
    )


def on_a_map(rng):
    graph = fm.Graph.lattice(6, 6)
    values = Spectrum.of(graph.adjacency).colour(smooth(rng, 36), np.full(T, 0.95))
    curves = fm.Curves(values, covariates={"group": np.arange(36) < 18})
    return unfitted("~ group", curves, neighbours=Neighbours(graph.adjacency, 0.95))


@pytest.mark.slow
@pytest.mark.parametrize("design", [unequal, confounded, between, slopes, on_a_map])
def test_the_size_holds(design):
    runs, rng = 300, np.random.default_rng(0)
    pvalues = np.array([run_test(design(rng), "group", 99, run).pvalue for run in range(runs)])
    assert np.mean(pvalues <= 0.05) < 0.05 + z_limit(1) * np.sqrt(0.05 * 0.95 / runs)
    assert np.mean(pvalues <= 0.5) > 0.5 - z_limit(1) * np.sqrt(0.25 / runs)


@pytest.mark.parametrize(
    ("design", "method"),
    [
        (unequal, "sign flips of 40 curves"),
        (between, "sign flips of 12 levels of 'id'"),
        (slopes, "the normal model, rotating 6 levels of 'id'"),
        (on_a_map, "36 spatial components"),
    ],
)
def test_the_units_suit_the_design(design, method):
    assert run_test(design(np.random.default_rng(0)), "group", 19, 0).method.endswith(method)


def test_rotations_of_one_point_give_the_f_test():
    rng, table = np.random.default_rng(3), pd.DataFrame({"group": list("aabbbcc")})
    values = rng.normal(size=(7, 1)) + (table[["group"]] == "c").values
    study = unfitted("~ 0 + group", fm.Curves(values, covariates=table))
    units = reduce_to_units(study, hypothesis(study, "group"))
    raw = resampling.scan(units, (1,), 20_000, 0)[0]
    exact = stats.f_oneway(*(values[table["group"] == level, 0] for level in "abc")).pvalue
    assert abs(np.mean(raw.largest >= raw.evidence[0]) - exact) < z_limit(1) * 0.5 / 20_000**0.5


def test_a_small_bump_in_smooth_noise_is_found_and_placed():
    rng, group = np.random.default_rng(0), np.arange(40) % 2
    values = smooth(rng, 40)
    values += np.outer(group, 1.5 * values[:, 20].std() / 10**0.5 * BUMP)
    result = run_test(
        unfitted("~ C(group)", fm.Curves(values, covariates={"group": group})), "group", 999, 0
    )
    assert result.pvalue < 0.05 < result.local[0].min()
    regions = result.regions()
    assert set(regions["claim"]) == {"somewhere"}
    assert ((regions["start"] <= 23) & (regions["end"] >= 17)).all()
    assert result.plot().get_title().startswith("C(group): p")


def test_the_table_and_the_shares(fit, three_groups):
    table = fit.anova()
    assert list(table.index) == ["group", "age"]
    assert (table["pvalue"] < 0.01).all()
    assert table["df"].tolist() == [2, 1]
    shares = fit.variance_shares()
    np.testing.assert_allclose(shares.sum("term"), 1)
    values = pd.DataFrame(three_groups.values)
    between = (
        values.groupby(three_groups.covariates["group"]).transform("mean").var() / values.var()
    )
    np.testing.assert_allclose(shares.sel(term="group"), between)
    with pytest.raises(fm.InputError, match="no term 'sex'"):
        fit.test("sex")


def test_a_main_effect_does_not_depend_on_the_coding(three_groups):
    formulas = "~ group * side", "~ T(group, 'c') * S(side)", "~ 0 + side * group"
    found = {run_test(unfitted(f, three_groups), "side", 199, 0).pvalue for f in formulas}
    assert len(found) == 1


def test_random_terms_have_a_share_and_a_test():
    from fmodels.inference import anova

    study = between(np.random.default_rng(0))
    table = anova.table(study, [run_test(study, "group", 99, 0)])
    assert table.loc["1|id", "pvalue"] < 1e-3
    assert 0.4 < table.loc["1|id", "share"] < 0.9


def test_the_paired_test_agrees_with_spm1d(real_data):
    """spm1d flags 96 to 100."""
    with warnings.catch_warnings(action="ignore"):
        curves = fm.read_curves(real_data / "plantar_arch" / "curves.csv")
    result = run_test(unfitted("~ condition + (1 | id)", curves), "condition", 1999, 0)
    assert result.pvalue < 0.05
    assert result.regions()["end"].max() == 100
