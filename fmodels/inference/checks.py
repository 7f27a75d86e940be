"""Set the data beside replicates from the model, and say in plain words what looks wrong."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from fmodels.data import Curves
from fmodels.data.errors import listing
from fmodels.data.tables import factor
from fmodels.inference import predictive
from fmodels.inference.hypotheses import beyond
from fmodels.inference.means import factors_of
from fmodels.inference.study import Study, residuals_from
from fmodels.likelihood.learned.replicates import quotient

_REPLICATES = 5
_CHANCE = 1e-3  # of each kind of finding, when the model is right
_OUTLYING = 5.0  # robust standard deviations of a curve's log size
_SPIKE = 10.0  # robust standard deviations of a single reading


@dataclass(frozen=True, eq=False)
class Checks:
    """Arrays hold a row for each curve that has values, or for each single reading."""

    study: Study
    seed: int

    @cached_property
    def values(self) -> np.ndarray:
        return self.study.flat(self.study.data.values)

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.study.flat(self.study.fit.fitted().to_numpy())

    @cached_property
    def replicates(self) -> list[np.ndarray]:
        """Data sets from the model, with the data's own gaps."""
        study, rng = self.study, np.random.default_rng([self.seed, 3])
        if study.response is not None:
            found = list(map(study.flat, study.response.replicates(rng, _REPLICATES)))
        elif study.replicate is not None:
            found = [study.flat(study.replicate(rng)) for _ in range(_REPLICATES)]
        else:
            found = self._gaussian(rng)
        return [np.where(np.isnan(self.values), np.nan, values) for values in found]

    @cached_property
    def residuals(self) -> list[np.ndarray]:
        """From the fixed terms alone: the data's, and then each replicate's."""
        sets = [self.values, *self.replicates]
        if not isinstance(self.study.data, Curves):
            return [values - self.fitted for values in sets]
        sizes = (
            1
            if self.study.response is None
            else self.study.flat(self.study.response.sizes).clip(1e-300)
        )
        return [residuals_from(self.study.design.fixed, values / sizes) for values in sets]

    @cached_property
    def groups(self) -> tuple[str, np.ndarray, list[str]]:
        """The first factor of the model: its name, each row's level, and the levels."""
        name = next(iter(factors_of(self.study)), "")
        if not name:
            return name, np.zeros(len(self.values), dtype=int), ["all"]
        return name, *factor(self.study.table, name)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        """Between residuals some points apart, averaged along the curve: data and replicates."""
        shape = self.study.data.values.shape[1:]
        lags = np.unique(np.geomspace(1, max(shape[-1] // 2, 1), 20).astype(int))
        lags = lags[lags < shape[-1]]
        rows = []
        for residuals in self.residuals:
            unit = (residuals * quotient(1.0, np.linalg.norm(residuals, axis=0))).reshape(
                -1, *shape
            )
            rows.append([(unit[..., lag:] * unit[..., :-lag]).sum(axis=0).mean() for lag in lags])
        return pd.DataFrame({"data": rows[0], "model": np.mean(rows[1:], axis=0)}, lags)

    @cached_property
    def outlyingness(self) -> pd.DataFrame:
        """Each row's overall `size`, and its worst `spike`, in robust standard deviations."""
        residuals = self.residuals[0] - np.nanmedian(self.residuals[0], axis=0)
        typical = 1.4826 * np.nanmedian(np.abs(residuals), axis=0)
        scores = np.abs(residuals) * quotient(1.0, np.maximum(typical, 0.2 * np.median(typical)))
        scores = np.nan_to_num(scores)
        sizes = np.log(np.mean(scores**2, axis=1) + 1e-12) / 2
        sizes -= np.median(sizes)
        sizes /= max(1.4826 * np.median(np.abs(sizes)), 0.15)
        return pd.DataFrame({"size": sizes, "spike": scores.max(axis=1)}, self.study.table.index)

    @cached_property
    def findings(self) -> list[str]:
        """What looks wrong, and what to try. It is empty if nothing does."""
        found = [*self.study.fit.problems, *self._spread(), *self._outliers()]
        if isinstance(self.study.data, Curves) and self.values.shape[1] > 1:
            found += [*self._correlation(), *self._unequal(), *self._left_out()]
        return found

    def _gaussian(self, rng: np.random.Generator) -> list[np.ndarray]:
        residuals = np.nan_to_num(self.values - self.fitted)
        if self.study.learned:  # the residuals' own covariance, without a T x T matrix
            count = len(residuals)
            root = (
                np.linalg.qr(residuals, mode="r")
                / max(count - len(self.study.design.names), 1) ** 0.5
            )
            return [
                self.fitted + rng.normal(size=(count, len(root))) @ root for _ in range(_REPLICATES)
            ]
        density, transform = predictive.residual_density(self.study, residuals, len(residuals) - 1)
        noise = (density.sample(rng, len(residuals)) for _ in range(_REPLICATES))
        return [self.fitted + transform.inverse(rows) for rows in noise]

    def _spread(self) -> list[str]:
        residuals, response = self.residuals, self.study.response
        if response is not None and not isinstance(self.study.data, Curves):
            # The fit has followed the data's noise, so set both against the same draws of the mean.
            means = np.array([self.study.flat(mean) for mean in response.means(_REPLICATES)])
            residuals = [self.values - means, *(self.replicates - means)]
        own, *others = (np.nanmean(r**2) ** 0.5 for r in residuals)
        ratio = own / max(np.mean(others), 1e-300)
        if abs(np.log(ratio)) < max(np.log(1.3), 5 * np.std(np.log(others))):
            return []
        remedy = "Look for a missing term."
        if self.study.link != "identity" and ratio > 1:
            remedy = "Try family='negative_binomial' for counts, or a random term such as (1 | id)."
        return [f"The data spread {ratio:.2f} times as widely as the model's replicates. {remedy}"]

    def _outliers(self) -> list[str]:
        scores = self.outlyingness
        if self.study.link != "identity":  # rare events are far from their median by nature
            return []
        whole = (scores["size"] > _OUTLYING) & (self.values.shape[1] > 1)
        odd = scores.index[whole | (scores["spike"] > _SPIKE + 100 / len(scores))]
        if not len(odd):
            return []
        return [
            f"The rows {listing(odd, 6)} are outliers, far from the rest. Check them for errors, "
            "and see if the answer holds without them, or under FMM(errors='laplace')."
        ]

    def _correlation(self) -> list[str]:
        gaps = self.correlations["data"] - self.correlations["model"]
        if gaps.empty:
            return []
        lag = gaps.abs().idxmax()
        if abs(gaps[lag]) < 0.1 + len(self.values) ** -0.5:
            return []
        data, model = self.correlations.loc[lag]
        remedy = "The bands allow for it, but the replicates and single curves' intervals do not."
        if not self.study.learned:
            remedy = "So the bands may be wrong. Use the default, which learns the covariance."
        return [
            f"Residuals {lag} points apart have a correlation of {data:.2f}, where the model has "
            f"{model:.2f}. {remedy}"
        ]

    def _unequal(self) -> list[str]:
        name, codes, levels = self.groups
        counts = np.bincount(codes)
        if name in self.study.variance_by or len(levels) < 2 or counts.min() < 3:
            return []
        own, *others = (np.log(np.mean(r**2, axis=1) + 1e-300) / 2 for r in self.residuals)
        means = np.bincount(codes, own - np.mean(others, axis=0)) / counts
        low, high = means.argmin(), means.argmax()
        error = np.std(own - (np.bincount(codes, own) / counts)[codes]) * np.sqrt(
            (1 / counts[[low, high]]).sum()
        )
        if np.ptp(means) < max(np.log(1.4), -special.ndtri(_CHANCE / len(levels) ** 2) * error):
            return []
        return [
            f"The residuals of {name} {levels[high]!r} have {np.exp(np.ptp(means)):.1f} times the "
            f"spread of {levels[low]!r}. For unequal variances, try FMM(variance_by={name!r})."
        ]

    def _left_out(self) -> list[str]:
        """Columns that the model lacks, and curvature in those that it has."""
        study, found = self.study, []
        used = set[str]().union(*study.design.variables.values())
        grouping = {name for term in study.design.random for name in term.columns}
        x = study.design.fixed / np.linalg.norm(study.design.fixed, axis=0)
        residuals = self.residuals[0]
        if study.design.random:
            residuals = residuals_from(
                x, study.rates(study.data.values) - study.rates(study.fit.fitted().to_numpy())
            )
        # On a map, anything that is smooth over it would seem to matter.
        for name, column in (
            study.table.items() if study.neighbours is None and not study.area else ()
        ):
            codes = pd.factorize(column.astype(str))[0]
            count = codes.max() + 1
            if name in grouping or column.isna().any() or count < 2:
                continue
            if pd.api.types.is_float_dtype(column) or (
                name in used and pd.api.types.is_numeric_dtype(column)
            ):
                centred = (column - column.mean()).to_numpy(dtype=float)[:, None]
                added, term = (centred**2, f"bs({name}, df=4)") if name in used else (centred, name)
            elif name not in used and count <= min(len(x) / 2, 1000):
                added, term = np.eye(count)[codes], f"(1 | {name})" if count > 5 else name
            else:
                continue
            if _explains(beyond(added, x), residuals, len(x) - x.shape[1]):
                found.append(f"The residuals still depend on {name!r}. Try {term} in the formula.")
        return found


def _explains(directions: np.ndarray, residuals: np.ndarray, dof: int) -> bool:
    """By an F test that counts the whole curve as a few points, which is cautious."""
    added = directions.shape[1]
    if not 0 < added < dof:
        return False
    unit = residuals * quotient(1.0, np.linalg.norm(residuals, axis=0))
    total, small = np.square(unit).sum(), unit if len(unit) < unit.shape[1] else unit.T
    points = min(total**2 / max(np.square(small @ small.T).sum(), 1e-300), 10)
    share = np.square(directions.T @ unit).sum() / max(total, 1e-300)
    pvalue = special.betaincc(points * added / 2, points * (dof - added) / 2, min(share, 1))
    return bool(pvalue < _CHANCE and share > 0.05 + added / dof)
