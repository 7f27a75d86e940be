import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fmodels as fm
from fmodels.inference.predictive import Density
from tests.inference.conftest import RUN, smooth

SHORT = RUN | {"warmup": 50, "draws": 100}
pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")


def test_a_right_model_passes(fit):
    assert fit.findings() == []
    figure = fit.check()
    assert len(figure.axes) == 6
    assert figure.get_supxlabel() == "Nothing looks wrong."


def spiked(curves):
    values = curves.values.copy()
    values[5, 3:6] += 40
    return replace(curves, values=values)


def noisy_group(curves):
    extra = 3 * smooth(np.random.default_rng(1), 48) * (curves.covariates[["group"]] == "a").values
    return replace(curves, values=curves.values + extra)


def repeated(curves):
    ids = np.arange(48) % 12
    values = curves.values + 2 * smooth(np.random.default_rng(1), 12)[ids]
    return replace(curves, values=values, covariates=curves.covariates.assign(mouse=ids))


def bent(curves):
    return replace(curves, values=curves.values + curves.covariates[["age"]].values ** 2)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (spiked, "rows 5 are outliers"),
        (noisy_group, "variance_by='group'"),
        (repeated, "(1 | mouse)"),
        (bent, "bs(age"),
    ],
)
def test_each_fault_is_named(three_groups, spoil, advice):
    fit = fm.FMM("~ group + age").fit(spoil(three_groups), **RUN)
    assert advice in " ".join(fit.findings())


def test_a_wrong_correlation_is_named(three_groups):
    fit = fm.FMM("~ group + age", fm.Identity(), correlation="independent").fit(
        three_groups, **SHORT
    )
    assert "have a correlation of" in " ".join(fit.findings())


def test_the_density_is_a_multivariate_t_and_integrates_gaps_out():
    rng = np.random.default_rng(0)
    density, new = Density.learned(smooth(rng, 12)[:, :20], 12), smooth(rng, 2)[:, :20]
    scale = np.eye(20) + density.axes.T * density.excess @ density.axes
    scale *= np.outer(density.sd, density.sd)
    dense = stats.multivariate_t(shape=scale, df=density.dof).logpdf(new)
    np.testing.assert_allclose(density.log_density(new), dense)
    seen = stats.multivariate_t(shape=scale[3:, 3:], df=density.dof).logpdf(new[:, 3:])
    np.testing.assert_allclose(density.log_density(new, np.eye(20)[:3]), seen)


def test_comparison_prefers_the_right_terms(three_groups):
    fits = {
        f: fm.FMM(f).fit(three_groups, **SHORT)
        for f in ("~ age + side + I(age**2)", "~ group + age")
    }
    table = fm.compare(fits, folds=4)
    assert list(table.index) == ["~ group + age", "~ age + side + I(age**2)"]
    assert table["elpd_diff"].iloc[1] > 2 * table["dse"].iloc[1]
    assert len(fits["~ group + age"].loo(folds=4).pointwise) == 48


def test_subjects_are_left_out_whole(three_groups):
    curves = repeated(three_groups)
    fits = {
        f: fm.FMM(f).fit(curves, **SHORT) for f in ("~ group + age", "~ group + age + (1 | mouse)")
    }
    table = fm.compare(fits, folds=4)
    assert table.attrs["unit"] == "level of 'mouse'"
    assert table.index[0] == "~ group + age + (1 | mouse)"


def test_fits_of_different_data_are_not_compared(fit, three_groups):
    other = replace(fit, data=replace(three_groups, values=2 * three_groups.values))
    with pytest.raises(fm.InputError, match="different data"):
        fm.compare({"a": fit, "b": other})
    with pytest.raises(fm.InputError, match="not one"):
        fm.compare({"a": fit, "b": fit.model})


def test_arviz_gets_the_data_the_likelihood_and_predictive_draws(three_groups):
    import arviz

    tree = fm.FMM("~ group + age").fit(three_groups, **SHORT).to_arviz()
    np.testing.assert_array_equal(tree["observed_data"]["y"], three_groups.values)
    assert tree["posterior_predictive"]["y"].shape == (2, 100, 48, 32)
    assert tree["log_likelihood"]["y"].dims == ("chain", "draw", "curve")
    with warnings.catch_warnings(action="ignore"):  # of its own weights
        assert len(arviz.loo(tree, pointwise=True).pareto_k) == 48


def test_a_learned_covariance_raises_no_false_alarm():
    values = np.random.default_rng(0).normal(size=(24, 20)).cumsum(axis=1)
    curves = fm.Curves(values, covariates={"g": np.resize(["a", "b"], 24)})
    assert fm.GMRFAnova("~ g").fit(curves, progress=False).findings() == []


@pytest.mark.slow
def test_the_spread_of_single_counts_is_judged_fairly():
    rng, graph = np.random.default_rng(0), fm.Graph.lattice(8, 8)
    means = 200 * rng.lognormal(0, 0.5, 64)

    def remarks(model, values):
        table = {"area": np.arange(len(values)) % 64, "y": values}
        fit = model.fit(fm.Observations(table, "area", "y"), progress=False)
        return " ".join(line for line in fit.findings() if "spread" in line)

    model = fm.GMRFAnova("~ 1", fm.BYM2(graph), "poisson")
    assert not remarks(model, rng.poisson(means))  # the fit runs through every count
    assert "negative_binomial" in remarks(
        model, rng.negative_binomial(20, 20 / (20 + np.tile(means, 4)))
    )
    assert "spread 0." in remarks(model, np.tile(means, 8).round())
