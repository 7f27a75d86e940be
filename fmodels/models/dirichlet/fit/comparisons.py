"""How far apart two groups are."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from fmodels.data import InputError
from fmodels.data.errors import check_choice, check_share, listing, warn_unused
from fmodels.data.tables import label
from fmodels.models.dirichlet.fit import distances
from fmodels.models.dirichlet.fit.groups import GroupFit
from fmodels.results import Effect
from fmodels.results.domains import Over

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class ComparedFit(GroupFit):
    """Groups of curves, and the distances between them."""

    kinds: ClassVar[tuple[str, ...]] = distances.BETWEEN_CURVES

    def distance(
        self,
        u: Hashable,
        v: Hashable,
        kind: str = "d1",
        over: Over = None,
        r: float = 2,
        prior: bool = False,
    ) -> xr.DataArray:
        """Draws of a distance between two terms, from the posterior or else the `prior`.

        Args:
            kind: With g = theta_u - theta_v, "d1" integrates g^2, "d2" is the length over which
                g > 0, "d3" integrates max(g, 0), and "lr" is the L^r norm of g. "tv" and "kl"
                compare the groups' weights on the atoms.
            over: The region to integrate over: (low, high) or a mask.
        """
        check_choice(f"distance for {type(self.model).__name__}:", kind, self.kinds)
        distances.check_power(kind, r)
        if kind in distances.BETWEEN_CURVES:
            lengths = distances.region(self._layout.domain, over)
            draws = distances.integrate(kind, self._gap(u, v, prior), lengths, r)
        elif over is not None:
            raise InputError(f"{kind!r} compares whole distributions, so it takes no over=.")
        else:
            draws = distances.between_weights(kind, *(self._log_mix(t, prior) for t in (u, v)))
        return xr.DataArray(draws, dims="draw", name=kind)

    def distance_along(
        self,
        u: Hashable,
        v: Hashable,
        kind: str = "d1",
        width: float | None = None,
        r: float = 2,
        prior: bool = False,
    ) -> Effect:
        """A distance in a sliding window, by its centre. The default `width` is a fifth of all."""
        check_choice("distance along the domain:", kind, distances.BETWEEN_CURVES)
        distances.check_power(kind, r)
        lengths, centres = distances.windows(self._layout.domain, width)
        draws = distances.integrate(kind, self._gap(u, v, prior), lengths, r)
        mean = None if prior else self._exact_mean(u, v, kind, lengths)
        name = f"{kind}({label(u)}, {label(v)})"
        return Effect(
            draws,
            centres.assign_attrs(long_name=kind),
            name,
            mean=mean,
            symmetric=self._learned is None,
        )

    def compare(
        self, u: Hashable, v: Hashable, over: Over = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Every distance between two terms, with its prior beside its posterior."""
        check_share("level", level)
        shares = {"lower": (1 - level) / 2, "median": 0.5, "upper": (1 + level) / 2}
        whole = [kind for kind in self.kinds if kind not in distances.BETWEEN_CURVES]
        if over is not None and whole:
            warn_unused("over=", f"on the rows {listing(whole)}, which compare whole distributions")
        rows: dict[str, dict] = {kind: {} for kind in self.kinds}
        for kind, row in rows.items():
            where = over if kind in distances.BETWEEN_CURVES else None
            for side in ("prior", "posterior"):
                draws = self.distance(u, v, kind, where, prior=side == "prior").to_numpy()
                row |= {(side, name): np.quantile(draws, q) for name, q in shares.items()}
        return pd.DataFrame(rows).T

    def plot_distance(
        self,
        u: Hashable,
        v: Hashable,
        kind: str = "d1",
        width: float | None = None,
        *,
        r: float = 2,
        ax: "Axes | None" = None,
        level: float = 0.95,
    ) -> "Axes":
        """Draw `distance_along`, with the prior's median, and return the axes."""
        from fmodels.models.dirichlet import plots

        posterior, prior = (self.distance_along(u, v, kind, width, r, p) for p in (False, True))
        return plots.plot_distance(posterior, prior, ax, level)

    def _exact_mean(
        self, u: Hashable, v: Hashable, kind: str, lengths: np.ndarray
    ) -> np.ndarray | None:
        """A better estimate of a distance's mean than that of its draws, if there is one."""
        return None

    def _gap(self, u: Hashable, v: Hashable, prior: bool = False) -> np.ndarray:
        if self._learned is not None and not prior:
            return self.unit * self._learned.draws(self._term(u) - self._term(v))
        contrast = self._weights(u, prior) - self._weights(v, prior)
        if prior:  # the atoms are independent, so a contrast of them is a multiple of one
            return self.unit * np.linalg.norm(contrast, axis=1, keepdims=True) * self._prior[1]
        return self.unit * self._combine(contrast)
