"""A trained classifier: everything that prediction needs, free of scikit-learn's conventions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fmodels.data import Curves
from fmodels.data.errors import warn
from fmodels.data.formula import Design, build_design
from fmodels.data.registry import storable
from fmodels.likelihood.arrays import blocks
from fmodels.models.classifier.fit.discriminant import pointwise
from fmodels.models.classifier.fit.explanation import of_members
from fmodels.models.classifier.kernels.adjustment import mixed_terms, new_effects
from fmodels.models.classifier.kernels.calibration import Tempering
from fmodels.models.classifier.kernels.committee import Committee
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates, forecast
from fmodels.models.classifier.kernels.labelling import jointly, separately
from fmodels.models.classifier.kernels.shifts import Shifts
from fmodels.models.classifier.prepare import gaps
from fmodels.models.classifier.prepare.cases import CLASS, as_cases
from fmodels.models.classifier.prepare.factors import SharedFactors
from fmodels.models.classifier.prepare.mending import Mender
from fmodels.models.classifier.prepare.priors import ClassPrior, unit_priors
from fmodels.models.mixed import FMM
from fmodels.models.mixed.fit import MixedFit
from fmodels.models.mixed.prepare.units import Units
from fmodels.sampling import Chains


@storable
@dataclass(frozen=True, eq=False, repr=False)
class ClassRule:
    """The mixed model, its estimates, the class prior and the calibrations.

    Attributes:
        data: The training curves with their gaps filled, and the class among their covariates.
        filled: The number of gaps that each had.
        point_names: The training table's headers, if they were names.
        temperings: For seen levels, then for a new level of each random term. Empty if raw.
        point_order: Where each point was in the training X, if its grid had to be sorted.
        feature_names: The training table's headers, if they were text.
        committees: What the other members add to each tempering. Release 0.1.0 had none.
        mender: Of spikes, in a robust rule.
    """

    model: FMM
    data: Curves
    units: Units
    classes: np.ndarray
    estimates: ClassEstimates
    prior: ClassPrior
    factors: SharedFactors
    temperings: list[Tempering]
    filled: np.ndarray
    point_names: list[str]
    seed: int
    point_order: np.ndarray | None = None
    feature_names: list[str] | None = None
    committees: tuple[Committee, ...] = ()
    shifts: Shifts | None = None
    mender: Mender | None = None

    def log_probabilities(
        self,
        curves: Curves,
        units: np.ndarray,
        across_units: bool,
        calibrated: bool,
        shares: np.ndarray | None = None,
    ) -> np.ndarray:
        """log P(class | curves) for each curve's unit, (n, C). `shares` replace the prior's."""
        cases, trained = self.cases(curves, units), self.data.covariates
        log_prior = self.prior.log_probabilities(curves.covariates, trained, shares)
        log_prior = unit_priors(log_prior, units)
        rng, robust = np.random.default_rng(self.seed), self.model.robust
        scores, sizes = jointly(self.estimates, cases, robust, units, log_prior, across_units, rng)
        if calibrated:
            blend = self._blend(cases.levels, units, sizes)
            slopes, offsets = np.hsplit(blend @ self._table, [1])
            chances = special.softmax(slopes * scores + offsets + log_prior, axis=1)
            features = self._features(curves, cases)
            scores = self._pooled(scores, features, units, blend, chances if across_units else None)
            scores += offsets
        return special.log_softmax(scores + log_prior, axis=1)[units]

    def discriminant(
        self, curves: Curves, target: int | None, against: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise log likelihood ratios (n, T), and the two classes compared for each curve."""
        cases = self.cases(curves, np.arange(len(curves)))
        pair = _pairs(separately(self.estimates, cases, self.model.robust), target, against)
        return self._ratios(cases, pair), pair

    def explanation(
        self, curves: Curves, target: int | None, against: int | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same for the combined log odds, and the part of those that no point accounts for."""
        alone = np.arange(len(curves))
        log_p = self.log_probabilities(curves, alone, False, bool(self.temperings))
        cases, pair = self.cases(curves, alone), _pairs(log_p, target, against)
        shares, features = self._ratios(cases, pair), self._features(curves, cases)
        if self.temperings:
            blend = self._blend(cases.levels, alone, np.ones(len(curves)))
            shares *= blend @ self._table[:, :1]
            for committee, rows in zip(self.committees, blend.T > 0, strict=False):
                if rows.any():
                    own = features.take(rows), curves.values[rows], pair[rows]
                    shares[rows] += of_members(committee, *own, self.units.transform, self.shifts)
        rest = log_p[alone, pair[:, 0]] - log_p[alone, pair[:, 1]] - shares.sum(axis=1)
        return shares + rest[:, None] / shares.shape[1], pair, rest

    @property
    def held_out(self) -> np.ndarray:
        """The training curves' calibrated scores, as new subjects if a random term names those."""
        return self.committees[int(not self._mixed[:2].all())].held_out

    def completed(self, curves: Curves) -> Curves:
        """New curves as the other methods take them: mended, filled, and with their factors."""
        if self.mender is not None:
            spikes = self.mender.spikes(curves, self.data.covariates)
            curves = replace(curves, values=spikes.removed_from(curves.values))
        if not curves.complete.all():
            warn(gaps.gap_report(gaps.gap_counts(curves), curves.values[0].size))
            curves = self._filler.fill(curves)
        return self.factors.attach(curves)

    def fit_from(self, chains: Chains) -> MixedFit:
        return MixedFit(self.model, self.data, chains, self.units)

    def cases(self, curves: Curves, units: np.ndarray) -> Cases:
        names = list(self.data.covariates[CLASS].cat.categories)
        return as_cases(curves, self.design, self.units, names, units)

    @cached_property
    def design(self) -> Design:
        return build_design(self.model.formula, self.data.covariates)

    @cached_property
    def _filler(self) -> gaps.Filler:
        return gaps.Filler.of(self.data.values)

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array([np.r_[t.slope, t.offset] for t in self.temperings])

    @cached_property
    def _mixed(self) -> np.ndarray:
        """For each tempering, whether classes vary within its levels."""
        labels = self.data.covariates[CLASS].cat.codes.to_numpy()
        codes = [term.codes for term in self.units.in_order(self.design.random)]
        return np.r_[True, mixed_terms(labels, np.reshape(codes, (-1, len(labels))).T)]

    def _ratios(self, cases: Cases, pair: np.ndarray) -> np.ndarray:
        robust, transform = self.model.robust, self.units.transform
        parts = blocks(len(pair), 4 * len(self.classes) * self.data.values[0].size)
        forecasts = ((forecast(self.estimates, cases.take(p)), pair[p]) for p in parts)
        return np.vstack([pointwise(each, robust, transform, own) for each, own in forecasts])

    def _features(self, curves: Curves, cases: Cases) -> Cases:
        if self.shifts is None:
            return cases
        return cases._replace(y=np.hstack([cases.y, self.shifts.features(curves.values)]))

    def _blend(self, levels: np.ndarray, units: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each unit's share in each calibration: that of its coarsest term with a new level.

        Among m units of a new block the block's effect is partly known, so a share 1 - 1/m goes to
        the calibration for seen levels. That needs classes to vary within blocks.
        """
        which, each = np.zeros(len(sizes), int), np.eye(len(self.temperings))
        for h, codes in enumerate(levels.T):  # from the most levels to the fewest
            which[units[codes < 0]] = h + 1
        seen = np.where(self._mixed[which], 1 - 1 / sizes, 0)[:, None]
        return seen * each[0] + (1 - seen) * each[which]

    def _pooled(
        self,
        paper: np.ndarray,
        cases: Cases,
        units: np.ndarray,
        blend: np.ndarray,
        chances: np.ndarray | None,
    ) -> np.ndarray:
        """Each unit's weighted scores. Given its `chances` so far, it informs its new block.

        A unit's m curves count as m / (1 + (m - 1) likeness). The `paper`'s scores have already
        allowed for a new level that they share.
        """
        if not self.committees:
            return blend @ self._table[:, :1] * paper
        total, others = np.zeros_like(paper), np.bincount(units)[:, None] - 1
        for new in np.flatnonzero(blend.any(axis=0)):
            committee, scores = self.committees[new], np.zeros_like(paper)
            features, effects, terms = committee.adjusted(cases), committee.effects, committee.terms
            if effects is not None and chances is not None and (cases.levels[:, terms] < 0).any():
                features = features - new_effects(cases, effects, terms, units, chances[units])
            np.add.at(scores, units, committee.scores(features))
            share, own = 1 / (1 + others * committee.likeness), self.temperings[new].slope * paper
            total += blend[:, [new]] * (share * scores + (1 if new else share) * own)
        return total

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _pairs(scores: np.ndarray, target: int | None, against: int | None) -> np.ndarray:
    """Two classes for each curve. One that is not named is the likeliest of those left."""
    scores, pair = scores.copy(), np.empty((len(scores), 2), int)
    scores[:, [c for c in (target, against) if c is not None]] = -np.inf
    for side, named in enumerate((target, against)):
        pair[:, side] = scores.argmax(axis=1) if named is None else named
        scores[np.arange(len(pair)), pair[:, side]] = -np.inf
    return pair
