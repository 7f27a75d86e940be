"""A table of every term's test, and the share of the variance that each explains."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from fmodels.data import Curves, InputError
from fmodels.inference.hypotheses import beyond, span
from fmodels.inference.study import Study, residuals_from
from fmodels.inference.term_test import TermTest
from fmodels.likelihood.learned import Replicates, Stratum, error_strata
from fmodels.likelihood.learned.replicates import quotient
from fmodels.results import domains


def terms_of(study: Study) -> list[str]:
    """Those to test. The intercept is one only if it stands alone."""
    return [term for term in study.design.batches if term != "Intercept"] or ["Intercept"]


def table(study: Study, tests: list[TermTest]) -> pd.DataFrame:
    rows = {test.term: [test.df, test.pvalue, test.method] for test in tests}
    shares = {}
    if isinstance(study.data, Curves):
        squares, weights = _sums_of_squares(study), domains.weights(study.data.domain).ravel()
        total = sum(squares.values()) @ weights
        shares = {name: values @ weights / total for name, values in squares.items()}
        strata = _strata(study)
        for index, stratum in enumerate(strata[:-1]):
            pvalue = _variance_test(stratum, _error_of(study, strata, index))
            rows[stratum.name] = [round(stratum.size), pvalue, "an F test of the mean squares"]
    found = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["df", "pvalue", "method"])
    found.insert(2, "share", pd.Series(shares, dtype=float))
    return found


def variance_shares(study: Study) -> xr.DataArray:
    if not isinstance(study.data, Curves):
        raise InputError("Shares of the variance along a curve need Curves. See Curves.from_long.")
    squares = _sums_of_squares(study)
    values = np.array(list(squares.values()))
    domain = study.data.domain.assign_attrs(long_name="share of the variance")
    return domains.stacked_on(domain, quotient(values, values.sum(axis=0)), term=list(squares))


def _sums_of_squares(study: Study) -> dict[str, np.ndarray]:
    """At each point. Fixed terms enter in the formula's order, so the sums add to the total."""
    x, filled = study.design.fixed, study.working
    residuals = residuals_from(x, filled)
    if np.isnan(filled).any():
        filled = np.where(np.isnan(filled), _fitted(x, filled - residuals) + residuals, filled)
    squares, before = {}, np.ones((len(x), 1))
    filled = filled - filled.mean(axis=0)
    for name, columns in study.design.batches.items():
        if name != "Intercept":
            added = beyond(x[:, columns] / np.linalg.norm(x[:, columns], axis=0), before)
            squares[name], before = (
                np.square(added.T @ filled).sum(axis=0),
                np.hstack([before, added]),
            )
    strata, left = _strata(study), np.square(residuals).sum(axis=0)
    noise = _mean_square(strata[-1])
    for stratum in strata[:-1]:
        squares[stratum.name] = np.maximum(_mean_square(stratum) - noise, 0) * stratum.size
        left = left - squares[stratum.name]
    return squares | {"residual": np.maximum(left, 0)}


def _fitted(x: np.ndarray, partial: np.ndarray) -> np.ndarray:
    """Carry fitted values, which have gaps, to every curve."""
    fitted = np.zeros(partial.shape)
    for point in np.flatnonzero(np.isnan(partial).any(axis=0)):
        seen = ~np.isnan(partial[:, point])
        fitted[:, point] = x @ np.linalg.lstsq(x[seen], partial[seen, point])[0]
    return fitted


def _strata(study: Study) -> list[Stratum]:
    """With sizes less what the fixed effects take from each."""
    x = span(study.design.fixed / np.linalg.norm(study.design.fixed, axis=0))
    strata = error_strata(x, residuals_from(x, study.working), study.design.random)
    return [s._replace(size=max(s.size - np.square(s.x).sum(), 0)) for s in strata]


def _error_of(study: Study, strata: list[Stratum], index: int) -> Stratum:
    """A random intercept's mean square is set against that of the next factor nested in it."""
    terms = {term.name: term for term in study.design.random}
    outer = terms[strata[index].name]
    for stratum in strata[index + 1 : -1]:
        inner = terms[stratum.name]
        pairs = len(np.unique(inner.codes * len(outer.levels) + outer.codes))
        if inner.group != outer.group and pairs == len(inner.levels) and np.ptp(inner.values) == 0:
            return stratum
    return strata[-1]


def _variance_test(stratum: Stratum, error: Stratum) -> float:
    """Box's F test of the mean squares summed over the curve, at the effective number of points."""
    if min(stratum.size, error.size) < 0.5:
        return float("nan")
    both = Replicates.of(np.vstack([stratum.residuals, error.residuals]), stratum.size + error.size)
    weights, unit = quotient(1.0, both.sd**2), both.with_sd(1.0).root
    points = np.square(unit).sum() ** 2 / np.square(unit @ unit.T).sum()
    ratio = _mean_square(stratum) @ weights / max(_mean_square(error) @ weights, 1e-300)
    return float(special.fdtrc(points * stratum.size, points * error.size, ratio))


def _mean_square(stratum: Stratum) -> np.ndarray:
    return np.square(stratum.residuals).sum(axis=0) / max(stratum.size, 1)
