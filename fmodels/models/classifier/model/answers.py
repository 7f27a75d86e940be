"""What a trained classifier says of new curves."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from fmodels.data import Curves, InputError
from fmodels.data.errors import check_choice, warn
from fmodels.data.tables import column
from fmodels.data.types import Table
from fmodels.models.classifier.fit.rule import ClassRule
from fmodels.models.classifier.kernels.committee import PAPER
from fmodels.models.classifier.prepare import inputs, points
from fmodels.models.classifier.prepare.inputs import Features, Labels
from fmodels.models.classifier.prepare.priors import Priors, for_each_curve
from fmodels.models.classifier.prepare.study import variables
from fmodels.results import domains

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Answers(ClassifierMixin, BaseEstimator):
    """The half of `FMMClassifier` that needs only its trained rule."""

    rule_: ClassRule
    classes_: np.ndarray
    joint: bool
    formula: str | None
    priors: Priors

    def predict_log_proba(
        self,
        X: Features,
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        raw: bool = False,
        priors: Priors = None,
    ) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0."""
        curves = self._read(X, covariates, together)
        calibrated = bool(self.rule_.temperings) and not raw
        units = inputs.read_units(together, curves)
        shares = for_each_curve(priors, self.classes_, curves.covariates.index)
        return self.rule_.log_probabilities(curves, units, self.joint, calibrated, shares)

    def predict_proba(
        self,
        X: Features,
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        raw: bool = False,
        priors: Priors = None,
    ) -> np.ndarray:
        """The probability of each class, with a row for each curve.

        Args:
            together: A unit id for each curve, or a covariate's name. A unit has one class.
            raw: Give the paper's model's own probabilities, alone and without calibration.
            priors: The classes' probabilities before the curve is seen: one set, or a row for each
                curve. They take the place of the classifier's shares.
        """
        return np.exp(self.predict_log_proba(X, covariates, together, raw=raw, priors=priors))

    def predict(
        self,
        X: Features,
        covariates: Table | None = None,
        together: Labels | None = None,
        *,
        priors: Priors = None,
    ) -> np.ndarray:
        """The most probable class of each curve."""
        best = self.predict_log_proba(X, covariates, together, priors=priors).argmax(axis=1)
        return self.classes_[best]

    def score(
        self,
        X: Features,
        y: Labels,
        sample_weight: ArrayLike | None = None,
        covariates: Table | None = None,
    ) -> float:
        """The share of curves that are classified correctly. y may name a covariate."""
        if isinstance(y, str):
            curves = self._aligned(X, covariates, y)
            X, y, covariates = curves, column(curves.covariates, y), None
        return accuracy_score(y, self.predict(X, covariates), sample_weight=sample_weight)

    def discriminant(
        self,
        X: Features,
        covariates: Table | None = None,
        *,
        target: Hashable = None,
        against: Hashable = None,
    ) -> xr.DataArray:
        """Each point's share of a curve's raw log likelihood ratio of `target` to `against`.

        With two classes they are by default the second and the first. With more, they are each
        curve's likeliest class and its runner-up. The result's coordinates name them.
        """
        curves = self._read(X, covariates)
        values, pair = self.rule_.discriminant(curves, *self._places(target, against))
        return self._on_grid(curves, values, pair, "log likelihood ratio")

    def explain(
        self,
        X: Features,
        covariates: Table | None = None,
        *,
        target: Hashable = None,
        against: Hashable = None,
    ) -> xr.DataArray:
        """Each point's share of the predicted log odds of `target` to `against`, over all members.

        The shares sum to the log odds of a curve taken alone. The coordinate `baseline` is the part
        that owes nothing to the curve, such as the prior. It is spread evenly over the points.
        """
        curves = self._read(X, covariates)
        values, pair, rest = self.rule_.explanation(curves, *self._places(target, against))
        return self._on_grid(curves, values, pair, "log odds").assign_coords(
            baseline=("curve", rest)
        )

    def plot_explanation(
        self,
        X: Features,
        covariates: Table | None = None,
        *,
        curve: int = 0,
        ax: "Axes | None" = None,
        **classes: Hashable,
    ) -> "Axes":
        """Plot what `explain` says of the curve or image at position `curve`."""
        return self._plot(self.explain, X, covariates, curve, ax, classes)

    def plot_discriminant(
        self,
        X: Features,
        covariates: Table | None = None,
        *,
        curve: int = 0,
        ax: "Axes | None" = None,
        **classes: Hashable,
    ) -> "Axes":
        """Plot the `discriminant` of the curve or image at position `curve`."""
        return self._plot(self.discriminant, X, covariates, curve, ax, classes)

    @property
    def held_out_log_loss_(self) -> dict[str, float]:
        """The calibrated log loss inside the training data, for "seen" levels and each term's new.

        It compares settings without touching test data.
        """
        return {n: t.log_loss for n, t in zip(self._regimes, self.rule_.temperings, strict=False)}

    @property
    def weights_(self) -> pd.DataFrame:
        """Each member's share of the answer, for "seen" levels and for each term's new ones."""
        found = [each.weights for each in self.rule_.committees]
        return self._by_member(found or [{PAPER: 1.0}] * len(self._regimes))

    @property
    def member_log_loss_(self) -> pd.DataFrame:
        """The same table of each member's own held-out log loss."""
        found = [each.losses for each in self.rule_.committees]
        return self._by_member(found or [{PAPER: t.log_loss} for t in self.rule_.temperings])

    @property
    def _regimes(self) -> list[str]:
        return ["seen", *(term.name for term in self.rule_.units.random)]

    def _by_member(self, columns: list[dict[str, float]]) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(self._regimes, columns, strict=False))).rename_axis("member")

    def _places(self, target: Hashable, against: Hashable) -> tuple[int | None, int | None]:
        known = self.classes_.tolist()
        if target is None and against is None and len(known) == 2:
            target = known[1]
        for name in {target, against} - {None}:
            check_choice("class", name, known)
        if target is not None and target == against:
            raise InputError(f"target and against are both {target!r}. Name two classes.")
        first, second = (None if name is None else known.index(name) for name in (target, against))
        return first, second

    def _on_grid(
        self, curves: Curves, values: np.ndarray, pair: np.ndarray, title: str
    ) -> xr.DataArray:
        domain, names = self.rule_.data.domain.assign_attrs(long_name=title), self.classes_[pair]
        array = domains.stacked_on(domain, values, curve=curves.covariates.index)
        return array.assign_coords(target=("curve", names[:, 0]), against=("curve", names[:, 1]))

    def _plot(
        self,
        shares: Callable[..., xr.DataArray],
        X: Features,
        covariates: Table | None,
        curve: int,
        ax: "Axes | None",
        classes: dict[str, Hashable],
    ) -> "Axes":
        from fmodels.models.classifier.plots import plot_discriminant

        chosen = self._aligned(X, covariates, None)[[curve]]
        table = None if covariates is None else chosen.covariates
        return plot_discriminant(shares(chosen, table, **classes)[0], ax)

    def _aligned(self, X: Features, covariates: Table | None, name: object) -> Curves:
        """X on the training grid. `name` may be that of a further covariate in it."""
        check_is_fitted(self)
        curves = inputs.as_curves(X, covariates, variables(self, name))
        found = points.point_names(X, curves)
        curves = points.aligned(X, curves, self.rule_.data, self.rule_.point_order)
        points.check_point_names(found, self.rule_.point_names)
        return curves

    def _read(
        self, X: Features, covariates: Table | None, together: Labels | None = None
    ) -> Curves:
        curves = self._aligned(X, covariates, together)
        if self.rule_.units.random and covariates is None and curves.covariates.columns.empty:
            warn(
                "No covariates came with these curves, so each counts as from a new block. Pass "
                "covariates={} if that is so. For cross_val_predict and scorers, which pass only "
                "X, make X a Curves or a table that holds the covariates."
            )
        return self.rule_.completed(curves)
