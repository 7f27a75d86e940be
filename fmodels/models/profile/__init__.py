"""Frequentist FCAR: one spatial parameter for whole curves, with the covariance profiled out."""

from fmodels.models.profile.fit import ProfileFit
from fmodels.models.profile.model import ProfileFCAR

__all__ = ["ProfileFCAR", "ProfileFit"]
