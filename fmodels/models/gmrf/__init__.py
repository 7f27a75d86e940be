"""Generalised functional ANOVA with Gaussian Markov random field priors, by nested Laplace."""

from fmodels.models.gmrf.fit import GMRFFit
from fmodels.models.gmrf.model import GMRFAnova
from fmodels.models.gmrf.prepare.priors import Besag, Matern, RandomWalk

__all__ = ["Besag", "GMRFAnova", "GMRFFit", "Matern", "RandomWalk"]
