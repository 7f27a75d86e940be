"""Open a saved fit of any family."""

from importlib import import_module
from os import PathLike
from typing import Any

from fmodels.results import storage

_FAMILIES = ("mixed", "profile", "gmrf", "dirichlet", "classifier")


def load(path: str | PathLike[str]) -> Any:
    """Read a file that `fit.save` wrote. Nothing in the file is run as code."""
    family = storage.family_of(path)
    for name in [family] if family in _FAMILIES else _FAMILIES:
        import_module(f"fmodels.models.{name}")  # registers the family's classes
    stored = storage.read(path)
    return stored.restore() if family == "classifier" else stored  # an estimator is no dataclass
