"""The four models in plain NumPyro, with dense matrices and the labels summed out.

They share no algebra with the samplers. The range is continuous between the ladder's ends, and the
SDP is truncated as the HDP is. Sites other than `curves` and `range` are in standardised units.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.nn import logsumexp
from jax.scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from fmodels.likelihood.arrays import Tensor
from fmodels.models.dirichlet.kernels import correlations
from fmodels.models.dirichlet.kernels.scales import FLOOR, N_CURVE_SCALES
from fmodels.models.dirichlet.prepare.jobs import group_means, noise_factors
from fmodels.models.dirichlet.prepare.layout import Layout
from fmodels.models.dirichlet.prepare.options import (
    CurveOptions,
    NestedOptions,
    NumberOrPair,
    Options,
    SharedCurveOptions,
    SharedOptions,
    TiedOptions,
)
from fmodels.models.dirichlet.prepare.ranges import rungs
from fmodels.models.dirichlet.prepare.scale_prior import prior_moments

SDP_SLOTS = 20


def gp(model: CurveOptions, layout: Layout) -> None:
    groups = len(layout.groups.names)
    atoms, fit = _curves(model, layout, groups)
    numpyro.factor("y", fit[np.arange(len(fit)), layout.groups.codes].sum())
    _report(layout, atoms)


def sdp(model: TiedOptions, layout: Layout) -> None:
    groups = len(layout.groups.names)
    slots = max(SDP_SLOTS, 2 * groups)
    atoms, fit = _curves(model, layout, slots)
    beta = _dirichlet("beta", jnp.full(slots, _concentration("gamma", model.gamma) / slots))
    joint = jnp.log(beta) + jax.ops.segment_sum(fit, layout.groups.codes, groups)
    numpyro.factor("y", logsumexp(joint, axis=1).sum())
    _report(layout, jax.nn.softmax(joint) @ atoms)


def hdp(model: SharedCurveOptions, layout: Layout) -> None:
    atoms, fit = _curves(model, layout, model.truncation)
    pi = _group_weights(model, layout)
    numpyro.factor("y", logsumexp(jnp.log(pi)[layout.groups.codes] + fit, axis=1).sum())
    _report(layout, pi @ atoms)


def nested(model: NestedOptions, layout: Layout) -> None:
    group, level = layout.groups.codes, layout.level
    groups, levels = len(layout.groups.names), layout.domain.size
    atoms, _, _ = _atoms(model, layout, model.truncation, noise_terms=0)
    pi = _group_weights(model, layout)
    mass = _concentration("alpha_local", model.alpha_local, (groups, 1)) * pi
    omega = _dirichlet("omega", jnp.repeat(mass[:, None], levels, axis=1))
    shapes = {"by_group": (groups, 1), "by_level": (1, levels), "by_cell": (groups, levels)}
    variance = jnp.ones((groups, levels))
    for name, prior in zip(
        shapes, noise_factors(layout)[: 3 if model.noise == "level" else 1], strict=False
    ):
        variance *= _sample(name, dist.InverseGamma(*prior).expand(shapes[name]))
    fit = dist.Normal(atoms[:, level], jnp.sqrt(variance)[group, level]).log_prob(layout.values)
    numpyro.factor("y", logsumexp(jnp.log(omega)[group, level] + fit.T, axis=1).sum())
    _report(layout, pi @ atoms)


def _atoms(
    model: Options, layout: Layout, slots: int, noise_terms: int
) -> tuple[Array, Array, Array]:
    """The atoms, the correlation matrix, and the noise variances that the scales include."""
    moments = prior_moments(group_means(layout), noise_terms, layout.belief)
    log_scales = _sample("log_scales", dist.MultivariateNormal(*moments))
    length: Tensor = rungs(layout.points, model.range)
    if len(length) > 1:
        length = _sample("range", dist.LogUniform(length[0], length[-1]))
    matrix = correlations.correlation(
        model.kernel, cdist(layout.points, layout.points), length, jnp
    )
    scale, root = jnp.exp(log_scales), jnp.linalg.cholesky(matrix)
    noise = _sample("noise", dist.Normal().expand([slots + 2, len(root)]))
    centre = scale[1] * root @ noise[0] + scale[2] * noise[1]
    atoms = numpyro.deterministic("atoms", centre + scale[0] * noise[2:] @ root.T)
    return (
        atoms,
        jnp.asarray(matrix),
        scale[N_CURVE_SCALES:].reshape(noise_terms, len(layout.groups.names), 1, 1) ** 2,
    )


def _curves(model: CurveOptions, layout: Layout, slots: int) -> tuple[Array, Array]:
    """The atoms, and the log density (n, K) of each curve's observed values under each."""
    atoms, correlation, variances = _atoms(model, layout, slots, 1 + (model.residual != "white"))
    eye, seen = jnp.eye(len(correlation)), ~np.isnan(layout.values)
    covariance = (FLOOR + variances[0]) * eye + variances[1:].sum(axis=0) * correlation
    # Curves of one group with the same gaps share a factor. A gap's row is that of the identity.
    kinds, kind = np.unique(np.c_[layout.groups.codes, seen], axis=0, return_inverse=True)
    both = kinds[:, 1:, None] * kinds[:, None, 1:]
    roots = jnp.linalg.cholesky(jnp.where(both, covariance[kinds[:, 0]], eye))[kind.ravel()]
    gaps = seen[..., None] * (np.nan_to_num(layout.values)[..., None] - atoms.T)
    squares = (solve_triangular(roots, gaps, lower=True) ** 2).sum(axis=1)
    log_det = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return atoms, -squares / 2 - (log_det + seen.sum(axis=1) * np.log(2 * np.pi) / 2)[:, None]


def _group_weights(model: SharedOptions, layout: Layout) -> Array:
    slots = model.truncation
    beta = _dirichlet("beta", jnp.full(slots, _concentration("gamma", model.gamma) / slots))
    mass = _concentration("alpha", model.alpha) * beta
    return _dirichlet("pi", jnp.tile(mass, (len(layout.groups.names), 1)))


def _concentration(name: str, option: NumberOrPair, shape: tuple[int, ...] = ()) -> Array | float:
    return _sample(name, dist.Gamma(*option).expand(shape)) if isinstance(option, tuple) else option


def _dirichlet(name: str, mass: Array) -> Array:
    """A Dirichlet draw as normalised Gamma(mass + 1) U^(1 / mass), which NUTS can follow near 0."""
    mass = jnp.maximum(mass, 1e-30)
    body = _sample(f"{name}_body", dist.Gamma(mass + 1))
    tail = _sample(f"{name}_tail", dist.Exponential().expand(mass.shape))
    weights = jax.nn.softmax(jnp.log(body) - tail / mass)
    return numpyro.deterministic(name, jnp.maximum(weights, 1e-30))


def _sample(name: str, distribution: dist.Distribution) -> Array:
    return jnp.asarray(numpyro.sample(name, distribution.to_event()))


def _report(layout: Layout, curves: Array) -> None:
    numpyro.deterministic("curves", layout.origin + layout.unit * curves)
