"""Bayesian functional mixed models, with independent or spatially dependent curves."""

from fmodels.models.mixed.fit import MixedFit, SpatialFit
from fmodels.models.mixed.model import FCAR, FMM

__all__ = ["FCAR", "FMM", "MixedFit", "SpatialFit"]
