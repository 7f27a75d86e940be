"""What the other rooms read of a model, so that none of them imports it."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias, runtime_checkable

import pandas as pd
from numpy.typing import ArrayLike

from fmodels.bases import Basis
from fmodels.data import Graph
from fmodels.models.mixed.prepare.nodes import Layout

Covariances: TypeAlias = Mapping[str, pd.DataFrame | ArrayLike]  # between each factor's levels


class Options(Protocol):
    @property
    def formula(self) -> str: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def covariance(self) -> Covariances | None: ...
    @property
    def correlation(self) -> str: ...
    @property
    def variance_columns(self) -> tuple[str, ...]: ...
    @property
    def robust(self) -> bool: ...
    @property
    def shrinkage(self) -> str: ...
    def layout(self, table: pd.DataFrame) -> Layout: ...


@runtime_checkable
class SpatialOptions(Options, Protocol):
    @property
    def graph(self) -> Graph: ...
    @property
    def area(self) -> str | None: ...
    @property
    def subject(self) -> str | None: ...
    @property
    def separable(self) -> bool: ...
    @property
    def rho_prior(self) -> tuple[float, float]: ...
