"""Simulate curves from a fitted mixed model."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from fmodels.data.errors import check_choice
from fmodels.data.formula import Design
from fmodels.data.tables import factor
from fmodels.likelihood.learned import Replicates
from fmodels.likelihood.spectrum import Spectrum
from fmodels.models.mixed.fit.learned import Learned
from fmodels.models.mixed.prepare.options import Options
from fmodels.models.mixed.prepare.units import Units
from fmodels.sampling import Chains


def replicate(
    model: Options,
    design: Design,
    units: Units,
    chains: Chains,
    learned: Learned | None,
    table: pd.DataFrame,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`count` data sets for the rows of `table`, each from another posterior draw."""
    x, random = design.at(table)
    layout = model.layout(table)
    for name in layout.labels:
        check_choice("variance group", name, units.groups)
    groups = np.array([units.groups.index(name) for name in layout.labels])[layout.groups]
    size = len(units.scale)

    @cache
    def correlation(name: str) -> tuple[Replicates, float]:
        assert learned is not None
        return learned.correlation(name), learned.correlation(name).doubt

    def noise(rows: int, name: str = "residual") -> np.ndarray:
        if learned is not None:
            curves, doubt = correlation(name)
            tails = np.sqrt(rng.exponential(size=(rows, size))) if model.robust else 1
            return curves.sample(rng, rows, doubt) * tails
        shape = (rows, size)
        return rng.laplace(0, 0.5**0.5, shape) if model.robust else rng.normal(size=shape)

    spectrum = None if layout.adjacency is None else Spectrum.of(layout.adjacency)
    sets = []
    for draw in rng.integers(len(chains.pooled("b")), size=count):
        errors = noise(len(groups))
        if spectrum is not None:
            rho = special.expit(chains.pooled("logit_rho")[draw].astype(float))
            errors = spectrum.colour(errors, rho)
        coefficients = (errors * np.sqrt(chains.pooled("s")[draw, groups]))[layout.nodes]
        coefficients += x @ units.mixing @ chains.pooled("b")[draw]
        for index, known in enumerate(units.random):
            term = next(term for term in random if term.name == known.name)
            levels = known.unwhiten @ noise(known.unwhiten.shape[1], known.name)
            effects = levels[term.codes]
            if (new := term.codes < 0).any():
                codes, labels = factor(table[new], *term.columns)
                typical = np.sqrt((known.unwhiten * known.unwhiten).sum(axis=1).mean())
                effects[new] = typical * noise(len(labels), known.name)[codes]
            coefficients += (
                term.values[:, None] * effects * np.sqrt(chains.pooled("q")[draw, index])
            )
        sets.append(units.transform.inverse(coefficients * units.scale))
    return np.array(sets) + (x @ units.offset)[:, None]
