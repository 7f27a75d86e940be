"""What a GMRF ANOVA returns."""

from fmodels.models.gmrf.fit.anova import GMRFFit

__all__ = ["GMRFFit"]
