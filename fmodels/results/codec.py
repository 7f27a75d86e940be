"""Turn a fit into JSON and plain numeric arrays, and back, without pickle.

A JSON object is always `{"kind": ..., ...}`. Only the listed kinds and the classes registered with
`storable` can be built, so reading a file cannot run code of its choosing.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping
from enum import IntEnum, StrEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data.formula import EarlyFormula, parse
from fmodels.data.registry import STORABLE
from fmodels.results import columns, scalars

Arrays = dict[str, np.ndarray]
Outline = bool | int | float | str | list["Outline"] | dict[str, "Outline"] | None

# What building from a wrong outline can raise.
FAULTS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)

_INLINE = 16  # an array this small goes into the outline
_FORMULAS = ("formula", "constant", "priors")  # the fields and options that may hold one


class Encoder:
    """Makes outlines.

    Attributes:
        arrays: Those that the outlines name, each by its path in the tree.
        as_text: The tables' columns that could be kept only as text. None stands for row labels.
    """

    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self.as_text: list[str | None] = []

    def encode(self, value: object, name: str) -> Outline:
        if isinstance(value, np.float64 | np.integer | np.bool_ | np.str_):
            value = value if isinstance(value, np.timedelta64) else value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value  # type: ignore[return-value]
        if isinstance(value, StrEnum | IntEnum):  # these act, and print, as their values
            return value.value
        if (cls := STORABLE.get(type(value).__name__)) and cls is type(value):
            names = getattr(cls, "_fields", None) or _field_names(cls)
            fields = {k: self.encode(getattr(value, k), f"{name}.{k}") for k in names}
            return {"kind": "object", "class": cls.__name__, "fields": fields}
        match value:
            case list():
                return [self.encode(item, f"{name}.{index}") for index, item in enumerate(value)]
            case tuple():
                return self._node(name, "tuple", {"items": list(value)})
            case Mapping():
                items = [self.encode(item, f"{name}.{key}") for key, item in value.items()]
                return self._node(name, "dict", {"keys": list(value)}) | {"items": items}
            case pd.DataFrame():
                return self._table(value, name)
        if parts := scalars.take_apart(value) or columns.take_apart(value):
            return self._node(name, *parts)
        if sparse.issparse(value):
            csr = sparse.csr_array(value)
            keys = ("data", "indices", "indptr", "shape")
            return self._node(name, "sparse", {key: getattr(csr, key) for key in keys})
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            return self._array(array, name) | _layout(array)
        return self.unknown(value, name)

    def unknown(self, value: object, name: str) -> Outline:
        raise TypeError(f"{name} is of type {type(value).__name__}")

    def _node(self, name: str, kind: str, parts: Mapping[str, object]) -> dict[str, Outline]:
        return {"kind": kind, **{k: self.encode(part, f"{name}.{k}") for k, part in parts.items()}}

    def _table(self, table: pd.DataFrame, name: str) -> Outline:
        index = self._verified(table.index, f"{name}.index", None)
        names = self.encode(table.columns, f"{name}.names")
        cells = [
            self._verified(columns.values_of(column), f"{name}.columns.{k}", str(title))
            for k, (title, column) in enumerate(table.items())
        ]
        return {"kind": "table", "index": index, "names": names, "columns": cells}

    def _verified(self, column: columns.Column | pd.Index, name: str, title: str | None) -> Outline:
        """A column's outline if it reads back the same, and otherwise that of its text."""
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            return self.encode(column, name)
        try:
            outline = self.encode(column, name)
            if columns.same_cells(column, decode(outline, self.arrays)):
                return outline
        except FAULTS:
            pass
        self.as_text.append(title)
        text = columns.as_objects([None if pd.isna(c) is True else str(c) for c in column])
        return self.encode(pd.Index(text) if title is None else text, name)

    def _array(self, array: np.ndarray, name: str) -> dict[str, Outline]:
        if array.dtype.kind == "V":
            raise TypeError(f"{name} is an array of {array.dtype}")
        array = array.astype(object) if array.dtype.kind == "T" else array
        dtype, kind = array.dtype.str, array.dtype.kind
        plain = array.view(np.int64) if kind in "mM" else array
        usual = array.dtype.isnative and array.dtype.char not in "egFDG"
        if kind in "OSU" or (usual and array.size <= _INLINE) or not array.size:
            items = self.encode(plain.ravel().tolist(), name)
            return {"kind": "inline", "dtype": dtype, "shape": list(array.shape), "items": items}
        name = re.sub(r"[^A-Za-z0-9.]", "_", name)
        while name in self.arrays:
            name += "_"
        if not usual:  # NetCDF has no such type, so it gets the bytes
            plain = np.ascontiguousarray(array).view(np.uint8)
        self.arrays[name] = plain.view(np.uint8) if kind == "b" else plain
        return {"kind": "array", "dtype": dtype, "name": name}


def decode(outline: Any, arrays: Arrays, early: bool = False) -> Any:
    """Build what an outline describes. It is untrusted, so it may be, and give, anything.

    With `early`, formulas are read as release 0.1.0 read them.
    """
    if isinstance(outline, list):
        return [decode(item, arrays, early) for item in outline]
    if not isinstance(outline, dict):
        return outline
    if outline["kind"] == "object":
        fields = {key: decode(part, arrays, early) for key, part in outline["fields"].items()}
        if isinstance(fields.get("options"), dict):
            fields["options"] = _with_formulas_checked(fields["options"], early)
        cls = STORABLE[outline["class"]]
        return cls(**getattr(cls, "formerly", {}) | _with_formulas_checked(fields, early))
    parts = {key: decode(part, arrays, early) for key, part in outline.items() if key != "kind"}
    layout = parts.pop("layout", None)
    if outline["kind"] == "array":
        value = arrays[parts["name"]].view(parts["dtype"])
    else:
        value = _BUILDERS[outline["kind"]](**parts)
    return value.transpose(layout).copy().transpose(np.argsort(layout)) if layout else value


def _field_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def _with_formulas_checked(fields: dict[str, object], early: bool) -> dict[str, object]:
    for key in _FORMULAS:
        if isinstance(text := fields.get(key), str) and (key != "priors" or "~" in text):
            fields[key] = text = EarlyFormula(text) if early else text
            parse(text)
    return fields


def _layout(array: np.ndarray) -> dict[str, Outline]:
    """The order of the axes in memory, if it is not C's. The rounding of sums depends on it."""
    axes = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
    return {} if array.flags.c_contiguous or axes == sorted(axes) else {"layout": [*axes]}


def _sparse(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, indptr), shape)
    matrix.check_format(full_check=True)  # SciPy's loops trust the indices
    return matrix


_BUILDERS: dict[str, Callable[..., object]] = {
    **scalars.BUILDERS,
    **columns.BUILDERS,
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "sparse": _sparse,
    "inline": lambda dtype, shape, items: np.fromiter(items, dtype, len(items)).reshape(shape),
}
