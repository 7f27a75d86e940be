"""Keep a run on disk, so that it survives an interrupt or a kill.

The folder holds one file for each batch of new draws, and `state.npz`, which is replaced last and
atomically. Whatever the moment of a kill, it names only files that are whole.
"""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from fmodels.data.errors import InputError

INTERVAL = 2.0  # the least number of seconds between saves


@dataclass
class Run:
    """A run so far. Every array has the chains on its first axis."""

    sweeps: int
    state: list[np.ndarray]
    draws: dict[str, np.ndarray]
    sums: dict[str, np.ndarray]


class Checkpoint:
    """The folder of one run. `identity` is a pytree of all that determines the run's draws."""

    def __init__(self, folder: str | os.PathLike[str], identity: object) -> None:
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"checkpoint= must name a folder to write to: {error}") from None
        self.fingerprint = _digest(identity)
        self.breaks = [0]  # the draws at which the batches begin and end
        self.saved_at = -np.inf

    def is_due(self) -> bool:
        return time.monotonic() - self.saved_at >= INTERVAL

    def save(self, run: Run, kept: int) -> None:
        start = self.breaks[-1]
        if kept > start:
            self._write(f"draws-{start}", {k: v[:, start:kept] for k, v in run.draws.items()})
            self.breaks.append(kept)
        arrays: dict[str, ArrayLike] = {
            f"state-{index}": leaf for index, leaf in enumerate(run.state)
        }
        arrays |= {f"sum-{name}": values for name, values in run.sums.items()}
        arrays |= {"fingerprint": self.fingerprint, "sweeps": run.sweeps, "breaks": self.breaks}
        self._write("state", arrays)
        self.saved_at = time.monotonic()

    def restore(self, run: Run) -> None:
        """Fill `run` from the folder, if it holds an earlier attempt."""
        if not (self.folder / "state.npz").exists():
            return
        saved = self._own_state()
        run.sweeps, self.breaks = int(saved["sweeps"]), saved["breaks"].tolist()
        run.state = [leaf for name, leaf in saved.items() if name.startswith("state-")]
        run.sums = {name: saved[f"sum-{name}"] for name in run.sums}
        for start in self.breaks[:-1]:
            for name, values in self._read(f"draws-{start}").items():
                run.draws[name][:, start : start + values.shape[1]] = values

    def recall(self, work: Callable[..., list[np.ndarray]], *question: object) -> list[np.ndarray]:
        """`work(*question)`, done at most once. A run without chains resumes by replaying these."""
        if (self.folder / "state.npz").exists():
            self._own_state()
        else:
            self._write("state", {"fingerprint": self.fingerprint})
        name = f"answer-{_digest(question)[:16]}"
        if (self.folder / f"{name}.npz").exists():
            return list(self._read(name).values())
        answer = work(*question)
        self._write(name, {str(index): part for index, part in enumerate(answer)})
        return answer

    def _own_state(self) -> dict[str, np.ndarray]:
        saved = self._read("state")
        if saved["fingerprint"] != self.fingerprint:
            raise InputError(
                f"{self.folder} holds a run with other data, options or seed. "
                "Name another folder in checkpoint=, or delete this one."
            )
        return saved

    def _write(self, name: str, arrays: Mapping[str, ArrayLike]) -> None:
        partial = self.folder / f"{name}.partial"
        with partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.folder / f"{name}.npz")

    def _read(self, name: str) -> dict[str, np.ndarray]:
        try:
            with np.load(self.folder / f"{name}.npz", allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The checkpoint in {self.folder} is damaged ({error}). Delete it to start again."
            ) from None


def _digest(tree: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(leaf.tobytes() if hasattr(leaf, "tobytes") else repr(leaf).encode())
    return digest.hexdigest()
