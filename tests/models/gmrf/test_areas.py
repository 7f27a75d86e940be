"""Disease maps: the priors against their definitions, and the outputs against plain sums."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, spatial, special, stats

import fmodels as fm
from fmodels.models.gmrf import plots
from fmodels.models.gmrf.fit.ahead import ahead
from fmodels.models.gmrf.kernels.hyper import VAGUE_SD
from fmodels.models.gmrf.kernels.solvers import Banded
from fmodels.models.gmrf.prepare.layers import complexity
from fmodels.sampling.runtime import precision
from tests.checks import z_limit
from tests.models.gmrf.cases import broken_graph, case, fitted
from tests.models.gmrf.test_solvers import evaluate

_GRID = np.transpose(fm.Graph.lattice(5, 6).adjacency.nonzero())
GRAPH = fm.Graph.from_edges([*_GRID, (30, 31), (31, 32)], range(35))  # and two islands


def scaled_besag(graph):
    """The covariance of Freni-Sterrantino and others (2018)."""
    covariance = np.eye(len(graph))
    for component in range(graph.n_components):
        areas = np.flatnonzero(graph.components == component)
        if len(areas) > 1:
            weights = graph.adjacency.toarray()[np.ix_(areas, areas)]
            own = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
            covariance[np.ix_(areas, areas)] = own / stats.gmean(own.diagonal())
    return covariance


def share_density(graph, share):
    with precision():
        return float(np.exp(complexity(graph, 0.5, 2 / 3).log_density(share)))


def log_evidence(setup, theta):
    return evaluate(setup.problem, theta[None]).value[0] + setup.constant


def half_cauchy(theta):
    return np.sum(stats.halfcauchy.logpdf(np.exp(theta)) + theta)


def bym2_hyperprior(graph, theta):
    sd = stats.expon.logpdf(np.exp(theta[0]), scale=-1 / np.log(0.01)) + theta[0]
    share = np.log(share_density(graph, special.expit(theta[1])))
    return sd + share + stats.logistic.logpdf(theta[1])


@pytest.mark.parametrize("name", ["BYM2", "Besag", "IID", "AR1"])
def test_a_prior_gives_the_normal_density_that_it_defines(name):
    y, theta, lags = np.random.default_rng(0).normal(size=35), np.array([-0.4, 0.7]), np.arange(35)
    share, besag = special.expit(0.7), scaled_besag(GRAPH)
    prior, covariance, hyperprior = {
        "BYM2": (
            fm.BYM2(GRAPH),
            share * besag + (1 - share) * np.eye(35),
            bym2_hyperprior(GRAPH, theta),
        ),
        "Besag": (fm.Besag(GRAPH), besag, half_cauchy(-0.4)),
        "IID": (fm.IID(), np.eye(35), half_cauchy(-0.4)),
        "AR1": (
            fm.AR1(),
            linalg.toeplitz((2 * share - 1) ** lags),
            half_cauchy(-0.4) + stats.logistic.logpdf(0.7),
        ),
    }[name]
    seen = np.delete(lags, [7, 8, 33])  # a gap, and a blank island
    setup = fm.GMRFAnova("~ 1", prior).set_up(
        fm.Observations({"at": seen, "y": y[seen]}, "at", "y")
    )
    whole = VAGUE_SD**2 + np.exp(-0.8) * covariance + np.exp(-2) * np.eye(35)
    y = y[seen] - y[seen].mean()
    expected = stats.multivariate_normal.logpdf(y, cov=y.var() * whole[np.ix_(seen, seen)])
    ours = log_evidence(setup, np.append(theta[: len(setup.hypers) - 1], -1))
    assert ours == pytest.approx(expected + hyperprior + half_cauchy(-1.0), abs=2e-3)


def test_the_share_s_prior_is_exponential_in_the_distance_from_independence():
    values = np.linalg.eigvalsh(scaled_besag(GRAPH))
    values = values[values > 1e-9]

    def distance(share):
        mixed = 1 - share + share * values
        return np.sqrt(np.sum(mixed - 1 - np.log(mixed)))

    prior = complexity(GRAPH, 0.3, 0.8)
    with precision():
        below = [
            integrate.quad(lambda s: np.exp(prior.log_density(s)), 0, u)[0] for u in (0.3, 0.6, 1)
        ]
    expected = np.expm1(-prior.rate * distance(0.6)) / np.expm1(-prior.rate * distance(1))
    np.testing.assert_allclose(below, [0.8, expected, 1], atol=1e-5)


@pytest.mark.parametrize(("graph", "times"), [(GRAPH, 3), (broken_graph(), 30)])
def test_areas_through_time_give_the_normal_density_that_they_define(graph, times):
    """Few times are solved area by area, and many time by time."""
    size, theta = len(graph), np.array([-0.5, -0.8, 0.4, -0.3, 1.1, 0.6, -1.0])
    y = np.random.default_rng(0).normal(size=(size, times))
    model = fm.GMRFAnova("~ 1", fm.IID(), graph=graph, area="id")
    setup = model.set_up(fm.Curves(y[::-1], covariates={"id": graph.ids[::-1]}), "banded")
    besag, (share, rho, near) = scaled_besag(graph), special.expit(theta[[2, 4, 5]])
    across = np.linalg.inv((1 - near) * np.eye(size) + near * np.linalg.pinv(besag, 1e-10))
    variances = np.exp(2 * theta)
    whole = VAGUE_SD**2 + variances[0] * np.kron(np.ones((size, size)), np.eye(times))
    on_map = share * besag + (1 - share) * np.eye(size)
    whole += variances[1] * np.kron(on_map, np.ones((times, times)))
    whole += variances[3] * np.kron(across, linalg.toeplitz((2 * rho - 1) ** np.arange(times)))
    whole += variances[6] * np.eye(y.size)
    expected = stats.multivariate_normal.logpdf(y.ravel() - y.mean(), cov=y.var() * whole)
    expected += half_cauchy(theta[[0, 3, 6]]) + stats.logistic.logpdf(theta[4:6]).sum()
    expected += bym2_hyperprior(graph, theta[1:3])
    assert log_evidence(setup, theta) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("times", [4, 40])
def test_the_banded_solver_agrees_with_the_dense_one_on_sparse_counts(times):
    data = fm.simulate.area_counts(GRAPH, times, 0.3)[0]
    options = {"exposure": "expected", "graph": GRAPH, "area": "area"}
    model = fm.GMRFAnova("~ 1", family="poisson", interaction=fm.AR1(knots=14), **options)
    fast, plain = (model.set_up(data, solver) for solver in ("auto", "dense"))
    assert isinstance(fast.problem.solver, Banded)
    theta = np.array([[hyper.start for hyper in fast.hypers]])
    for one, other in zip(*(evaluate(s.problem, theta) for s in (fast, plain)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


def test_the_parts_sum_to_zero_and_add_up_to_the_risk():
    fit = fitted("space_time")
    draws = {name: fit.effect(name).draws for name in fit.terms}
    for name, dim in (("map", "area"), ("interaction", "area"), ("interaction", "t")):
        np.testing.assert_allclose(draws[name].mean(dim), 0, atol=1e-9)
    table = fit.data.table
    x = table.set_index(["area", "t"]).x.to_xarray() - table.x[table.y.notna()].mean()
    eta = draws["Intercept"] + draws["map"] + draws["interaction"] + draws["x"] * x
    risks = fit.relative_risk(list(x.area.values)).draws
    np.testing.assert_allclose(np.log(risks), eta.transpose(*risks.dims), atol=1e-9)
    rows = table.merge(fit.risk_table(threshold=1.2), on=["area", "t"])
    np.testing.assert_allclose(rows["mean"] * rows.e, fit.fitted())
    np.testing.assert_allclose(rows["exceedance"], (risks > 1.2).mean("draw").values.ravel())
    np.testing.assert_allclose(rows["upper"] * rows.e, fit.fitted_band()["upper"])
    variances = [
        draws[n].var(draws[n].dims[1:]).mean() for n in ("Intercept", "map", "interaction")
    ]
    np.testing.assert_allclose(fit.variance_parts()["variance"], variances)
    assert fit.relative_risk(at=2).domain.dims == ("area",)
    assert fit.relative_risk(3).domain.dims == ("t",)  # the area without rows
    assert "1 areas have no readings" in repr(fit) and "is spatial" in repr(fit)


def test_a_forecast_continues_each_draw_by_its_priors():
    fit = replace(fitted("space_time"), n_draws=6000)
    setup, mixture = fit.setup, fit._mixture
    longer, names = ahead(setup, mixture, 7), [hyper.name for hyper in setup.hypers]
    theta = dict(zip(names, mixture.integral.thetas[mixture.components].T, strict=True))
    rho, near = (
        special.expit(theta[f"{n}(interaction)"]) for n in ("correlation", "spatial dependence")
    )
    rho, own = 2 * rho - 1, longer.draws[-80:].reshape(10, 8, -1)
    shocks = (
        (own[:, 6:] - rho * own[:, 5:7]) / np.exp(theta["sd(interaction)"]) / np.sqrt(1 - rho**2)
    )
    values, vectors = np.linalg.eigh(np.linalg.pinv(scaled_besag(broken_graph()), 1e-10))
    white = np.tensordot(vectors.T, shocks, 1) * np.sqrt(1 - near + near * values[:, None, None])
    white = white.reshape(20, -1)
    error = z_limit(400) * np.sqrt(2 / 6000)
    np.testing.assert_allclose(white @ white.T / 6000, np.eye(20), atol=error)
    bends = np.diff(longer.draws[:8], 2, axis=0)[-2:] / np.exp(theta["sd(Intercept)"])
    scale = setup.layout.space.structure[0, 0]
    # The walk's vague level draws the widest of the draws in a little, which a median ignores.
    assert np.median(np.abs(bends)) * np.sqrt(scale) == pytest.approx(0.674, rel=error)
    one, two = fit.forecast(1), fit.forecast(2)
    np.testing.assert_allclose(one["median"], two.query("t == 6")["median"], rtol=0.02)


@pytest.mark.slow
def test_a_forecast_agrees_with_a_fit_to_blank_readings():
    data = fm.simulate.area_counts(broken_graph(), 14, 20)[0]
    options = {"exposure": "expected", "graph": broken_graph(), "area": "area"}
    model, table = fm.GMRFAnova("~ 1", fm.AR1(), "poisson", **options), data.table
    table = table.assign(period=pd.date_range("2020-01", periods=14, freq="MS")[table.period - 1])
    late = table.period > "2020-12-15"
    fit = model.fit(replace(data, table=table[~late]), draws=4000)
    blank = model.fit(replace(data, table=table.assign(cases=table.cases.mask(late))), draws=4000)
    ours, other = fit.forecast(2, level=0.8), blank.risk_table(level=0.8)[late].reset_index()
    assert (ours["period"] == other["period"]).all()
    for name in ("median", "lower", "upper"):
        gaps = np.log(ours[name] / other[name]) / np.log(other["upper"] / other["lower"])
        assert np.abs(gaps).max() < 0.1
    means = blank.relative_risk(at=table.period[late].unique()).draws.values.reshape(4000, -1)
    counts = np.random.default_rng(0).poisson(means * table.expected[late].to_numpy())
    np.testing.assert_allclose(ours["predicted_upper"], np.quantile(counts, 0.9, axis=0), 0.1, 1)
    doubled = fit.forecast(2, future=table[late].assign(expected=2 * table.expected))
    assert doubled["predicted"].sum() / ours["predicted"].sum() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("prior", [fm.BYM2, pytest.param(fm.Besag, marks=pytest.mark.slow)])
def test_a_blank_island_gets_an_ordinary_risk(prior):
    model, data = case("bym2")
    fit = replace(model, prior=prior(broken_graph())).fit(data[data.table.area != 9])
    table = fit.risk_table().set_index("area")
    others, widths = table["median"].drop(9), np.log(table["upper"] / table["lower"])
    assert others.min() < table["median"][9] < others.max()
    assert widths.median() < widths[9] < 4


def test_strata_are_averaged_by_their_exposures():
    model, data = case("bym2")
    rows = pd.concat([data.table.assign(x=0, e=1), data.table.assign(x=1, e=3)], ignore_index=True)
    fit = model.fit(replace(data, table=rows))
    low, high = (fit.relative_risk(0, where={"x": x}).draws for x in (0, 1))
    np.testing.assert_allclose(low, fit.curve({"x": 0}).draws.sel(area=0))
    np.testing.assert_allclose(fit.relative_risk(0, reference=2).draws, (low + 3 * high) / 8)


@pytest.mark.slow
def test_replicate_maps_overrule_the_model_only_if_they_contradict_it():
    rng = np.random.default_rng(0)
    risk = fm.simulate.area_counts(GRAPH)[1]["risk"][:, 0]
    model = fm.GMRFAnova("~ 1", fm.BYM2(GRAPH), "poisson")
    plain = fm.Curves(rng.poisson(risk, (12, 35)), np.arange(35))
    one, other = (replace(model, errors=errors).fit(plain) for errors in ("learned", "white"))
    assert one.effect("Intercept").band().identical(other.effect("Intercept").band())
    for shape in ((12, 1), (12, 35)):  # a level for each map, or for each reading
        wild = fm.Curves(rng.poisson(5 * risk * rng.gamma(2, 0.5, shape), (12, 35)), np.arange(35))
        assert "is learned from 12" in repr(model.fit(wild))


@pytest.mark.slow
def test_maps_curves_and_the_report(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    fit = fitted("space_time")
    dots = fit.plot_maps([1, 4]).axes[1].collections[-1].get_array()
    np.testing.assert_allclose(dots, fit.risk_table().query("t == 4")["median"])
    shapes = geopandas.GeoDataFrame(geometry=[shapely.box(i, 0, i + 1, 1) for i in range(10)])
    assert len(fit.plot_maps(shapes=shapes).axes) == 6 + 1
    median, raw = fit.plot_areas([2]).axes[0].lines
    own = fit.data.table.query("area == 2").dropna()
    np.testing.assert_allclose(raw.get_ydata(), own.y / own.e)
    np.testing.assert_allclose(median.get_ydata(), fit.risk_table().query("area == 2")["median"])
    assert "raised risk" in fit.report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert not fit.findings()
    flat = replace(fit.model, interaction=None).fit(fit.data)
    assert list(flat.variance_parts().index) == ["trend", "map"]
    assert np.isfinite(fm.compare({"a": fit, "b": flat}, folds=2)["elpd"]).all()


def test_no_dot_hides_another():
    star = fm.Graph.from_edges([(0, leaf) for leaf in range(1, 9)] + [(8, 9), (10, 11)], range(14))
    for graph in (star, GRAPH):
        assert spatial.distance.pdist(plots._spread_out(graph)).min() > 0.45


def test_expected_counts():
    table = pd.DataFrame(
        {"id": list("aabb"), "age": [1, 2] * 2, "n": [100, 50, 20, 200], "y": [2, 5, 1, 20]}
    )
    found = fm.expected_counts(table.assign(x=[7, 7, 8, 8]), "y", "n", "id", "age")
    np.testing.assert_allclose(found["expected"], [100 * 3 / 120 + 5, 20 * 3 / 120 + 20])
    assert list(found["y"]) == [7, 21] and list(found["x"]) == [7, 8] and "age" not in found
    standard = {"age": [2, 1], "n": [10, 100], "y": [2, 1]}
    found = fm.expected_counts(table.assign(y=[2, np.nan, 1, 20]), "y", "n", "id", "age", standard)
    np.testing.assert_allclose(found[["expected", "ratio"]], [[11, np.nan], [40.2, 21 / 40.2]])
    with pytest.raises(fm.InputError, match="rows 1, 3 have no rate"):
        fm.expected_counts(table, "y", "n", "id", "age", {"age": [1], "n": [9], "y": [1]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": None}, "go together"),
        ({"area": "zone"}, "no column 'zone'"),
        ({"graph": fm.Graph.lattice(2, 2)}, "not in the graph"),
        ({"prior": fm.BYM2(GRAPH)}, "prior= is along time"),
        ({"interaction": fm.Besag(GRAPH)}, "interaction"),
        ({"graph": None, "area": None, "interaction": None}, "needs graph="),
        ({"area": "t"}, "column of times"),
        ({"prior": {"x": fm.AR1()}}, "the terms are 'Intercept'"),
        ({"formula": "~ e", "prior": {"e": fm.AR1()}}, "none for 'Intercept'"),
        ({"prior": {"x": fm.AR1(), "*": fm.BYM2(GRAPH)}}, "different domains"),
        ({"dispersion": "~ x"}, "no dispersion"),
        ({"family": "negative_binomial", "dispersion": "~ (1 | area)"}, "fixed terms"),
    ],
)
def test_bad_options_are_named(options, message):
    model, data = case("space_time")
    with pytest.raises(fm.InputError, match=message):
        replace(model, **options).prepare(data)
