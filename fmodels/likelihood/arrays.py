"""The type of the arrays that cross into a kernel, and how to work through a large one."""

from typing import TypeAlias

import numpy as np
from jax import Array

# NumPy's while a problem is prepared, and JAX's within a kernel. Where a shape helps the reader,
# write it beside the type: `Annotated[Tensor, "p K"]`.
Tensor: TypeAlias = Array | np.ndarray


_BLOCK = 2_000_000


def blocks(count: int, width: int) -> list[slice]:
    """Slices that cut `count` rows of `width` numbers into pieces of a few megabytes."""
    step = max(1, _BLOCK // max(width, 1))
    return [slice(start, start + step) for start in range(0, count, step)]
