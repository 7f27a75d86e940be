"""What ProfileFCAR returns."""

from fmodels.models.profile.fit.profile import ProfileFit

__all__ = ["ProfileFit"]
