"""Functional ANOVA with Gaussian and Dirichlet processes (Nguyen and Gelfand, 2014)."""

from fmodels.models.dirichlet.model.curves import GPAnova, HDPAnova, SDPAnova
from fmodels.models.dirichlet.model.nested import NestedHDPAnova

__all__ = ["GPAnova", "HDPAnova", "NestedHDPAnova", "SDPAnova"]
