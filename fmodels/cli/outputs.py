"""Name a run's files, so that it replaces no other results."""

from itertools import count
from pathlib import Path

_PACKED = (".gz", ".bz2", ".xz", ".zip")
_TABLES = ("tests", "means", "contrasts", "regions", "effects", "risks", "predictions")
_ENDINGS = (".nc", ".png", ".html", *(f".{name}.csv" for name in _TABLES))


def stem_of(path: Path) -> str:
    """A file's name without its type.

    >>> stem_of(Path("run.1.csv.gz"))
    'run.1'
    """
    path = Path(path.stem) if path.suffix.lower() in _PACKED else path
    return path.name if path.suffix[1:].isdigit() else path.stem


class Outputs:
    """A run's files: named `stem`, or else the first free of `stem-2`, `stem-3` and so on.

    The file `first` is created at once, so that two runs cannot choose the same name.
    """

    def __init__(self, folder: Path, stem: str, overwrite: bool, first: str = ".png") -> None:
        self.folder, self.written, self._first = folder, list[Path](), first
        for number in count(1):
            self.stem = stem if number == 1 else f"{stem}-{number}"
            if overwrite or not any((folder / f"{self.stem}{end}").exists() for end in _ENDINGS):
                try:
                    (folder / f"{self.stem}{first}").touch(exist_ok=overwrite)
                except FileExistsError:
                    continue
                break

    def path(self, ending: str) -> Path:
        self.written.append(self.folder / f"{self.stem}{ending}")
        return self.written[-1]

    def release(self) -> None:
        """Remove the placeholder, if the run ended before it was filled."""
        placeholder = self.folder / f"{self.stem}{self._first}"
        if not placeholder.stat().st_size:
            placeholder.unlink()
