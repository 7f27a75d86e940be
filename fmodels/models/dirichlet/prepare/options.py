"""What the other rooms may know of a model."""

from typing import ClassVar, Protocol, TypeAlias

from fmodels.data import Curves, Observations
from fmodels.models.dirichlet.prepare.layout import Layout

NumberOrPair: TypeAlias = float | tuple[float, float]


class Options(Protocol):
    """Any of the four models."""

    concentrations: ClassVar[tuple[str, ...]]

    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def kernel(self) -> str: ...

    @property
    def range(self) -> NumberOrPair | None: ...

    @property
    def learned(self) -> bool: ...

    def layout(self, data: Curves | Observations) -> Layout: ...


class CurveOptions(Options, Protocol):
    @property
    def residual(self) -> str: ...


class TiedOptions(CurveOptions, Protocol):
    @property
    def gamma(self) -> NumberOrPair: ...


class SharedOptions(Options, Protocol):
    """A model in which the groups share atoms."""

    @property
    def gamma(self) -> NumberOrPair: ...

    @property
    def alpha(self) -> NumberOrPair: ...

    @property
    def truncation(self) -> int: ...


class SharedCurveOptions(SharedOptions, CurveOptions, Protocol): ...


class NestedOptions(SharedOptions, Protocol):
    @property
    def alpha_local(self) -> NumberOrPair: ...

    @property
    def noise(self) -> str: ...

    @property
    def max_readings(self) -> int | None: ...
