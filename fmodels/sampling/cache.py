"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is a global setting, and is consulted only after tracing. This one holds the
library's programs alone, on one CPU device, and stands aside if the user has set JAX's. Any fault
in it, from a read-only home to a damaged file, merely means compiling again.
"""

import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from inspect import isfunction
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from fmodels.sampling.runtime import cores

ValueT = TypeVar("ValueT")

MAX_BYTES = 500_000_000
_TRACED_THROUGH = ("jax", "jaxlib", "numpy", "numpyro", "blackjax", "optax")
_VERSIONED = ("builtins", "fmodels", *_TRACED_THROUGH)


def enable_cache(path: str | os.PathLike[str] | None = None) -> str:
    """Turn on JAX's own compilation cache, which also serves GPUs and your own JAX code.

    On a CPU there is no need: fmodels keeps its programs unasked. A cache that is already
    configured in JAX is left as it is. Returns the folder in use, by default `fmodels` in the
    user's cache folder.
    """
    if configured := jax.config.values["jax_compilation_cache_dir"]:
        return configured
    folder = str(_home() if path is None else path)
    jax.config.update("jax_compilation_cache_dir", folder)
    if jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1.0:  # JAX's default
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    return folder


def program(identity: tuple, build: Callable[[], Compiled]) -> Compiled:
    """What `build` compiles. `identity` holds its function, options and arguments' shapes."""

    def load(text: bytes) -> Compiled:
        if b"lapack_" in text:  # JAX binds those routines when it first lowers one
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
        return serialize_executable.deserialize_and_load(*pickle.loads(text))

    return kept(
        identity, build, lambda made: pickle.dumps(serialize_executable.serialize(made)), load
    )


def kept(
    identity: tuple,
    make: Callable[[], ValueT],
    dump: Callable[[ValueT], bytes] = pickle.dumps,
    load: Callable[[bytes], ValueT] = pickle.loads,
) -> ValueT:
    """The value that was kept under `identity`, or else a new one, which is then kept."""
    path = None
    with suppress(Exception):
        path = _path(identity)
        if path is not None:
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                with suppress(OSError):
                    os.utime(path)
                return load(content[32:])
    value = make()
    if path is not None:
        with suppress(Exception):
            _write(path, dump(value))
    return value


def _home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fmodels"


def _path(identity: tuple) -> Path | None:
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    context = _installation(), cores(), os.environ.get("XLA_FLAGS"), sorted(settings.items())
    name = hashlib.sha256(f"{context} {_spelled(identity)}".encode()).hexdigest()
    folder = _home() / "programs"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.stat()
    # The files hold machine code, so nobody else may be able to write them.
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        return None
    return folder / name


def _write(path: Path, content: bytes) -> None:
    """Write atomically, and then drop the files that have been idle longest, down to the limit."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    limit = jax.config.values["jax_compilation_cache_max_size"]
    room = MAX_BYTES if limit < 0 else limit
    for file in sorted(os.scandir(path.parent), key=lambda file: -file.stat().st_mtime_ns):
        if (room := room - file.stat().st_size) < 0:
            Path(file).unlink(missing_ok=True)


def _spelled(value: object) -> str:
    """Text that identifies a value. It refuses a user's code, which may change unseen."""
    if value is None or isinstance(value, int | float | str | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return f"{value.dtype}{value.shape}{value.weak_type}"
    if isinstance(value, tuple | list):
        return f"{_spelled(type(value))}({', '.join(map(_spelled, value))})"
    if isinstance(value, dict):
        return _spelled(list(value.items()))
    if isinstance(value, PyTreeDef):
        return _spelled((value.node_data(), value.children()))
    if isinstance(value, type) and value.__module__.partition(".")[0] in _VERSIONED:
        return repr(value)
    if isfunction(value) and value.__module__.startswith("fmodels.") and not value.__closure__:
        return f"{value.__module__}.{value.__qualname__}:{value.__code__.co_firstlineno}"
    if is_dataclass(value) and not isinstance(value, type):
        return _spelled((type(value), *(getattr(value, field.name) for field in fields(value))))
    raise TypeError(f"{type(value).__name__} has no lasting name")


@cache
def _installation() -> str:
    """The processor, the libraries and this package's source. Homes are shared across clusters."""
    processor = platform.node()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor = next((x for x in lines if x.startswith(("flags", "Features"))), processor)
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    versions = [metadata.version(name) for name in _TRACED_THROUGH]
    return f"{platform.machine()} {processor} {platform.python_version()} {versions} {source}"
