"""A trained classifier: everything that prediction needs, free of scikit-learn's conventions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fmodels.data import Curves
from fmodels.data.errors import warn
from fmodels.data.formula import Design, build_design
from fmodels.data.registry import storable
from fmodels.likelihood.arrays import blocks
from fmodels.models.classifier.fit.discriminant import pointwise
from fmodels.models.classifier.kernels.calibration import Tempering
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates, forecast
from fmodels.models.classifier.kernels.labelling import jointly, separately
from fmodels.models.classifier.prepare import gaps
from fmodels.models.classifier.prepare.cases import CLASS, as_cases
from fmodels.models.classifier.prepare.factors import SharedFactors
from fmodels.models.classifier.prepare.priors import ClassPrior
from fmodels.models.mixed import FMM
from fmodels.models.mixed.prepare.units import Units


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

    def log_probabilities(
        self, curves: Curves, units: np.ndarray, across_units: bool, calibrated: bool
    ) -> np.ndarray:
        """log P(class | curves) for each curve's unit, (n, C)."""
        cases, counts = self.cases(curves, units), np.bincount(units)[:, None]
        log_prior = np.zeros((len(counts), len(self.classes)))
        np.add.at(
            log_prior, units, self.prior.log_probabilities(curves.covariates, self.data.covariates)
        )
        log_prior /= counts  # a unit has one class, so its prior counts once
        rng, robust = np.random.default_rng(self.seed), self.model.robust
        scores, sizes = jointly(self.estimates, cases, robust, units, log_prior, across_units, rng)
        if calibrated:
            scores = self._tempered(scores, cases.levels, units, sizes)
        return special.log_softmax(scores + log_prior, axis=1)[units]

    def discriminant(
        self, curves: Curves, target: int | None, against: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise log likelihood ratios (n, T), and the two classes compared for each curve.

        A class that is not named is the likeliest of those left.
        """
        cases, robust = self.cases(curves, np.arange(len(curves))), self.model.robust
        scores, pair = separately(self.estimates, cases, robust), np.empty((len(curves), 2), int)
        scores[:, [c for c in (target, against) if c is not None]] = -np.inf
        for side, named in enumerate((target, against)):
            pair[:, side] = scores.argmax(axis=1) if named is None else named
            scores[np.arange(len(pair)), pair[:, side]] = -np.inf
        parts = [
            pointwise(
                forecast(self.estimates, cases.take(p)), robust, self.units.transform, pair[p]
            )
            for p in blocks(len(pair), 4 * len(self.classes) * curves.values[0].size)
        ]
        return np.vstack(parts), pair

    def completed(self, curves: Curves) -> Curves:
        """New curves with gaps filled and factors attached, as the other methods take them."""
        if not curves.complete.all():
            warn(gaps.gap_report(gaps.gap_counts(curves), curves.values[0].size))
            curves = self._filler.fill(curves)
        return self.factors.attach(curves)

    def cases(self, curves: Curves, units: np.ndarray) -> Cases:
        names = list(self.data.covariates[CLASS].cat.categories)
        return as_cases(curves, self.design, self.units, names, units)

    @cached_property
    def design(self) -> Design:
        return build_design(self.model.formula, self.data.covariates)

    @cached_property
    def _filler(self) -> gaps.Filler:
        return gaps.Filler.of(self.data.values)

    def _tempered(
        self, scores: np.ndarray, levels: np.ndarray, units: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """Each unit takes the calibration of the coarsest term in which it has a new level.

        Among m units of a new block the block's effect is partly known, so a share 1 - 1/m goes to
        the calibration for seen levels. That needs classes to vary within blocks.
        """
        which, labels = np.zeros(len(scores), int), self.data.covariates[CLASS].cat.codes
        mixed = [True]
        for h, known in enumerate(self.units.random):  # from the most levels to the fewest
            which[units[levels[:, h] < 0]] = h + 1
            codes = next(term.codes for term in self.design.random if term.name == known.name)
            mixed.append(labels.groupby(codes).nunique().median() > 1)
        seen = np.where(np.array(mixed)[which], 1 - 1 / sizes, 0)[:, None]
        table = np.array([np.r_[t.slope, t.offset] for t in self.temperings])
        blend = seen * table[0] + (1 - seen) * table[which]
        return blend[:, :1] * scores + blend[:, 1:]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
