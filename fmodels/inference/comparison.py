"""How well a model predicts curves that it has not seen, and which of several does best.

Importance weights cannot stand in for refitting here. A curve of many points moves the posterior
too far, and the draws hold no doubt about a learned covariance, so the weights' own diagnostic
would pass a figure that is too good. The model is fitted again, to all but a fold at a time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from fmodels.data import Curves, DataWarning, InputError
from fmodels.data.errors import check_count, check_type, listing, silencing
from fmodels.inference import predictive
from fmodels.inference.study import Study
from fmodels.results.rows import distinct
from fmodels.sampling import ConvergenceWarning

_DRAWS = 200  # over which a reading's likelihood is averaged


class Asked(Protocol):
    @property
    def study(self) -> Study: ...


@dataclass(frozen=True, eq=False, repr=False)
class Loo:
    """The expected log predictive density: higher is better.

    Attributes:
        pointwise: That of each unit that was left out.
        unit: "curve", "reading", or the factor whose levels were left out whole.
        joint: Whether a curve was scored as a whole, or its readings one by one.
    """

    pointwise: pd.Series
    unit: str
    folds: int
    joint: bool

    @property
    def elpd(self) -> float:
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        return float(self.pointwise.std() * np.sqrt(len(self.pointwise)))

    def __repr__(self) -> str:
        return (
            f"Loo(elpd {self.elpd:.1f}, se {self.se:.1f}: {len(self.pointwise)} units, "
            f"each a {self.unit}, left out in {self.folds} folds)"
        )


def loo(study: Study, folds: int | None, seed: int, among: list[Study] | None = None) -> Loo:
    """`among` are all the models that must leave out the same units in the same folds."""
    check_count("seed", seed, least=0)
    among = [study] if among is None else among
    unit, codes, labels = _units(among)
    if folds is None:
        folds = 10 if len(labels) <= 100 and all(s.neighbours is None for s in among) else 5
    check_count("folds", folds, least=2)
    fold = _folds(among, codes, folds := min(folds, len(labels)), seed)[codes]
    scores = np.empty(len(codes))
    for tested in (fold == index for index in range(folds)):
        with silencing(DataWarning, ConvergenceWarning):  # the whole fit has said it all
            try:
                trained = _without(study, tested)
            except InputError as error:
                raise InputError(f"The model cannot be fitted without a fold: {error}") from None
            scores[tested] = _score(trained, study, tested)
    return Loo(
        pd.Series(np.bincount(codes, scores), labels, name="elpd"), unit, folds, _joint(study)
    )


def compare(fits: Mapping[str, Asked], folds: int | None = None, seed: int = 0) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict what was left out, the best first.

    All leave out the same curves, or whole subjects if any of them has a random term. `elpd_diff`
    is the loss against the best, and `dse` its standard error: a loss under twice that is no sign.

    Args:
        fits: Each fit under a name.
        folds: By default 10, or 5 for over 100 units or on a map. Each costs a fit of each model.
        seed: Of the split into folds.
    """
    check_type("fits", fits, Mapping)
    if wrong := [name for name, fit in fits.items() if not hasattr(type(fit), "study")]:
        raise InputError(f"compare takes fitted models, and {listing(wrong)} is not one.")
    if len(fits) < 2:
        raise InputError('compare needs at least two fits, as in {"small": a, "large": b}.')
    studies = {name: fit.study for name, fit in fits.items()}
    (first, reference), *others = studies.items()
    for name, study in others:
        same = type(study.data) is type(reference.data)
        if not same or not np.array_equal(study.data.values, reference.data.values, equal_nan=True):
            raise InputError(
                f"{first!r} and {name!r} are fits of different data, so their scores cannot be "
                "compared. Fit both to the same values, in the same order and units."
            )
        if _joint(study) != _joint(reference):
            raise InputError(
                f"Of {first!r} and {name!r}, one is a density of whole Gaussian curves and the "
                "other of single readings, so their scores cannot be compared."
            )
    results = {name: loo(s, folds, seed, list(studies.values())) for name, s in studies.items()}
    order = sorted(results, key=lambda name: -results[name].elpd)
    rows = []
    for rank, name in enumerate(order):
        losses = results[order[0]].pointwise.to_numpy() - results[name].pointwise.to_numpy()
        error = losses.std(ddof=1) * np.sqrt(len(losses))
        rows.append((rank, results[name].elpd, results[name].se, losses.sum(), error))
    table = pd.DataFrame(
        rows, pd.Index(order, name="model"), ["rank", "elpd", "se", "elpd_diff", "dse"]
    )
    table.attrs["unit"] = results[first].unit
    return table


def _joint(study: Study) -> bool:
    return study.response is None


def _without(study: Study, tested: np.ndarray) -> Study:
    data, rows = study.data, np.flatnonzero(study.observed)
    if study.response is None:
        return study.refit(data[rows[~tested]])
    values = data.values.copy()
    values[rows[tested]] = np.nan  # their places and subjects stay, to be predicted
    if isinstance(data, Curves):
        return study.refit(replace(data, values=values))
    return study.refit(replace(data, table=data.table.assign(**{data.value: values})))


def _score(trained: Study, whole: Study, tested: np.ndarray) -> np.ndarray:
    if trained.response is None:
        return predictive.held_out(trained, whole, tested)
    each = trained.response.log_likelihood(whole.data.values.ravel(), _DRAWS)
    return whole.flat(special.logsumexp(each, axis=0) - np.log(len(each)))[tested].sum(axis=1)


def _units(studies: list[Study]) -> tuple[str, np.ndarray, pd.Index]:
    if terms := [term for study in studies for term in study.design.random]:
        finest = max(terms, key=lambda term: len(term.levels))
        return f"level of {finest.group!r}", finest.codes, pd.Index(finest.levels)
    table = studies[0].table
    return (
        "curve" if isinstance(studies[0].data, Curves) else "reading",
        np.arange(len(table)),
        table.index,
    )


def _folds(studies: list[Study], codes: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each unit's fold. Units are dealt in turn within each group, so that every fold has all."""
    firsts, keys = np.unique(codes, return_index=True)[1], []
    for study in studies:
        used = set[str]().union(*study.design.variables.values())
        few = [name for name in sorted(used) if study.table[name].nunique() <= len(firsts) / 2]
        keys.append(distinct(study.table.iloc[firsts], few)[1])
    order = np.lexsort([np.random.default_rng(seed).random(len(firsts)), *keys])
    return np.argsort(order) % folds
