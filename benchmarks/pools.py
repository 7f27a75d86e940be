"""Real curves split at random, with a known effect added to one side."""

import warnings
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import fmodels as fm
from benchmarks.common import real_data

# The methods were designed on these pools,
DEVELOPED = {
    "dti": ("dti/cca.csv.gz", "visit == 1"),
    "growth": ("growth/height.csv", None),
    "county": ("us_county_unemployment/annual_rate.csv.gz", None),
    "rain": ("us_climdiv_precip/monthly.csv.gz", None),
    "grf": ("grf_speed/curves.csv.gz", None),
    "phoneme": ("phoneme/log_periodogram.csv.gz", "phoneme == 'aa'"),
    "maldi": ("maldi_pancreas/spectra.csv.gz", None),
    "tecator": ("tecator/tecator.csv", None),
}
# and these were kept aside until the design was fixed.
KEPT_ASIDE = {
    "mco": ("mco_intact/mco_intact.csv", None),
    "gunpoint": ("ucr_gunpoint/ucr_gunpoint.csv", None),
    "leaves": ("ucr_osuleaf/ucr_osuleaf.csv.gz", None),
    "argo": ("ocean_argo/gridded.csv", None),
}
ROUGH = ("rain", "phoneme", "maldi", "mco")
LONGEST = 120  # points: the last ones of a longer curve, so that long pools share a compilation

# In standard errors, at a distance from the centre given as a share of the curve's length.
SHAPES = {
    "none": lambda d: 0 * d,
    "broad": lambda d: 3 * np.exp(-((d / 0.2) ** 2) / 2),
    "narrow": lambda d: 4 * np.exp(-((d / 0.02) ** 2) / 2),
    "step": lambda d: -3.0 * (np.abs(d) < 0.12),
}


class Trial(NamedTuple):
    """Curves with the covariates `group` ("a" or "b") and `id`, and the truth of b - a."""

    curves: fm.Curves
    truth: np.ndarray
    error: np.ndarray  # the true standard error of the plain estimate
    design: str = "independent"


@cache
def read(path: str, query: str | None = None) -> fm.Curves:
    folder, name = path.split("/")
    with warnings.catch_warnings(action="ignore", category=fm.DataWarning):
        curves = fm.read_curves(real_data(folder) / name)
    curves = curves[curves.complete]
    if query is not None:
        curves = curves[curves.covariates.eval(query).to_numpy()]
    return fm.Curves(curves.values[:, -LONGEST:], covariates=curves.covariates)


def pool(name: str) -> np.ndarray:
    return read(*(DEVELOPED | KEPT_ASIDE)[name]).values


def split(values: np.ndarray, n: int, rng: np.random.Generator) -> Trial:
    table = pd.DataFrame({"group": np.resize(["a", "b"], n), "id": range(n)})
    curves = fm.Curves(values[rng.choice(len(values), n, replace=False)], covariates=table)
    return Trial(curves, np.zeros(values.shape[1]), values.std(axis=0) * np.sqrt(4 / n))


def between_subjects(curves: fm.Curves, n: int, rng: np.random.Generator) -> Trial:
    """n subjects with all their curves, half of the subjects in each group."""
    ids = curves.covariates["id"]
    chosen = pd.Series(np.resize(["a", "b"], n), rng.choice(ids.unique(), n, replace=False))
    table = pd.DataFrame({"group": ids.map(chosen), "id": ids})
    error = pd.DataFrame(curves.values).groupby(ids.to_numpy()).mean().std() * np.sqrt(4 / n)
    kept = replace(curves, covariates=table)[ids.isin(chosen.index).to_numpy()]
    return Trial(kept, np.zeros(len(error)), error.to_numpy(), "between")


def within_subjects(curves: fm.Curves, condition: str, rng: np.random.Generator) -> Trial:
    """The real effect is taken out, and then each subject's two conditions swap at random."""
    subjects, ids = pd.factorize(curves.covariates["id"])
    second = pd.factorize(curves.covariates[condition])[0] == 1
    means = pd.DataFrame(curves.values).groupby([second, subjects]).mean()
    gaps = (means.loc[True] - means.loc[False]).to_numpy()
    values = curves.values - np.outer(second, gaps.mean(axis=0))
    second ^= rng.random(len(ids))[subjects] < 0.5
    table = {"group": np.where(second, "b", "a"), "id": subjects}
    design = "paired" if len(curves) == 2 * len(ids) else "slopes"
    error = gaps.std(axis=0, ddof=1) / np.sqrt(len(ids))
    return Trial(fm.Curves(values, covariates=table), 0 * error, error, design)


REPEATED = {
    "plantar, paired": lambda rng: within_subjects(
        read("plantar_arch/curves.csv"), "condition", rng
    ),
    "photometry, within": lambda rng: within_subjects(
        read("photometry_cue/curves.csv.gz"), "cs", rng
    ),
    "dti, between": lambda rng: between_subjects(read("dti/cca.csv.gz"), 30, rng),
}


def with_effect(trial: Trial, shape: str, rng: np.random.Generator) -> Trial:
    """Half of the effects follow the standard error along the curve, and half keep one scale."""
    size = len(trial.truth)
    centre = rng.integers(size // 7, size - size // 7)
    scale = trial.error if rng.random() < 0.5 else trial.error[centre]
    truth = scale * SHAPES[shape]((np.arange(size) - centre) / (size - 1))
    values = trial.curves.values + np.outer(trial.curves.covariates["group"] == "b", truth)
    return trial._replace(curves=replace(trial.curves, values=values), truth=truth)


def as_counts(trial: Trial, rng: np.random.Generator) -> Trial:
    """Poisson readings with a mean of about 10, whose log rates are the curves at an sd of 0.5."""
    values, second = trial.curves.values, (trial.curves.covariates["group"] == "b").to_numpy()
    unit = 0.5 / np.sqrt(np.mean(trial.error**2) * len(values) / 4)
    logs = (values - values[~second].mean(axis=0)) * unit
    counts = rng.poisson(10 * np.exp(logs.clip(-5, 5)))
    return Trial(
        replace(trial.curves, values=counts), trial.truth * unit, trial.error * unit, "counts"
    )
