"""The type of the arrays that cross into a kernel."""

from typing import TypeAlias

import numpy as np
from jax import Array

# NumPy's while a problem is prepared, and JAX's within a kernel. Where a shape helps the reader,
# write it beside the type: `Annotated[Tensor, "p K"]`.
Tensor: TypeAlias = Array | np.ndarray
