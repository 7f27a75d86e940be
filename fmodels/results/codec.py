"""Turn a fit into JSON and plain numeric arrays, and back, without pickle.

A JSON object is always `{"kind": ..., ...}`. Only the kinds below and the classes registered with
`storable` can be built, so reading a file cannot run code of its choosing.
"""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data.registry import STORABLE

Arrays = dict[str, np.ndarray]

_INLINE = 16  # an array this small goes into the outline


def encode(value: Any, arrays: Arrays, name: str) -> Any:
    """The outline of `value`. Its arrays are added to `arrays`, under names that extend `name`."""

    def node(kind: str, **parts: Any) -> dict[str, Any]:
        return {"kind": kind} | {k: encode(v, arrays, f"{name}.{k}") for k, v in parts.items()}

    if (cls := STORABLE.get(type(value).__name__)) and cls is type(value):
        names = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
        fields = {k: encode(getattr(value, k), arrays, f"{name}.{k}") for k in names}
        return {"kind": "object", "class": type(value).__name__, "fields": fields}
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    match value:
        case np.datetime64() | datetime.date():
            return node("time", text=pd.Timestamp(value).isoformat())
        case np.generic():
            return value.item()
        case bool() | int() | float() | str():
            return value
        case list():
            return [encode(item, arrays, f"{name}.{index}") for index, item in enumerate(value)]
        case tuple():
            return node("tuple", items=list(value))
        case dict():
            items = [encode(item, arrays, f"{name}.{key}") for key, item in value.items()]
            return node("dict", keys=list(value)) | {"items": items}
        case pd.DataFrame():
            columns = [column.array for _, column in value.items()]
            return node("table", index=value.index, names=value.columns, columns=columns)
        case pd.MultiIndex():
            levels = [value.get_level_values(level) for level in range(value.nlevels)]
            return node("multiindex", levels=levels)
        case pd.Index():
            return node("index", values=value.array, name=value.name)
        case pd.Categorical():
            return node("factor", codes=value.codes, levels=value.categories, ordered=value.ordered)
        case pd.arrays.NumpyExtensionArray() if not isinstance(value.dtype, pd.StringDtype):
            return encode(value.to_numpy(), arrays, name)
        case pd.api.extensions.ExtensionArray():
            return node("column", dtype=str(value.dtype), items=list(value))
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        return node(
            "sparse", data=csr.data, indices=csr.indices, indptr=csr.indptr, shape=csr.shape
        )
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return _encode_array(array, arrays, name) | _layout(array)
    if name.startswith("fit.data"):  # an exotic cell of the user's table, which no model can read
        return str(value)
    raise TypeError(f"Cannot save {name}, of type {type(value).__name__}")


def decode(outline: Any, arrays: Arrays) -> Any:
    if isinstance(outline, list):
        return [decode(item, arrays) for item in outline]
    if not isinstance(outline, dict):
        return outline
    if outline["kind"] == "object":
        fields = {key: decode(part, arrays) for key, part in outline["fields"].items()}
        return STORABLE[outline["class"]](**fields)
    parts = {key: decode(part, arrays) for key, part in outline.items() if key != "kind"}
    layout = parts.pop("layout", None)
    if outline["kind"] == "array":
        value = arrays[parts["name"]].view(parts["dtype"])
    else:
        value = _BUILDERS[outline["kind"]](**parts)
    return value.transpose(layout).copy().transpose(np.argsort(layout)) if layout else value


def _layout(array: np.ndarray) -> dict[str, list[int]]:
    """The order of the axes in memory, if it is not C's. The rounding of sums depends on it."""
    axes = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
    return {} if array.flags.c_contiguous or axes == sorted(axes) else {"layout": axes}


def _encode_array(array: np.ndarray, arrays: Arrays, name: str) -> dict[str, Any]:
    dtype, kind = array.dtype.str, array.dtype.kind
    plain = array.view(np.int64) if kind in "mM" else array
    if kind in "OSU" or array.size <= _INLINE:
        items = encode((plain.astype(str) if kind == "S" else plain).ravel().tolist(), arrays, name)
        return {"kind": "inline", "dtype": dtype, "shape": list(array.shape), "items": items}
    name = re.sub(r"[^A-Za-z0-9.]", "_", name)
    while name in arrays:
        name += "_"
    arrays[name] = plain.view(np.uint8) if kind == "b" else plain
    return {"kind": "array", "dtype": dtype, "name": name}


def _table(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    series = {i: pd.Series(values, dtype=values.dtype) for i, values in enumerate(columns)}
    return pd.DataFrame(series, index=range(len(index))).set_axis(index).set_axis(names, axis=1)


_BUILDERS: dict[str, Any] = {
    "time": lambda text: pd.Timestamp(text),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "table": _table,
    "multiindex": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "factor": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "column": lambda dtype, items: pd.array(items, dtype=dtype),
    "sparse": lambda data, indices, indptr, shape: sparse.csr_array((data, indices, indptr), shape),
    "inline": lambda dtype, shape, items: np.fromiter(items, dtype, len(items)).reshape(shape),
}
