"""What the later steps may ask of a `GMRFAnova`."""

from typing import Protocol

from fmodels.data import Graph
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag
from fmodels.models.gmrf.prepare.choices import Choice
from fmodels.models.gmrf.prepare.priors import Prior


class Options(Protocol):
    """The model's fields, as its docstring explains them."""

    @property
    def formula(self) -> str: ...

    @property
    def prior(self) -> Choice: ...

    @property
    def lead(self) -> Prior: ...

    @property
    def family(self) -> str: ...

    @property
    def trials(self) -> str | None: ...

    @property
    def exposure(self) -> str | None: ...

    @property
    def errors(self) -> str: ...

    @property
    def constant(self) -> str | None: ...

    @property
    def smooths(self) -> dict[str, str | None]: ...

    @property
    def graph(self) -> Graph | Besag | BYM2 | None: ...

    @property
    def area(self) -> str | None: ...

    @property
    def interaction(self) -> Prior | None: ...

    @property
    def dispersion(self) -> str | None: ...
