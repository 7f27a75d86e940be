"""The smallest sampled model: independent normal means, one for each grid point."""

from dataclasses import dataclass

import jax.numpy as jnp

from fmodels.sampling import variates
from fmodels.sampling.metropolis import Walker, metropolis


@dataclass(frozen=True)
class Normals:
    """Both a kernel and a gradient target, for Normal(data["mean"], data["sd"])."""

    def init(self, key, data):
        return Walker.at(self.initial(key, data)["x"])

    def step(self, key, state, data, clock):
        uniforms = variates.uniform(key, (2, *state.value.shape))
        return metropolis(state, lambda x: self.terms(x, data), uniforms, clock)

    def record(self, key, state, data):
        x = state["x"] if isinstance(state, dict) else state.value
        return {"x": x}, {"square": x**2}

    def initial(self, key, data):
        return {"x": variates.normal(key, data["mean"].shape)}

    def log_density(self, position, data):
        return self.terms(position["x"], data).sum()

    def terms(self, x, data):
        return -jnp.square((x - data["mean"]) / data["sd"]) / 2
