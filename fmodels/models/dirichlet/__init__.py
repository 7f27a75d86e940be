"""Functional ANOVA with Gaussian and Dirichlet processes (Nguyen and Gelfand, 2014)."""

from fmodels.models.dirichlet.model import GPAnova, HDPAnova, NestedHDPAnova, SDPAnova

__all__ = ["GPAnova", "HDPAnova", "NestedHDPAnova", "SDPAnova"]
