"""The classes that a saved file may name. Loading builds these and nothing else."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

STORABLE: dict[str, type] = {}


def storable(cls: Class) -> Class:
    """Let a dataclass or NamedTuple be saved, as its name and its fields.

    Both become part of the file format: a field may be added, with a default, but a rename needs
    a migration in `results.storage`. Where a new field's default is not what the class did before,
    the class attribute `formerly` gives the value for the files that lack the field.
    """
    known = STORABLE.get(cls.__name__, cls)
    if known.__module__ != cls.__module__:
        raise TypeError(f"{known.__module__} already stores a class named {cls.__name__}")
    STORABLE[cls.__name__] = cls
    return cls
