"""Give back the peaks that a smooth prior flattened.

A smooth prior is widened by a sparse one: each coefficient of the effect may also hold a departure
from a Cauchy slab. Each level's slab and share of departures are averaged over their posterior.
"""

import numpy as np
from scipy import special

from fmodels.likelihood.learned.replicates import quotient

_SLABS = np.exp(np.arange(0.0, 14.0, 2.0))  # in units of the noise's variance
_SHARES = special.expit(np.arange(-10.0, 7.0))
_VARIANCES = np.exp(np.arange(-6.0, 40.0))  # a Cauchy slab is a mixture of normals with these
_STEP = 0.02
_Z = np.sinh(_STEP * np.arange(1000))  # the z-scores at which the posterior is tabulated


def restore(
    plain: np.ndarray,
    smooth: np.ndarray,
    error: np.ndarray,
    dof: float,
    levels: np.ndarray,
    trust: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of one effect's coefficients, and their variance over `error` squared.

    Args:
        plain, error: The unpenalised estimate of each coefficient, and its standard error.
        smooth: The estimate under the smooth prior alone.
        levels: Those of the basis. Level 0 is not shrunk at all, unless there is `trust`.
        trust: The prior probability that a level has no departure at all. It moves the mean
            towards `smooth`, and narrows no band.
    """
    mean, share = plain.copy(), np.ones(len(plain))
    weights = quotient(1.0, error**2)
    for level in np.unique(levels if trust else levels[levels > 0]):
        at = levels == level
        # The share of this level that the smooth prior let through, and with it of the noise.
        total = weights[at] @ plain[at] ** 2
        passed = np.clip(weights[at] @ (plain * smooth)[at] / max(total, 1e-300), 0, 1 - 1e-6)
        # Where the signal is strong, that share says little of the noise, so trust discounts it.
        t = quotient((plain - smooth)[at], error[at] * np.sqrt(1 - passed * (1 - trust)))
        z = -special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300))
        kept, variance = _departures(z, trust)
        mean[at] = smooth[at] + np.where(error[at] > 0, kept, 1) * (plain - smooth)[at]
        share[at] = passed + (1 - passed) * variance if level else 1
    return mean, share


def _departures(z: np.ndarray, trust: float) -> tuple[np.ndarray, np.ndarray]:
    """For scores of one level: the share of each that is signal, and the signal's variance."""
    bins = np.minimum(np.rint(np.arcsinh(z) / _STEP), len(_Z) - 1).astype(int)
    used, which, counts = np.unique(bins, return_inverse=True, return_counts=True)
    squares, ratio = _Z[used, None] ** 2, np.log(_VARIANCES[:, None] / _SLABS)
    slabs = special.softmax(-(ratio + np.exp(-ratio)) / 2, axis=0)
    density = np.exp(-squares / (2 + 2 * _VARIANCES)) / np.sqrt(1 + _VARIANCES)
    spike, kept = np.exp(-squares / 2), _VARIANCES / (1 + _VARIANCES)
    evidence = (density @ slabs)[..., None] * _SHARES + spike[..., None] * (1 - _SHARES) + 1e-300
    # A half-Cauchy slab scale, and Beta(3, 1): where a level cannot tell, err towards wide bands.
    prior = np.log(np.sqrt(_SLABS) / (1 + _SLABS))[:, None] + np.log(_SHARES**3 * (1 - _SHARES))
    logs = np.tensordot(counts, np.log(evidence), 1)
    weight = special.softmax(logs + prior) * _SHARES / evidence
    first, second = (
        np.einsum("zs,zsp->z", density * kept**power @ slabs, weight) for power in (1, 2)
    )
    # Whether there are any is judged with every slab and share alike, so that one peak can tell.
    odds = special.logsumexp(logs) - np.log(logs.size) + counts @ squares[:, 0] / 2
    kept = first * special.expit(odds - special.logit(trust))
    spread = np.maximum(second - first**2, 0) + (first - kept) ** 2
    return kept[which], (first + squares[:, 0] * spread)[which]
