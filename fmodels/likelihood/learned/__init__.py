"""The covariance along the curve, learned from replicates, and the intervals that follow from it.

A family's working model says how far to trust each coefficient of an effect. How the errors of
those coefficients move together is read from the residual curves themselves:

- `replicates`: a covariance held as its curves, with its degrees of freedom.
- `sources`: draws of an error with that covariance, as heavy-tailed as those degrees make it.
- `error_strata`: which residual curves speak for which effect, where there are random terms.
- `peaks`: what a smooth prior flattened, given back.
- `posterior`: these put together, as the mean and draws of any combination of the effects.

All of it is linear in the number of points.
"""

from fmodels.likelihood.learned.error_strata import Stratum, error_strata
from fmodels.likelihood.learned.posterior import Posterior
from fmodels.likelihood.learned.replicates import LEAST_DOF, Replicates
from fmodels.likelihood.learned.sources import Source

__all__ = ["LEAST_DOF", "Posterior", "Replicates", "Source", "Stratum", "error_strata"]
