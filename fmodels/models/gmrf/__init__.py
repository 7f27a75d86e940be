"""Generalised functional ANOVA with Gaussian Markov random field priors, by nested Laplace."""

from fmodels.models.gmrf.fit import GMRFFit
from fmodels.models.gmrf.model import GMRFAnova
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag
from fmodels.models.gmrf.prepare.priors import AR1, IID, Matern, RandomWalk
from fmodels.models.gmrf.prepare.standardisation import expected_counts

__all__ = [
    "AR1",
    "BYM2",
    "IID",
    "Besag",
    "GMRFAnova",
    "GMRFFit",
    "Matern",
    "RandomWalk",
    "expected_counts",
]
