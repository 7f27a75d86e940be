"""The eigenvectors of a graph, which diagonalise D - rho W for every rho at once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmodels.likelihood.logdet import neighbour_counts


class Spectrum(NamedTuple):
    """(D - rho W)^-1 = vectors diag(1 / (1 - rho values)) vectors'. It is dense in the areas."""

    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, adjacency: sparse.csr_array) -> "Spectrum":
        root = np.sqrt(neighbour_counts(adjacency))
        values, vectors = np.linalg.eigh(adjacency.toarray() / np.outer(root, root))
        return cls(values, vectors / root[:, None])

    def colour(self, noise: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Give column k of white `noise` (n, K) the precision D - rho_k W."""
        return self.vectors @ (noise / np.sqrt(1 - np.outer(self.values, rho)))
