"""Generalised functional ANOVA with Gaussian Markov random field priors, by nested Laplace.

`readings`, `priors` and `layout` turn data into a latent Gaussian model. `laplace` or `spectral`
approximates it at given hyperparameters, `search` and `integration` integrate over those, and
`mixture` holds the result.
"""

from fmodels.models.gmrf.fit import GMRFFit
from fmodels.models.gmrf.model import GMRFAnova
from fmodels.models.gmrf.priors import Besag, Matern, RandomWalk

__all__ = ["Besag", "GMRFAnova", "GMRFFit", "Matern", "RandomWalk"]
