"""How large an input may be. Each limit is checked before the memory is asked for.

The manual's table of limits, in `docs/data.md`, lists them all.
"""

from typing import NamedTuple

from fmodels.data.errors import InputError


class Limit(NamedTuple):
    """The most that is allowed of something, and its name in the plural."""

    most: int
    unit: str


def check_size(subject: str, size: float, limit: Limit, remedy: str = "") -> None:
    """Refuse a size past its limit. Multiply sizes as Python integers, which cannot overflow.

    >>> check_size("The factor 'id'", 60_000, Limit(2_000, "levels"), "Write (1 | id).")
    Traceback (most recent call last):
    fmodels.data.errors.InputError: The factor 'id' needs 60,000 levels, but the limit is 2,000. \
Write (1 | id).
    """
    if size > limit.most:
        amount = f"{int(size):,}" if size < 10**18 else "over 10^18"
        message = f"{subject} needs {amount} {limit.unit}, but the limit is {limit.most:,}."
        raise InputError(f"{message} {remedy}".strip())


# Formulas
FORMULA_LENGTH = Limit(100_000, "characters")
FORMULA_DEPTH = Limit(40, "nested brackets or powers")
TERMS = Limit(1_000, "terms")
INTERACTION = Limit(30, "variables")
CROSSED = Limit(8, "crossed factors")
LEVELS = Limit(5_000, "levels")
SPLINE = Limit(500, "basis functions")
COLUMNS = Limit(5_000, "design columns")
DESIGN = Limit(200_000_000, "cells")

# Models
CHAINS = Limit(10_000, "chains")
SWEEPS = Limit(1_000_000_000, "sweeps a chain")
MESH = Limit(200_000, "nodes")
LATENT = Limit(20_000_000, "latent values")
GROUPS = Limit(2_000, "groups")
BINS = Limit(100_000, "bins")
DENSE_AREAS = Limit(5_000, "areas")
KRIGED = Limit(10_000, "new points")
CELLS = Limit(500_000_000, "numbers in one array")

# Files, containers and graphs
FILE_BYTES = 500_000_000  # unpacked; max_bytes= moves it, and the next four with it
PACKED_BYTES = 50_000_000  # past this, a file may unpack to PACKING times its size at most
PACKING = 50
FILE_CELLS = Limit(50_000_000, "cells")
FILE_LINES = Limit(10_000_000, "lines")
PIVOT = Limit(20_000_000, "cells, of which over 99% are empty")
AREAS = Limit(5_000_000, "areas")
