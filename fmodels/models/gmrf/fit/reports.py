"""What a fit says about itself: its notes, its problems and its WAIC."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import logsumexp
from scipy import special

from fmodels.data.errors import listing
from fmodels.data.levels import lookalikes
from fmodels.data.tables import factor
from fmodels.models.gmrf.fit.learned import Learned
from fmodels.models.gmrf.kernels.families import FAMILIES, Nuisance
from fmodels.models.gmrf.kernels.integration import Integral
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.area_priors import Besag
from fmodels.models.gmrf.prepare.assembly import Setup, lags_between
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.priors import RandomWalk
from fmodels.models.gmrf.prepare.space import Space
from fmodels.results.domains import blocks
from fmodels.sampling.runtime import precision

_RULES = {"grid": "a grid", "ccd": "a central composite design", "sample": "an importance sample"}


def problems(integral: Integral) -> list[str]:
    found = []
    if integral.distance > 1:
        found.append(
            "The search for the hyperparameters' mode did not converge: it stopped about "
            f"{integral.distance:.2g} posterior sds short. Try a simpler model, or fewer knots."
        )
    if integral.lost > 0.02:
        found.append(
            f"The search for the effects did not converge on {integral.lost:.0%} of the "
            "hyperparameters' range, which was left out. Try a lower order, or fewer nodes."
        )
    effective = 1 / (integral.weights**2).sum()
    if integral.rule != "mode" and effective < (20 if integral.rule == "sample" else 1.5):
        found.append(
            f"The integration over the hyperparameters rests on about {effective:.0f} points, so "
            "bands may be too narrow. Remove terms that the data say little about."
        )
    return found


def smooth_notes(model: Options, setup: Setup) -> list[str]:
    """On the spelling of the factors that smooths vary by."""
    table, names = setup.readings.table, dict.fromkeys(filter(None, model.smooths.values()))
    return [note for name in names for note in lookalikes(name, factor(table, name)[1])]


def notes(model: Options, setup: Setup, integral: Integral) -> list[str]:
    readings, space, prior = setup.readings, setup.layout.space, setup.layout.blocks[0].prior
    found = ["The hyperparameters are fixed at their mode, so bands are somewhat too narrow."]
    if integral.rule != "mode":
        count = len(integral.weights)
        found = [
            f"The hyperparameters are integrated over {_RULES[integral.rule]} of {count} points."
        ]
    found += [note for design in setup.layout.designs.values() for note in design.notes]
    found += smooth_notes(model, setup)
    if readings.n_missing:
        found.append(f"{readings.n_missing} missing readings are treated as unknown.")
    found += _area_notes(model, setup, integral)
    if isinstance(prior, RandomWalk) and len(space) < len(readings.region.places):
        found.append(
            f"The functions are linear between {len(space)} knots, for "
            f"{len(readings.region.places)} places. RandomWalk(knots=) sets their number."
        )
    medians = np.exp(np.median(integral.quantiles, axis=0))
    for block, start in zip(setup.layout.blocks, setup.problem.priors.starts, strict=False):
        mesh = block.space
        if (
            block.kind == "matern"
            and isinstance(mesh, Space)
            and medians[start + 1] < 2.5 * mesh.step
        ):
            found.append(
                f"range({block.name}) is short for this mesh. Raise Matern(nodes=) for detail."
            )
    if setup.layout.means.any():
        found.append("Numeric covariates with a constant effect are centred at their means.")
    return found


def _area_notes(model: Options, setup: Setup, integral: Integral) -> list[str]:
    readings, layout, found = setup.readings, setup.layout, []
    if (graph := layout.graph or readings.region.graph) is None:
        return []
    seen = readings.place
    if layout.graph:
        seen = graph.locate(readings.table, model.area, unique=False)[readings.row]
    if unobserved := len(graph) - len(np.unique(seen)):
        found.append(f"{unobserved} areas have no readings, and are predicted from the others.")
    islands = f" Islands: {listing(graph.islands)}." * bool(len(graph.islands))
    if graph.n_edges and graph.n_components > 1:
        if isinstance(model.lead, Besag) and model.lead.levels == "own":
            found.append(
                f"Each of the graph's {graph.n_components} components has its own level, so an "
                f"island rests on its own readings alone. Islands: {listing(graph.islands)}."
            )
        else:
            found.append(
                f"The graph's {graph.n_components} components share one level, and an area without "
                f"neighbours is drawn from the common distribution.{islands}"
            )
    for block, start in zip(layout.blocks, setup.problem.priors.starts, strict=False):
        if block.kind == "bym2":
            shares = special.expit(
                np.quantile(integral.quantiles[:, start + 1], [0.5, 0.025, 0.975])
            )
            text = "{:.0%} ({:.0%} to {:.0%})".format(*shares)
            found.append(f"Of the variance between areas in {block.name}, {text} is spatial.")
        if block.role == "interaction" and len(block.space) < len(readings.region.places):
            found.append(
                f"The interaction is linear between {len(block.space)} knots, for "
                f"{len(readings.region.places)} times. interaction=AR1(knots=) sets their number."
            )
    return found


def error_notes(model: Options, setup: Setup, learned: Learned | None) -> list[str]:
    if model.errors != "learned" or setup.layout.graph:
        return []
    if learned is None and setup.readings.region.graph:
        return [
            "The readings are taken as independent given the model's terms, since no replicate "
            "maps speak against that. If some belong to one subject, add (1 | id)."
        ]
    if learned is None:
        return [
            "There are too few replicate curves to learn a covariance from, so the readings are "
            "taken as independent given the model's terms. If some belong to one subject or "
            "profile, add (1 | id), or bands will be too narrow."
        ]
    panel, blocks = learned.panel, learned.setup.layout.blocks
    units = f"levels of {blocks[panel.inner[0]].name}" if panel.inner else "curves"
    dofs = " to ".join(dict.fromkeys(f"{f(learned.estimate.dof):.0f}" for f in (min, max)))
    found = [
        f"The covariance along the curve is learned from {panel.unit.max() + 1} {units}, on {dofs} "
        "degrees of freedom. The hyperparameters, WAIC and evidence are those of white errors."
    ]
    unused = np.isin(panel.bin, panel.stations.bins, invert=True)
    if unused.any():
        found.append(
            f"{unused.sum()} readings lie where too few curves do. There the effects follow the "
            "nearest points that have enough, by the smooth prior."
        )
    kept = [
        block.name
        for index, block in enumerate(blocks)
        if block.role != "function" and not block.is_random and index not in panel.flat
    ]
    if kept:
        found.append(f"The bands of {listing(kept)} take the readings as independent.")
    return found


def waic(model: Options, setup: Setup, mixture: Mixture) -> pd.Series:
    """With AR(1) errors, each reading is scored given the one before it on its curve."""
    readings, layout, family = setup.readings, setup.layout, FAMILIES[model.family]
    x, y, centre = mixture.draws[:, :1000], readings.y, layout.centre
    thetas = mixture.integral.thetas[mixture.components[:1000]]
    if model.family == "gaussian":
        y, centre = (y - centre) / layout.scale, 0.0
    constants = family.constant(y, readings.size) - np.log(layout.scale)
    sums, a, cell = np.array(family.statistics(y, readings.size)), setup.matrix(), setup.pooled.cell
    lags = np.zeros(len(y))
    if model.errors == "ar1":
        later, gaps = lags_between(readings)
        lags[later], rho = gaps, setup.hypers[-1].report(thetas[:, -1])
    scores = []
    with precision():
        own = thetas[:, setup.problem.priors.starts[-1] :]
        columns = setup.varying and setup.varying.at_readings(readings)
        for part in blocks(len(y), x.shape[1]):
            eta = centre + a[cell[part]] @ x
            given = jax.vmap(family.nuisance, (0, None), -1)(
                own, None if columns is None else columns[part]
            )
            if model.errors == "ar1":
                before = np.arange(len(y))[part] - 1
                r = rho ** lags[part, None] * (lags[part, None] > 0)
                eta += r * (y[before, None] - a[cell[before]] @ x)
                given = given._replace(phi=given.phi / (1 - r**2))
            scores.append(np.asarray(_score(model.family, eta, sums[:, part, None], given)))
    fit, penalty = np.hstack(scores)
    each = -2 * (fit + constants - penalty)
    error = np.sqrt(len(each)) * each.std()
    return pd.Series({"waic": each.sum(), "se": error, "effective parameters": penalty.sum()})


@partial(jax.jit, static_argnums=0)
def _score(family: str, eta: Array, sums: Array, nuisance: Nuisance) -> Array:
    """Each reading's log mean likelihood over the draws, and the variance of its log."""
    values = FAMILIES[family].score(eta, sums, nuisance)
    return jnp.stack(
        [logsumexp(values, axis=1) - jnp.log(eta.shape[1]), values.var(axis=1, ddof=1)]
    )
