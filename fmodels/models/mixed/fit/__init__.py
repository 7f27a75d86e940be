"""The results of `FMM` and `FCAR`."""

from fmodels.models.mixed.fit.mixed import MixedFit
from fmodels.models.mixed.fit.spatial import SpatialFit

__all__ = ["MixedFit", "SpatialFit"]
