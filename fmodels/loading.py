"""Open a saved fit of any family."""

from importlib import import_module
from typing import TYPE_CHECKING, Protocol, TypeVar, overload, runtime_checkable

from fmodels.data.errors import InputError
from fmodels.data.types import FilePath
from fmodels.results import Fit, storage

if TYPE_CHECKING:
    from fmodels.models.classifier import FMMClassifier

ResultT = TypeVar("ResultT")

_FAMILIES = ("mixed", "profile", "gmrf", "dirichlet", "classifier")


@runtime_checkable
class StandIn(Protocol):
    """What a file holds in place of a result that is no dataclass."""

    def restore(self) -> object: ...


@overload
def load(path: FilePath) -> "Fit | FMMClassifier": ...
@overload
def load(path: FilePath, *, expect: type[ResultT]) -> ResultT: ...
def load(path: FilePath, *, expect: type = object) -> object:
    """Read a file that `save` wrote. Nothing in the file is run as code.

    Args:
        path: The file.
        expect: The result's class, such as `Fit` or `FMMClassifier`. Another is refused, and an
            editor can complete what follows.
    """
    family = storage.family_of(path)
    for name in [family] if family in _FAMILIES else _FAMILIES:
        import_module(f"fmodels.models.{name}")  # registers the family's classes
    stored = storage.read(path)
    result = stored.restore() if isinstance(stored, StandIn) else stored
    if not isinstance(result, expect):
        raise InputError(f"{path} holds {type(result).__name__}, not {expect.__name__}.")
    return result
