import numpy as np
import pandas as pd
import pytest

import fmodels as fm

pytestmark = pytest.mark.slow


def test_visit_effects_on_the_corticospinal_tract(real_data):
    curves = fm.read_curves(real_data / "dti" / "rcst.csv")
    mgcv = pd.read_csv(real_data / "dti" / "visit_effects_mgcv.csv")
    model = fm.GMRFAnova("~ T(visit, 4)", family="beta", errors="white")
    fit = model.fit(curves[curves.covariates.n_scans == 4])
    assert fit.hyperparameters.loc["precision", "mean"] == pytest.approx(60, abs=1.4)  # one sd
    for term, name in zip(fit.terms, ["baseline", "visit1", "visit2", "visit3"], strict=True):
        effect = fit.effect(term)
        assert np.abs((effect.mean.values - mgcv[name]) / mgcv[f"se_{name}"]).max() < 2
        if name != "baseline":
            assert effect.excursion()["set"].sel(t=slice(11, 40)).all()


def test_sudden_infant_deaths_by_period(real_data):
    folder = real_data / "nc_sids"
    counts = fm.read_observations(folder / "counts.csv", at="id", value="deaths")
    prior = fm.Besag(fm.read_graph(folder / "edges.csv"))
    fit = fm.GMRFAnova("~ period", prior, "binomial", trials="births").fit(counts)
    for period, rows in counts.table.groupby("period"):
        rates = fit.predict({"period": [period]})[0][prior.graph.locate(rows, "id")]
        assert rates.values @ rows.births == pytest.approx(rows.deaths.sum(), rel=0.01)


def test_the_seasons_swing_most_over_siberia(real_data):
    months = pd.read_csv(real_data / "global_temperature" / "monthly.csv")
    table = months.melt(["lat", "lon"], var_name="month", value_name="temperature")
    table["season"] = np.array(["DJF", "MAM", "JJA", "SON"])[table.month.astype(int) % 12 // 3]
    model = fm.GMRFAnova("~ season", fm.Matern(sphere=True, nodes=300), smooth={"lat": "season"})
    fit = model.fit(fm.Observations(table, ["lat", "lon"], "temperature"), integration="mode")
    winter, summer = fit.predict({"season": ["DJF", "JJA"]})
    widest = (summer - winter).isel((summer - winter).argmax(...))
    assert 55 < widest.lat < 75 and 100 < widest.lon < 150
