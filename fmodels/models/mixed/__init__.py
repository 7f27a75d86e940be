"""Bayesian functional mixed models, with independent or spatially dependent curves.

`model` describes, `preparation` turns data into the arrays of `problem`, a kernel (`gibbs`,
`weighted` or `numpyro_model`) samples, and `fit` carries the draws back to the grid.
"""

from fmodels.models.mixed.fit import MixedFit
from fmodels.models.mixed.model import FCAR, FMM
from fmodels.models.mixed.spatial_fit import SpatialFit

__all__ = ["FCAR", "FMM", "MixedFit", "SpatialFit"]
