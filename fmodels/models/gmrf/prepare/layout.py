"""Lay the effects end to end in one latent vector x, so that the linear predictor is A x.

x has no units: eta = centre + scale * A x, and A's columns are scaled to the covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data import Graph, Observations, limits
from fmodels.data.errors import InputError
from fmodels.data.formula import Design, RandomTerm, build_design, check_rank, check_replicated
from fmodels.data.formula import parse as parse_formula
from fmodels.data.grids import as_axis, positions
from fmodels.data.ids import match
from fmodels.data.tables import column, factor
from fmodels.models.gmrf.kernels.families import FAMILIES, LINKS
from fmodels.models.gmrf.prepare.areas import area_blocks, area_loadings, graph_of
from fmodels.models.gmrf.prepare.blocks import Block, kind_and_space
from fmodels.models.gmrf.prepare.choices import by_term
from fmodels.models.gmrf.prepare.intrinsic import point_space, smooth_space
from fmodels.models.gmrf.prepare.layers import Nodes
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.readings import Readings
from fmodels.models.gmrf.prepare.space import reading_matrix, row_products

_UNDISPERSED = ("poisson", "zero_inflated_poisson", "binomial")


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of x, and what is needed to build rows of A.

    Attributes:
        designs: The evaluated formulas, by role.
        variables: The columns that A depends on, besides the location.
        shares: How much of `centre` each functional column carries: X shares = 1.
        means: Subtracted from the constant design's columns.
        graph: Of the areas that each have their own function.
    """

    blocks: list[Block]
    designs: dict[str, Design]
    variables: list[str]
    centre: float
    scale: float
    shares: np.ndarray
    means: np.ndarray
    graph: Graph | None = None

    @property
    def starts(self) -> np.ndarray:
        """Where each block begins, and last the length of x."""
        return np.cumsum([0, *(block.size for block in self.blocks)])

    @property
    def space(self) -> Nodes:
        return self.blocks[0].space

    def loadings(self, table: pd.DataFrame, rows: np.ndarray | None = None) -> list:
        """Each block's multipliers, for the given `rows` of the fitted table or for a new table."""
        evaluated = {
            role: design.at(table) if rows is None else (design.fixed, design.random)
            for role, design in self.designs.items()
        }
        chosen = np.arange(len(table)) if rows is None else rows
        matrices = []
        for block in self.blocks:
            if isinstance(block.source, str):
                assert self.graph is not None
                matrix = area_loadings(block, self.graph, table.iloc[chosen])
            elif isinstance(block.source, tuple):
                matrix = _smooth_loadings(block, table.iloc[chosen], *block.source)
            elif isinstance(block.source, int):
                term = evaluated[block.role][1][block.source]
                codes, values = term.codes[chosen, None], term.values[chosen, None]
                matrix = reading_matrix(codes.clip(0), values * (codes >= 0), len(block.labels))
            else:
                values = evaluated[block.role][0][chosen, block.source]
                mean = self.means[block.source] if block.role == "constant" else 0
                matrix = sparse.csr_array(values - mean)
            matrices.append(block.gain * matrix)
        return matrices

    def matrix(
        self, loadings: list, rows: np.ndarray, read: Callable[[Nodes], sparse.csr_array]
    ) -> sparse.csr_array:
        """A, where row i has the loadings `rows[i]`, and reads a space with `read(space)[i]`."""
        readers = {space: read(space) for space in {b.space for b in self.blocks if b.on_domain}}
        parts = [
            row_products(part[rows], readers[block.space]) if block.on_domain else part[rows]
            for block, part in zip(self.blocks, loadings, strict=True)
        ]
        return sparse.hstack(parts, format="csr")


def lay_out(model: Options, data: object, readings: Readings) -> Layout:
    table, observed = readings.table, np.flatnonzero(np.bincount(readings.row))
    formulas = {"function": model.formula} | (
        {"constant": model.constant} if model.constant else {}
    )
    designs = {role: build_design(formula, table) for role, formula in formulas.items()}
    if isinstance(data, Observations) and model.family not in _UNDISPERSED:
        for design in designs.values():
            check_replicated(design)
    design, places = designs["function"], readings.region.places
    priors = by_term(model.prior, [*design.batches, *(term.name for term in design.random)])
    x = design.fixed[observed]
    check_rank(x, design.names)
    blocks, gains = [], _gains(x)
    for name, part in design.batches.items():
        gain, prior = float(np.exp(np.log(gains[part]).mean())), priors[name]
        kind, space = kind_and_space(prior, places, random=False)
        labels, coupling = design.names[part], _coupling(x[:, part])
        blocks.append(Block(name, "function", kind, space, labels, part, gain, coupling, prior))
    for block in _random_blocks(design.random, "function"):
        kind, space = kind_and_space(priors[block.name], places, random=True)
        blocks.append(block._replace(kind=kind, space=space, prior=priors[block.name]))
    means = np.zeros(0)
    if "constant" in designs:
        more, means = _constant_blocks(designs["constant"], design, observed)
        blocks += more
    blocks += [_smooth_block(table, name, by) for name, by in model.smooths.items()]
    if model.area is not None:
        column(table, model.area)
        if taken := {"map", "interaction"} & {block.name for block in blocks}:
            raise InputError(f"With graph=, {taken.pop()!r} is a term. Rename that column.")
        blocks += area_blocks(model, places)
    widest = max(blocks, key=lambda block: block.size)
    remedy = f"Its largest term is {widest.name!r}. Lower knots= or nodes=, or use constant=."
    limits.check_size("The model", sum(block.size for block in blocks), limits.LATENT, remedy)
    variables = set().union(*(parse_formula(text).var_names for text in formulas.values()))
    variables |= {*model.smooths, *filter(None, [*model.smooths.values(), model.area])}
    shares = np.linalg.lstsq(x * gains, np.ones(len(x)))[0].round(10) * gains
    shares *= np.allclose(x @ shares, 1)
    centre, scale = _standard_units(readings, model.family, shares.any())
    used = sorted(variables & set(table))
    return Layout(blocks, designs, used, centre, scale, shares, means, graph_of(model))


