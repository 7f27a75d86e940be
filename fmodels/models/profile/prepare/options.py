"""What the later steps may ask of a `ProfileFCAR`."""

from typing import Protocol

from fmodels.data import Graph


class Options(Protocol):
    """The model's fields, as its docstring explains them."""

    @property
    def formula(self) -> str: ...

    @property
    def graph(self) -> Graph: ...

    @property
    def area(self) -> str | None: ...

    @property
    def method(self) -> str: ...

    @property
    def fve(self) -> float | None: ...

    @property
    def weights(self) -> str: ...

    @property
    def weight_notes(self) -> list[str]: ...
