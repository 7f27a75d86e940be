"""The default, which combines the members."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.utils import estimator_html_repr

import fmodels as fm
from fmodels.models.classifier.kernels.committee import MEMBERS
from tests.checks import z_limit

BLOCKS = "~ (1 | block)"


def log_odds(model, *data, **options):
    return np.diff(model.predict_log_proba(*data, **options))[:, 0]


def bumps(n, seed, spiky=0.0, height=1.0):
    rng, y, t = np.random.default_rng(seed), np.arange(n) % 2, np.arange(190)
    x = rng.normal(size=(n, 190)) + height * np.outer(y, np.exp(-(((t - 95) / 8) ** 2) / 2))
    for row in np.flatnonzero(rng.random(n) < spiky):
        x[row, rng.integers(80, 105) + np.arange(6)] += rng.choice([-25, 25])
    return x, y


@pytest.fixture(scope="module")
def blocked(spectra):
    return fm.FMMClassifier(formula=BLOCKS).fit(spectra[0], "status")


@pytest.mark.parametrize("needed", ["shifts", "kernel", "variances"])
def test_the_member_that_the_data_need_leads(needed):
    rng, y = np.random.default_rng(0), np.arange(500) % 2
    x = rng.normal(size=(500, 64))
    if needed == "shifts":  # a narrow or a broad peak, anywhere
        distance = np.arange(64) - rng.uniform(8, 56, (500, 1))
        x = 0.1 * x + np.exp(-((distance / (1 + y[:, None])) ** 2) / 2) / (1 + y[:, None]) ** 0.5
        x = np.array([np.roll(row, rng.integers(64)) for row in 2 * x])
    elif needed == "kernel":  # whether two shapes have the same sign
        sign = rng.choice([-1, 1], 500)
        x += np.column_stack([sign, sign * (2 * y - 1)]) @ rng.normal(size=(2, 64))
    else:
        x[:, :16] *= 1 + y[:, None]
        x[:, -16:] *= 2 - y[:, None]
    model = fm.FMMClassifier(inference="variational").fit(x[:160], y[:160])
    assert model.weights_["seen"].idxmax() == needed
    assert model.weights_["seen"].sum() == pytest.approx(1)
    assert model.held_out_log_loss_["seen"] < model.member_log_loss_["seen"]["mixed"] / 2
    assert model.score(x[160:], y[160:]) > 0.85


def test_noise_earns_little_confidence():
    rng, y, losses = np.random.default_rng(0), np.arange(100) % 2, []
    for _ in range(4):
        model = fm.FMMClassifier().fit(rng.normal(size=(100, 128)), y)
        losses.append(log_loss(np.tile(y, 4), model.predict_proba(rng.normal(size=(400, 128)))))
    assert np.mean(losses) < np.log(2) + z_limit(1) ** 2 / 200


def test_units_keep_replicates_from_earning_confidence():
    rng, ids = np.random.default_rng(0), np.arange(120) // 3
    x = rng.normal(size=(40, 32))[ids] + 0.1 * rng.normal(size=(120, 32))
    assert fm.FMMClassifier().fit(x, ids % 2).held_out_log_loss_["seen"] < 0.3
    by_unit = fm.FMMClassifier().fit(x, ids % 2, together=ids)
    by_term = fm.FMMClassifier(formula="~ (1 | id)").fit(x, ids % 2, {"id": ids})
    assert min(by_unit.held_out_log_loss_["seen"], by_term.held_out_log_loss_["1|id"]) > 0.5
    new = rng.normal(size=(1, 32))  # three copies of one curve say little more than it does
    offset = np.diff(by_unit.rule_.temperings[0].offset)
    thrice = log_odds(by_unit, new[[0, 0, 0]], together=[0, 0, 0])[0] - offset
    assert 1 <= thrice / (log_odds(by_unit, new) - offset) < 1.1


@pytest.mark.parametrize("members", [None, ["ridge", "kernel", "shifts"]])
def test_every_member_adjusts_for_covariates_and_blocks(members):
    rng, y = np.random.default_rng(0), np.arange(600) % 2
    table = pd.DataFrame({"dose": rng.normal(size=600), "block": np.arange(600) // 30})
    shape = np.linspace(0, 1, 32) ** 2  # all three act along it, so only adjusting can part them
    nuisance = 3 * table["dose"] + 3 * rng.normal(size=20)[table["block"]]
    x = np.outer(1.5 * y + nuisance, shape) + rng.normal(size=(600, 32))
    curves, rows = fm.Curves(x, covariates=table), np.arange(600)
    train, seen, new = (rows < 300) & (rows % 6 < 4), (rows < 300) & (rows % 6 >= 4), rows >= 300
    model = fm.FMMClassifier(formula="~ dose + (1 | block)", members=members)
    model.fit(curves[train], y[train])
    assert model.score(curves[seen], y[seen]) > 0.9
    assert model.score(curves[new], y[new]) > 0.85
    assert model.set_params(joint=False).score(curves[new], y[new]) < 0.75


@pytest.mark.parametrize("member", MEMBERS)
def test_a_members_shares_sum_to_its_log_odds(spectra, member):
    """Whatever is left over must be the same for every curve."""
    model = fm.FMMClassifier(formula=BLOCKS, members=member, joint=False, inference="variational")
    model.fit(spectra[0][:90], "status")
    for curves in (spectra[1][:20], spectra[2]):
        shares = model.explain(curves)
        np.testing.assert_allclose(shares.sum("t"), log_odds(model, curves), atol=1e-8)
        assert np.ptp(shares["baseline"].values) < 1e-8 < shares.sum("t").std()


def test_explain_points_at_the_bump():
    (x, y), (new, truth) = bumps(100, 0, height=1.5), bumps(200, 1, height=1.5)
    model = fm.FMMClassifier().fit(x, y)
    evidence = (2 * truth - 1) @ model.explain(new).to_numpy()
    assert evidence[80:111].sum() > 0.7 * evidence.sum()
    assert model.plot_explanation(new, curve=1).get_title().startswith("1 against 0: log odds")


def test_images_of_ten_classes():
    images, y = load_digits().images, load_digits().target
    model = fm.FMMClassifier().fit(images[:1200:4], y[:1200:4])
    assert model.score(images[1:1200:4], y[1:1200:4]) > 0.93
    shares, log_p = (
        model.explain(images[:9], target=3, against=8),
        model.predict_log_proba(images[:9]),
    )
    np.testing.assert_allclose(shares.sum(["row", "col"]), log_p[:, 3] - log_p[:, 8])
    assert np.ptp(shares["baseline"].values) < 1e-8


@pytest.mark.parametrize("members", [None, "mixed"])
def test_the_robust_rule_mends_spikes(members, tmp_path):
    model = fm.FMMClassifier(True, members=members, inference="variational")
    model.fit(*bumps(100, 0, 0.15)).save(tmp_path / "model.nc")
    assert "taken for spikes" in model.notes[0]
    assert fm.load(tmp_path / "model.nc").score(*bumps(1000, 1, 0.15)) > 0.9


def test_a_tall_peak_that_marks_a_rare_class_is_no_spike():
    x, y = np.random.default_rng(0).normal(size=(200, 256)), np.arange(200) % 10 == 0
    x[y, 30:33] += 25
    model = fm.FMMClassifier(True).fit(x[:100], y[:100])
    assert not model.notes and model.score(x[100:], y[100:]) == 1


def test_the_raw_answers_are_the_papers_model(blocked, spectra):
    alone = fm.FMMClassifier(formula=BLOCKS, inference="variational", calibrate=False)
    alone.fit(spectra[0], "status")
    np.testing.assert_allclose(log_odds(blocked, spectra[2], raw=True), log_odds(alone, spectra[2]))
    assert blocked.discriminant(spectra[1]).equals(alone.discriminant(spectra[1]))
    assert list(alone.weights_.index) == ["mixed"] and alone.fit_ is None


@pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
def test_the_fit_is_sampled_when_first_read_or_saved(blocked, spectra, tmp_path):
    model, before = pickle.loads(pickle.dumps(blocked)), blocked.predict_proba(spectra[2])
    dir(model), estimator_html_repr(model), model.notes, model.problems
    assert model._fit is None and model.weights_.equals(blocked.weights_)
    eager = fm.FMMClassifier(formula=BLOCKS, members="mixed").fit(spectra[0], "status")
    assert eager._fit is not None
    assert model.fit_.effect("class[case]").mean.equals(eager.fit_.effect("class[case]").mean)
    pickle.loads(pickle.dumps(blocked)).save(tmp_path / "model.nc")
    loaded = fm.load(tmp_path / "model.nc")
    assert loaded._fit.effect("class[case]").mean.equals(eager.fit_.effect("class[case]").mean)
    for each in (model, loaded):
        np.testing.assert_array_equal(each.predict_proba(spectra[2]), before)


@pytest.mark.filterwarnings("ignore::fmodels.ConvergenceWarning")
@pytest.mark.parametrize("keep", [True, False])
def test_keep_random(spectra, keep):
    short = {"warmup": 50, "draws": 50, "thin": 1}
    model = fm.FMMClassifier(formula=BLOCKS, members="mixed", keep_random=keep, **short)
    fit = model.fit(spectra[0], "status").fit_
    if keep:
        plain = fm.FMM(fit.model.formula, keep_random=True, correlation="independent")
        other = plain.fit(fit.data, progress=False, **short)
        assert fit.random_effect("block", 1).mean.equals(other.random_effect("block", 1).mean)
    else:
        with pytest.raises(fm.InputError, match="keep_random=True"):
            fit.random_effect("block", 1)


def test_each_curve_may_have_its_own_prior(blocked, spectra):
    curves, rng = spectra[1], np.random.default_rng(0)
    priors = rng.dirichlet([1, 1], len(curves))
    bayes = blocked.predict_log_proba(curves, priors="uniform") + np.log(priors)
    expected = special.softmax(bayes, axis=1)
    table = pd.DataFrame(priors, curves.covariates.index, blocked.classes_)
    for given in (priors, table.iloc[::-1, ::-1], table.to_dict("list")):
        np.testing.assert_allclose(blocked.predict_proba(curves, priors=given), expected)
    assert set(blocked.predict(curves, priors={"case": 1e-30, "control": 1})) == {"control"}
    for given, message in (
        (priors[1:], "a row for each"),
        (2 * priors, "sum to 1"),
        ("~ x", "in training"),
    ):
        with pytest.raises(fm.InputError, match=message):
            blocked.predict(curves, priors=given)


def test_gaps_units_of_measure_and_fit_many():
    (x, y), new = bumps(60, 0), bumps(50, 1)[0]
    model = fm.FMMClassifier().fit(x, y)
    sets = [(1e-9 * (x + 100), y), (fm.Curves(x), y)]
    tiny, same = fm.fit_many(fm.FMMClassifier(), sets, progress=False)
    np.testing.assert_allclose(log_odds(same, new), log_odds(model, new))
    np.testing.assert_allclose(log_odds(tiny, 1e-9 * (new + 100)), log_odds(model, new), atol=1e-3)
    holed = replace(fm.Curves(new), values=np.where(np.arange(190) < 5, np.nan, new))
    with pytest.warns(fm.DataWarning, match="250 missing"):
        assert np.corrcoef(log_odds(model, holed), log_odds(model, new))[0, 1] > 0.95
