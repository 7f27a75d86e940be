"""Questions about atoms: who belongs to them, how they differ, and their local weights."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import fmodels as fm
from fmodels.models.dirichlet.prepare.readings import inverse_gamma
from tests.checks import z_limit

pytestmark = pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")


def test_membership_names_each_curves_true_atom(hdp_fit):
    shares, atom = hdp_fit.membership(), hdp_fit.data.covariates["atom"]
    assert shares.idxmax(axis=1).tolist() == [f"atom {k}" for k in atom]
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    curves, bars = hdp_fit.plot_membership().axes
    assert (len(curves.lines), len(bars.patches)) == (80, 3)


def test_membership_of_readings_follows_bayes_rule(nested_fit):
    table, fit = nested_fit.data.table, nested_fit
    rows = table[table["group"] == 2]
    level = np.searchsorted(fit.effect(2).domain["t"], rows["level"])
    weights, sd = fit.local_weights(2), fit.noise(2).draws.to_numpy()[:, level]
    odds = [
        weights[name].draws.to_numpy()[:, level]
        * stats.norm.pdf(rows["value"], atom.draws.to_numpy()[:, level], sd)
        for name, atom in fit.atoms().items()
    ]
    shares = fit.membership().loc[rows.index].drop(columns="other")
    expected = (odds / np.sum(odds, axis=0)).mean(axis=1).T
    given_lasting = shares.div(shares.sum(axis=1), axis=0)
    assert (
        np.abs(given_lasting - expected).max(axis=None) < z_limit(expected.size) * 0.5 / 1000**0.5
    )


def test_atoms_can_be_subtracted_though_some_draws_lack_one(hdp_fit):
    draws = dict(hdp_fit.chains.draws, labels=hdp_fit.chains.draws["labels"].copy())
    draws["labels"][0, :50] = draws["labels"][0, :50, :1]
    first, second = replace(hdp_fit, chains=replace(hdp_fit.chains, draws=draws)).atoms().values()
    gap, truth = second - first, fm.simulate.shared_atom_groups()[1]["atoms"].to_numpy()
    assert (abs(gap.mean - (truth[1] - truth[0])) < z_limit(50) * gap.sd).all()
    assert gap.sd.max() < 0.2 * (1 / 20 + 1 / 60) ** 0.5  # that of the plain means
    assert len((first - hdp_fit.effect(1)).draws) == 800


def test_the_distance_map_is_that_of_the_true_atoms(hdp_fit):
    truth = fm.simulate.shared_atom_groups()[1]["atoms"].sel(t=slice(1, 10)).to_numpy()
    own = truth[hdp_fit.data.covariates["atom"] - 1]
    first, second = list(hdp_fit.atoms().values())[:2]
    gap = (first - second).draws.to_numpy()[:, :10]
    for kind, power in {"d1": np.square, "d3": lambda gap: gap.clip(0)}.items():
        exact = np.trapezoid(power(own[:, None] - own))
        error = max(np.trapezoid(power(sign * gap)).std() for sign in (1, -1))
        found = hdp_fit.curve_distances(kind, over=(1, 10))
        assert np.abs(found - exact).max() < z_limit(2) * error
    assert hdp_fit.curve_distances(rows=[0, 79]).shape == (2, 2)
    assert hdp_fit.plot_curve_distances(over=(1, 10)).images[0].get_array().shape == (80, 80)
    with pytest.raises(fm.InputError, match="'tv'"):
        hdp_fit.curve_distances("tv")


def test_local_ties_are_those_of_the_readings_true_atoms(nested_fit):
    # Group 1 has one atom. Half of group 2's readings have it too, and none of group 3's.
    half, none = nested_fit.local_ties(1, 2), nested_fit.local_ties(1, 3)
    assert (abs(half.mean - 0.5) < z_limit(10) * half.sd).all()
    assert none.mean.max() < 0.05
    first, second = nested_fit.local_weights(1), nested_fit.local_weights(2)
    lasting = sum((first[name] * second[name]).draws for name in first)
    assert (lasting <= half.draws + 1e-9).all()
    np.testing.assert_allclose(lasting.median("draw"), half.draws.median("draw"), atol=0.01)


def test_local_weights_have_the_dirichlet_mean(nested_fit):
    rows = (nested_fit.data.table["group"] == 3).to_numpy()
    level = nested_fit.data.table["level"][rows]
    counts = nested_fit.membership()[rows].groupby(level).sum()
    for name, weight in nested_fit.local_weights(3).items():
        expected = (100 * nested_fit.atom_weights()["mean"].loc["3", name] + counts[name]) / 120
        np.testing.assert_allclose(weight.mean, expected, atol=z_limit(30) * 0.5 / (121e3) ** 0.5)


def test_firm_priors_hold_the_scale_and_the_noise(gp_fit):
    priors = {"scale_prior": (3.0, 0.001), "noise_prior": (0.5, 0.001)}
    fit = replace(gp_fit.model, **priors).fit(gp_fit.data, progress=False)
    found = fit.summary()["mean"][["scale", "noise[1]", "noise[2]"]]
    np.testing.assert_allclose(found, [3, 0.5, 0.5], rtol=0.01)
    wide = replace(gp_fit, model=replace(gp_fit.model, scale_prior=(30.0, 0.001)))
    ratio = wide.distance(1, 2, prior=True).mean() / fit.distance(1, 2, prior=True).mean()
    assert float(ratio) == pytest.approx(100)
    for bad in (1.0, (1, 0), "wide"):
        with pytest.raises(fm.InputError, match="noise_prior must be two positive numbers"):
            fm.GPAnova("group", noise_prior=bad)


def test_the_nested_noise_prior_has_the_asked_median_and_spread():
    shape, scale = inverse_gamma(0.4, 0.7)
    assert stats.invgamma(shape, scale=scale).median() ** 0.5 == pytest.approx(0.4)
    assert special.polygamma(1, shape) ** 0.5 / 2 == pytest.approx(0.7, rel=1e-3)