def _standard_units(readings: Readings, family: str, centred: bool) -> tuple[float, float]:
    y, size = readings.y, readings.size
    if family == "gaussian":
        centre = y.mean() * centred
        spread = np.sqrt(np.mean((y - centre) ** 2))
        return centre, spread if spread > 1e-14 * abs(centre) else abs(centre) or 1.0
    return LINKS[FAMILIES[family].link](typical_mean(y, size, family)) * centred, 1.0


def typical_mean(y: np.ndarray, size: np.ndarray, family: str) -> float:
    """The mean for each trial or unit of exposure, kept off the edge of its range."""
    if family in ("bernoulli", "binomial"):
        return (y.sum() + 0.5) / (size.sum() + 1)
    return (y.sum() or 0.5) / size.sum()


def _gains(x: np.ndarray) -> np.ndarray:
    """How large each coefficient could be, when the response varies by about 1."""
    if np.isin(x, (-1, 0, 1)).all():
        return np.ones(x.shape[1])
    sizes = np.sqrt(np.mean(x**2, axis=0))
    inverse = np.linalg.inv(np.linalg.qr(x / sizes, mode="r"))
    return np.sqrt(len(x)) * np.linalg.norm(inverse, axis=1) / sizes


def _coupling(columns: np.ndarray) -> np.ndarray | None:
    """Under sum-to-zero coding, the precision that treats the omitted level like the others."""
    if columns.shape[1] == 1 or columns.min() != -1 or not np.isin(columns, (-1, 0, 1)).all():
        return None
    levels = np.unique(columns, axis=0)
    gram = levels.T @ levels
    return gram * np.diag(np.linalg.inv(gram)).mean()


def _random_blocks(terms: list[RandomTerm], role: str) -> list[Block]:
    """With a number for each level."""
    prefix, kind, space = "constant " if role == "constant" else "", "exchangeable", point_space()
    gains = [1 / (np.sqrt(np.mean(term.values**2)) or 1) for term in terms]
    return [
        Block(prefix + term.name, role, kind, space, term.levels, index, gains[index])
        for index, term in enumerate(terms)
    ]


def _constant_blocks(
    design: Design, functional: Design, observed: np.ndarray
) -> tuple[list[Block], np.ndarray]:
    """Numeric columns are centred, so that they leave the intercept function where the data are."""
    z, point = design.fixed[observed], point_space()
    kept = [index for index, name in enumerate(design.names) if name != "Intercept"]
    names = [*functional.names, *(design.names[index] for index in kept)]
    check_rank(np.hstack([functional.fixed[observed], z[:, kept]]), names)
    means = np.where(np.isin(z, (-1, 0, 1)).all(axis=0), 0, z.mean(axis=0))
    blocks = []
    for index in kept:
        name, gain = design.names[index], 1 / (z[:, index].std() or 1)
        blocks.append(
            Block(name, "constant", "vague", point, [name], slice(index, index + 1), gain)
        )
    return blocks + _random_blocks(design.random, "constant"), means


def _smooth_block(table: pd.DataFrame, name: str, by: str | None) -> Block:
    values = positions(as_axis(column(table, name), f"Column {name!r}"))
    if len(np.unique(values)) < 4:
        raise InputError(f"A smooth of {name!r} needs four distinct values. Put it in constant=.")
    title = f"s({name})"
    labels = [title] if by is None else [f"{title}[{level}]" for level in factor(table, by)[1]]
    return Block(title, "smooth", "intrinsic", smooth_space(values), labels, (name, by))


def _smooth_loadings(
    block: Block, table: pd.DataFrame, name: str, by: str | None
) -> sparse.csr_array:
    values = positions(as_axis(column(table, name), f"Column {name!r}"))
    reader = block.space.interpolate(values[:, None])
    if by is None:
        return reader
    codes, levels = factor(table, by)
    found = match([f"{block.name}[{level}]" for level in levels], pd.Index(block.labels))
    if (found < 0).any():
        raise InputError(f"Column {by!r} has the unseen level {levels[found.argmin()]!r}.")
    groups = sparse.eye_array(len(block.labels), format="csr")[found[codes]]
    return row_products(groups, reader)
