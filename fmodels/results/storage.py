"""The file format: one NetCDF file, holding a JSON outline of the fit and the arrays it names."""

import json
import os
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import fmodels
from fmodels.data.errors import InputError, listing, warn
from fmodels.data.formula import parse
from fmodels.results.codec import FAULTS, Arrays, Encoder, Outline, decode

FORMAT_VERSION = 2

# MIGRATIONS[v] rewrites an outline of version v, and its arrays, as version v + 1.
MIGRATIONS: dict[int, Callable[[Any, dict[str, np.ndarray]], Any]] = {
    1: lambda outline, arrays: outline,  # `decode` supplies what 0.1.0 meant
}


def write(fit: object, path: str | os.PathLike[str]) -> None:
    """Save atomically: whatever happens, `path` holds the old file or the whole new one."""
    import h5netcdf

    path, arrays = Path(path), _contents(fit)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot save to {path}: name a file in a folder that exists.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with h5netcdf.File(partial, "w") as file:
            file.attrs["fmodels_format"] = FORMAT_VERSION
            file.attrs["fmodels_version"] = fmodels.__version__
            file.attrs["fmodels_family"] = getattr(fit, "file_family", "other")
            for name, array in arrays.items():
                dims = tuple(f"n{size}" for size in array.shape)
                for dim, size in zip(dims, array.shape, strict=True):
                    if dim not in file.dimensions:
                        file.dimensions[dim] = size
                file.create_variable(name, dims, data=array).attrs["crc32"] = _checksum(array)
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def family_of(path: str | os.PathLike[str]) -> str:
    with _opened(path) as file:
        return str(file.attrs["fmodels_family"])


def read(path: str | os.PathLike[str]) -> Any:
    with _opened(path) as file:
        arrays = {name: np.asarray(variable[...]) for name, variable in file.variables.items()}
        for name, array in arrays.items():
            if _checksum(array) != file.variables[name].attrs["crc32"]:
                raise ValueError(f"{name} fails its checksum")
        outline = json.loads(arrays["outline"].tobytes())
        written = int(file.attrs["fmodels_format"])
        for version in range(written, FORMAT_VERSION):
            outline = MIGRATIONS[version](outline, arrays)
        return decode(outline, arrays, early=written == 1)


def _contents(fit: object) -> Arrays:
    """The file's variables, once they are known to read back."""
    encoder = Encoder()
    try:
        outline = encoder.encode(fit, "fit")
        text = json.dumps(outline)
        decode(json.loads(text), encoder.arrays)
    except FAULTS as error:
        raise InputError(f"Cannot save this fit, and no file was changed: {error}.") from None
    if used := [name for name in encoder.as_text if name in set(_named_columns(outline))]:
        raise InputError(
            f"Cannot save this fit, and no file was changed: the model uses {listing(used)}, whose "
            "values a file cannot hold exactly. Convert them, with .astype(str), and fit again."
        )
    if encoder.as_text:
        names = listing(name or "(row labels)" for name in encoder.as_text)
        warn(f"The values of {names}, which the model does not use, were saved as text.")
    return encoder.arrays | {"outline": np.frombuffer(text.encode(), dtype=np.uint8)}


def _named_columns(outline: Outline, field: str = "", naming: bool = False) -> Iterator[str]:
    """Every name in a model's options, in a formula, or in the `at` of `Observations`."""
    if isinstance(outline, str) and field in ("formula", "constant"):
        yield from parse(outline).var_names
    elif isinstance(outline, str) and naming:
        yield outline
    elif isinstance(outline, list):
        for item in outline:
            yield from _named_columns(item, "", naming)
    elif isinstance(outline, dict) and outline.get("kind") != "table":
        for key in outline.keys() - {"kind", "class"}:
            yield from _named_columns(outline[key], key, naming or key in ("model", "at"))


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    import h5netcdf

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with h5netcdf.File(path, "r") as file:
            version = int(file.attrs["fmodels_format"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, but this fmodels reads up to "
                    f"{FORMAT_VERSION}. Upgrade fmodels."
                )
            yield file
    except InputError:
        raise
    except (OSError, *FAULTS) as error:
        raise InputError(f"{path} is damaged, or is not a saved fmodels fit ({error}).") from None


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
