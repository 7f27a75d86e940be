"""The same model in NumPyro, reading by reading, with each function in its prior's eigenvectors."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, nn
from numpyro import distributions as dist

from fmodels.models.gmrf.kernels.hyper import Batch, Hyper, dispersion
from fmodels.models.gmrf.prepare.assembly import Setup, lags_between
from fmodels.models.gmrf.prepare.layout import Block
from fmodels.models.gmrf.prepare.options import Options


def build(model: Options, setup: Setup) -> Callable[[], None]:
    layout, readings, priors = setup.layout, setup.readings, setup.problem.priors
    a = setup.matrix().tocoo()
    on_domain = layout.space.interpolate(readings.region.places).toarray()
    offsets = dict(
        zip(layout.designs["function"].names, layout.centre * layout.shares, strict=True)
    )

    def program() -> None:
        theta = jnp.stack([_sample_hyper(hyper) for hyper in setup.hypers])
        coefficients, own = priors.split(theta)
        parts = []
        for block, batch, c in zip(layout.blocks, priors.batches, coefficients, strict=True):
            parts.append(_sample_block(block, batch, c))
            for label, nodes in zip(
                [] if block.is_random else block.labels, parts[-1], strict=False
            ):
                values = layout.scale * block.gain * nodes
                if block.role == "function":
                    values = (offsets[label] + on_domain @ values).reshape(
                        readings.region.domain.shape
                    )
                numpyro.deterministic(label, values[0] if block.role == "constant" else values)
        x = jnp.concatenate([part.ravel() for part in parts])
        in_cells = jnp.zeros(a.shape[0]).at[a.row].add(a.data * x[a.col])
        eta = layout.centre + layout.scale * in_cells[setup.pooled.cell]
        phi = dispersion(own, model.family) / layout.scale**2
        if model.errors == "ar1":
            (later, lags), lowest = lags_between(readings), setup.hypers[-1].unit
            r = (
                jnp.zeros(len(eta))
                .at[later]
                .set((lowest + (1 - lowest) * nn.sigmoid(own[1])) ** lags)
            )
            eta, phi = eta + r * jnp.roll(readings.y - eta, 1), phi / (1 - r**2)
        numpyro.sample("y", _response(model.family, eta, phi, readings.size), obs=readings.y)

    return program


def _sample_hyper(hyper: Hyper) -> Array:
    """Sample in standard units, record in the data's, and return theta."""
    site = f"standard {hyper.name}"
    if hyper.kind == "correlation":
        share = jnp.asarray(numpyro.sample(site, dist.Uniform()))
        numpyro.deterministic(hyper.name, hyper.unit + (1 - hyper.unit) * share)
        return jnp.log(share / (1 - share))
    median = hyper.median
    prior = dist.LogNormal(np.log(median)) if hyper.kind == "range" else dist.HalfCauchy(median)
    value = jnp.asarray(numpyro.sample(site, prior))
    numpyro.deterministic(
        hyper.name, value**-2 if hyper.kind == "precision" else hyper.unit * value
    )
    return jnp.log(value)


def _sample_block(block: Block, batch: Batch, coefficients: Array) -> Array:
    """The batch's functions at the nodes, from standard normal scores."""
    values, vectors = block.space.eigen
    shape = [len(block.labels), len(values)]
    scores = numpyro.sample(f"scores({block.name})", dist.Normal().expand(shape).to_event(2))
    if block.coupling is not None:
        scores = np.linalg.cholesky(np.linalg.inv(block.coupling)) @ scores
    weighted = scores / jnp.sqrt(batch.precisions(coefficients, values))
    return weighted @ vectors.T / np.sqrt(block.space.mass)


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
