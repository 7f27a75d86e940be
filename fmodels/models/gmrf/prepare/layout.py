"""Lay the effects end to end in one latent vector x, so that the linear predictor is A x.

x has no units: eta = centre + scale * A x, and A's columns are scaled to the covariates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data import Observations, limits
from fmodels.data.errors import InputError
from fmodels.data.formula import Design, RandomTerm, build_design, check_rank, check_replicated
from fmodels.data.formula import parse as parse_formula
from fmodels.data.grids import as_axis, positions
from fmodels.data.ids import match
from fmodels.data.tables import column, factor
from fmodels.models.gmrf.kernels.families import FAMILIES, LINKS
from fmodels.models.gmrf.prepare.intrinsic import point_space, smooth_space
from fmodels.models.gmrf.prepare.options import Options
from fmodels.models.gmrf.prepare.priors import Matern
from fmodels.models.gmrf.prepare.readings import Readings
from fmodels.models.gmrf.prepare.space import Space, reading_matrix, row_products


class Block(NamedTuple):
    """A batch of effects: one function on `space` for each label, with the precision K (x) Q.

    Attributes:
        role: "function" of the location, "constant", or "smooth" of a covariate.
        kind: Of its prior, as in `Batch`.
        source: Its columns in the design, its random term's number, or (covariate, group).
        gain: What one unit of x is worth, for each unit of the covariate.
        coupling: K, or None for the identity.
    """

    name: str
    role: str
    kind: str
    space: Space
    labels: list[str]
    source: slice | int | tuple[str, str | None]
    gain: float = 1.0
    coupling: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.labels) * len(self.space)

    @property
    def is_random(self) -> bool:
        return isinstance(self.source, int)


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of x, and what is needed to build rows of A.

    Attributes:
        designs: The evaluated formulas, by role.
        variables: The columns that A depends on, besides the location.
        shares: How much of `centre` each functional column carries: X shares = 1.
        means: Subtracted from the constant design's columns.
    """

    blocks: list[Block]
    designs: dict[str, Design]
    variables: list[str]
    centre: float
    scale: float
    shares: np.ndarray
    means: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """Where each block begins, and last the length of x."""
        return np.cumsum([0, *(block.size for block in self.blocks)])

    @property
    def space(self) -> Space:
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
            if isinstance(block.source, tuple):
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
        self, loadings: list, rows: np.ndarray, reader: sparse.csr_array
    ) -> sparse.csr_array:
        """A, where row i has the loadings `rows[i]` and reads the functions with `reader[i]`."""
        parts = [
            row_products(part[rows], reader) if block.role == "function" else part[rows]
            for block, part in zip(self.blocks, loadings, strict=True)
        ]
        return sparse.hstack(parts, format="csr")


def lay_out(model: Options, data: object, readings: Readings) -> Layout:
    table, observed = readings.table, np.flatnonzero(np.bincount(readings.row))
    formulas = {"function": model.formula} | (
        {"constant": model.constant} if model.constant else {}
    )
    designs = {role: build_design(formula, table) for role, formula in formulas.items()}
    if isinstance(data, Observations) and model.family not in ("poisson", "binomial"):
        for design in designs.values():
            check_replicated(design)
    design, space = designs["function"], model.prior.space(readings.region.places)
    x = design.fixed[observed]
    check_rank(x, design.names)
    matern, gains = isinstance(model.prior, Matern), _gains(x)
    blocks = []
    for name, part in design.batches.items():
        gain, kind = float(np.exp(np.log(gains[part]).mean())), "matern" if matern else "intrinsic"
        labels, coupling = design.names[part], _coupling(x[:, part])
        blocks.append(Block(name, "function", kind, space, labels, part, gain, coupling))
    blocks += _random_blocks(design.random, "function", "matern" if matern else "proper", space)
    means = np.zeros(0)
    if "constant" in designs:
        more, means = _constant_blocks(designs["constant"], design, observed)
        blocks += more
    blocks += [_smooth_block(table, name, by) for name, by in model.smooths.items()]
    widest = max(blocks, key=lambda block: block.size)
    remedy = f"Its largest term is {widest.name!r}. Lower knots= or nodes=, or use constant=."
    limits.check_size("The model", sum(block.size for block in blocks), limits.LATENT, remedy)
    variables = set().union(*(parse_formula(text).var_names for text in formulas.values()))
    variables |= {*model.smooths, *filter(None, model.smooths.values())}
    shares = np.linalg.lstsq(x * gains, np.ones(len(x)))[0].round(10) * gains
    shares *= np.allclose(x @ shares, 1)
    centre, scale = _standard_units(readings, model.family, shares.any())
    return Layout(blocks, designs, sorted(variables & set(table)), centre, scale, shares, means)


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


def _random_blocks(terms: list[RandomTerm], role: str, kind: str, space: Space) -> list[Block]:
    prefix = "constant " if role == "constant" else ""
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
    return blocks + _random_blocks(design.random, "constant", "exchangeable", point), means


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
