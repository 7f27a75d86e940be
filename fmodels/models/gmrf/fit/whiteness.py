"""Whether replicate maps of counts vary as their family says.

A regression in each area would undo the borrowing that a disease map is for, and with few cases it
doubles the bands. So the replicates overrule the model only where they contradict it.
"""

import numpy as np
from scipy import sparse, special

from fmodels.models.gmrf.kernels.families import INVERSE_LINKS, Family
from fmodels.models.gmrf.kernels.mixture import Mixture
from fmodels.models.gmrf.prepare.assembly import Setup
from fmodels.models.gmrf.prepare.panel import Panel

_CHANCE = 0.005  # that each of the three tests speaks against a true model


def as_the_family_says(family: Family, setup: Setup, panel: Panel, mixture: Mixture) -> bool:
    """No excess spread of the readings or of the maps' totals, and no likeness of neighbours."""
    readings, graph = setup.readings, setup.readings.region.graph
    if graph is None or not family.discrete:
        return False
    eta = setup.layout.centre + (setup.matrix() @ mixture.mean)[setup.pooled.cell]
    mean = INVERSE_LINKS[family.link](eta.clip(-30, 30))
    given = setup.nuisance(family, mixture.integral.quantiles, readings)
    variances = readings.size**2 * family.spread(mean, readings.size, given)
    errors, unit = readings.y - readings.size * mean, panel.unit[panel.row]
    # Relative to the family's sd, or to half a case: one stray case must not decide.
    weights = 1 / (variances + 0.25)
    excess = weights * (errors**2 - variances)
    scores = sparse.csr_array(
        (errors * np.sqrt(weights), (unit, readings.place)), (unit.max() + 1, len(graph))
    )
    edges = sparse.triu(graph.adjacency, format="coo")
    products = (scores[:, edges.row] * scores[:, edges.col]).data
    totals = np.square(np.bincount(unit, errors)) / np.bincount(unit, variances)
    limit = -special.ndtri(_CHANCE)
    alike = any(terms.sum() > limit * np.linalg.norm(terms) for terms in (excess, products))
    return not alike and bool(special.chdtrc(len(totals), totals.sum()) > _CHANCE)
