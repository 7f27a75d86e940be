"""Linear functions of the effects, from the working model or corrected by the replicates."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from fmodels.models.gmrf.fit.learned import Learned
from fmodels.models.gmrf.prepare.layout import Layout
from fmodels.models.gmrf.prepare.panel import columns
from fmodels.models.gmrf.prepare.space import row_products
from fmodels.results.domains import blocks


class Drawn(Protocol):
    """The latent vector's mean, and its draws (n, draws)."""

    @property
    def mean(self) -> np.ndarray: ...

    @property
    def draws(self) -> np.ndarray: ...


class Predictor(NamedTuple):
    """Some values, in the latent vector's units: `latent` x + sum_j `weights`_j `reader` f_j.

    The f_j are the learned terms at the stations. The latent vector x adds the rest: random
    effects, and how a function departs from a straight line between stations.
    """

    mixture: Drawn
    learned: Learned | None
    latent: sparse.csr_array
    reader: sparse.csr_array
    weights: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(
        cls,
        layout: Layout,
        mixture: Drawn,
        learned: Learned | None,
        loadings: list[sparse.csr_array],
        rows: np.ndarray,
        places: np.ndarray,
    ) -> "Predictor":
        """Value i has the loadings `rows[i]`, and lies at `places[i]`."""
        latent = layout.matrix(loadings, rows, lambda space: space.interpolate(places))
        if learned is None:
            none = np.zeros((len(rows), 0))
            return cls(mixture, None, latent, sparse.csr_array(none), none, latent @ mixture.mean)
        panel, fixed = learned.panel, len(layout.designs["function"].batches)
        reader = panel.stations.read(places)
        replaced = [
            part if index < fixed or index in panel.flat else sparse.csr_array(part.shape)
            for index, part in enumerate(loadings)
        ]
        latent -= layout.matrix(
            replaced, rows, lambda space: reader @ space.interpolate(panel.stations.places)
        )
        latent.eliminate_zeros()
        weights = columns(layout, loadings, panel.flat) @ panel.mixing
        terms, absorbed = learned.posterior.mean, learned.absorbed(loadings) + 0 * weights
        mean = latent @ mixture.mean + (weights[rows] * (reader @ terms.T)).sum(axis=1)
        mean -= (absorbed[rows] * (reader @ (terms - learned.smooth).T)).sum(axis=1)
        return cls(mixture, learned, latent, reader, weights[rows], mean)

    def sd(self) -> np.ndarray | None:
        """Without Monte Carlo error, for one learned term at its stations. Otherwise None."""
        if self.learned is None or self.latent.nnz or np.ptp(self.weights, axis=0).any():
            return None
        sd = self.learned.posterior.sd(self.weights[0])
        return None if sd is None or (self.reader.data != 1).any() else self.reader @ sd

    def draws(self, part: slice = slice(None)) -> np.ndarray:
        """Shape (values, draws). With learned terms, their mean is exact."""
        latent, weights, mean = self.latent[part], self.weights[part], self.mean[part]
        if self.learned is None:
            return latent @ self.mixture.draws
        total = np.zeros((len(mean), self.learned.mixture.n_draws), self.learned.mixture.dtype)
        for block in blocks(*total.shape):
            if latent[block].nnz:
                total[block] = latent[block] @ self.mixture.draws
            for term in np.flatnonzero(weights.any(axis=0)).tolist():
                draws, reader = self.learned.draws(term), self.reader[part][block]
                total[block] += (reader * weights[block, term, None]).astype(draws.dtype) @ draws
            total[block] += (mean[block] - total[block].mean(axis=1, dtype=float))[:, None]
        return total


def term_predictor(learned: Learned, index: int, copy: int, places: np.ndarray) -> Predictor:
    """One function of one block. A constant's or a smooth's `places` are its covariate's values."""
    layout = learned.setup.layout
    block = layout.blocks[index]
    own, rows = (
        block.gain * sparse.eye_array(len(block.labels), format="csr")[[copy]],
        np.zeros(len(places), int),
    )
    if block.role != "function":
        own = row_products(own[rows], block.space.interpolate(places))
        rows, places = np.arange(len(rows)), learned.panel.stations.places[rows]
    loadings = [sparse.csr_array((own.shape[0], part.shape[1])) for part in learned.panel.loadings]
    loadings[index] = own
    return Predictor.of(layout, learned.mixture, learned, loadings, rows, places)
