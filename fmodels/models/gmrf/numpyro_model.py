"""The same model in NumPyro, reading by reading, with each function in its prior's eigenvectors."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, nn
from numpyro import distributions as dist
from scipy import linalg

from fmodels.models.gmrf.kernels.families import FAMILIES
from fmodels.models.gmrf.kernels.hyper import Hyper, Precision
from fmodels.models.gmrf.kernels.layers import Crossed
from fmodels.models.gmrf.prepare.areas import centred
from fmodels.models.gmrf.prepare.assembly import Setup, lags_between
from fmodels.models.gmrf.prepare.blocks import Block
from fmodels.models.gmrf.prepare.layers import Layers
from fmodels.models.gmrf.prepare.options import Options


def build(model: Options, setup: Setup) -> Callable[[], None]:
    layout, readings, priors = setup.layout, setup.readings, setup.problem.priors
    a, family = setup.matrix().tocoo(), FAMILIES[model.family]
    columns = setup.varying and setup.varying.at_readings(readings)
    roots = [root_of(block) for block in layout.blocks]

    def program() -> None:
        theta = jnp.stack([_sample_hyper(hyper) for hyper in setup.hypers])
        if any(block.kind == "bym2" for block in layout.blocks):
            numpyro.factor("standard complexity", priors.beyond_kinds(theta))
        own, pieces = (
            theta[priors.starts[-1] :],
            zip(layout.blocks, roots, priors.batches, priors.starts, strict=False),
        )
        parts = [_sample_block(block, root, batch, theta[at:]) for block, root, batch, at in pieces]
        _record(setup, parts)
        x = jnp.concatenate([part.ravel() for part in parts])
        in_cells = jnp.zeros(a.shape[0]).at[a.row].add(a.data * x[a.col])
        eta = layout.centre + layout.scale * in_cells[setup.pooled.cell]
        given = family.nuisance(own, columns)
        phi = jnp.asarray(given.phi) / layout.scale**2
        if model.errors == "ar1":
            (later, lags), lowest = lags_between(readings), setup.hypers[-1].unit
            r = (
                jnp.zeros(len(eta))
                .at[later]
                .set((lowest + (1 - lowest) * nn.sigmoid(own[1])) ** lags)
            )
            eta, phi = eta + r * jnp.roll(readings.y - eta, 1), phi / (1 - r**2)
        if family.inflated:
            name, eta = model.family.removeprefix("zero_inflated_"), eta + nn.softplus(given.zero)
            plain = _response(name, eta, phi, readings.size)
            response = dist.ZeroInflatedDistribution(plain, gate_logits=given.zero)
        else:
            response = _response(model.family, eta, phi, readings.size)
        numpyro.sample("y", response, obs=readings.y)

    return program


def _sample_hyper(hyper: Hyper) -> Array:
    """Sample in standard units, record in the data's, and return theta."""
    site = f"standard {hyper.name}"
    if hyper.kind == "correlation":
        share = jnp.asarray(numpyro.sample(site, dist.Uniform()))
        numpyro.deterministic(hyper.name, hyper.unit + (1 - hyper.unit) * share)
        return jnp.log(share / (1 - share))
    if hyper.kind == "coefficient":
        slope = jnp.asarray(numpyro.sample(site, dist.Normal()))
        numpyro.deterministic(hyper.name, hyper.unit * slope)
        return slope
    median = hyper.median
    others = {
        "range": dist.LogNormal(np.log(median)),
        "exponential": dist.Exponential(np.log(2) / median),
    }
    prior = others.get(hyper.kind, dist.HalfCauchy(median))
    value = jnp.asarray(numpyro.sample(site, prior))
    numpyro.deterministic(
        hyper.name, value**-2 if hyper.kind == "precision" else hyper.unit * value
    )
    return jnp.log(value)


def root_of(block: Block) -> Callable[[Array], Array]:
    """From a function's coefficients c to a square root of its covariance, Q^-1."""
    space = block.space
    if not isinstance(space, Layers):
        values, vectors = space.eigen
        vectors = vectors / np.sqrt(space.mass)[:, None]
        return lambda c: vectors / jnp.sqrt(jnp.polyval(c[::-1], values))
    matrices = np.array([matrix.toarray() for matrix in space.matrices])
    if space.kind == "ar1":
        return lambda c: jnp.linalg.inv(jnp.linalg.cholesky(jnp.tensordot(c, matrices, 1))).T
    # The layers' ranks add up to the whole, so one basis makes them all diagonal.
    layer, basis = linalg.eigh(
        np.tensordot(np.arange(len(matrices)), matrices, 1), matrices.sum(axis=0)
    )
    return lambda c: basis / jnp.sqrt(c[layer.round().astype(int)])


def _sample_block(
    block: Block, root: Callable[[Array], Array], batch: Precision, theta: Array
) -> Array:
    """The batch's functions at the nodes, from standard normal scores."""
    shape = [len(block.labels), len(block.space)]
    scores = numpyro.sample(f"scores({block.name})", dist.Normal().expand(shape).to_event(2))
    if block.coupling is not None:
        scores = np.linalg.cholesky(np.linalg.inv(block.coupling)) @ scores
    if isinstance(batch, Crossed) and block.areas is not None:
        (values, vectors), areas, batch = block.areas.eigen, batch.areas, batch.time
        across = areas.precisions(areas.coefficients(theta[batch.n_hypers :]), values)
        scores = vectors / jnp.sqrt(across) @ scores
    return scores @ root(batch.coefficients(theta)).T


def _record(setup: Setup, parts: list[Array]) -> None:
    """A site for each of the fit's terms."""
    layout, region = setup.layout, setup.readings.region
    shares = dict(zip(layout.designs["function"].names, layout.shares, strict=True))
    common, last = jnp.asarray(layout.centre), layout.blocks[-1]
    if layout.graph:
        size, crossed = len(layout.graph), last.role == "interaction"
        reader = last.space.interpolate(region.places).toarray() if crossed else np.ones((1, 1))
        on_map, own = (parts[-2], parts[-1]) if crossed else (parts[-1], jnp.zeros((size, 1)))
        trend, on_map, own = centred(on_map[0, :size], own, reader.mean(axis=0))
        common += layout.scale * reader @ trend
        numpyro.deterministic("map", layout.scale * on_map)
        if crossed:
            numpyro.deterministic("interaction", layout.scale * own @ reader.T)
    for block, part in zip(layout.blocks, parts, strict=True):
        if block.is_random or isinstance(block.source, str):
            continue
        for label, nodes in zip(block.labels, part, strict=True):
            values = layout.scale * block.gain * nodes
            if block.role == "function":
                values = block.space.interpolate(region.places).toarray() @ values
                values = (shares[label] * common + values).reshape(region.domain.shape)
            numpyro.deterministic(label, values[0] if block.role == "constant" else values)


def _response(family: str, eta: Array, phi: Array, size: np.ndarray) -> dist.Distribution:
    match family:
        case "gaussian":
            return dist.Normal(eta, phi**-0.5)
        case "bernoulli" | "binomial":
            return dist.BinomialLogits(eta, size.astype(int))
        case "beta":
            return dist.BetaProportion(nn.sigmoid(eta), phi)
        case "poisson":
            return dist.Poisson(size * jnp.exp(eta))
        case "negative_binomial":
            return dist.NegativeBinomial2(size * jnp.exp(eta), phi)
    return dist.Gamma(phi, phi * jnp.exp(-eta))
