"""Name a run's files, so that it replaces no other results."""

from itertools import count
from pathlib import Path

_PACKED = (".gz", ".bz2", ".xz", ".zip")


def stem_of(path: Path) -> str:
    """A file's name without its type.

    >>> stem_of(Path("run.1.csv.gz"))
    'run.1'
    """
    path = Path(path.stem) if path.suffix.lower() in _PACKED else path
    return path.name if path.suffix[1:].isdigit() else path.stem


def claim(folder: Path, stem: str, overwrite: bool) -> tuple[Path, Path]:
    """The paths of the fit and its figure: `stem`, or else the first free of `stem-2`, `stem-3`.

    The figure's file is created at once, so that two runs cannot choose the same name.
    """
    for number in count(1):
        name = stem if number == 1 else f"{stem}-{number}"
        saved, picture = folder / f"{name}.nc", folder / f"{name}.png"
        if overwrite or not saved.exists():
            try:
                picture.touch(exist_ok=overwrite)
            except FileExistsError:
                continue
            break
    return saved, picture
