"""Samplers for whole curves. The three models differ only in how curves are given to atoms.

A sweep moves the partition, then the range and (by NUTS) the scales, all with the atoms integrated
out. It then draws the atoms, and given them any missing values.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import one_hot

from fmodels.likelihood.arrays import Tensor
from fmodels.models.dirichlet.kernels import gaps, partitions, weights
from fmodels.models.dirichlet.kernels.correlations import Ladder
from fmodels.models.dirichlet.kernels.marginal import Cells, draw_curves, gather, log_marginal
from fmodels.models.dirichlet.kernels.partitions import Items, Urn
from fmodels.models.dirichlet.kernels.scales import ScalePrior, Spectra, spectra
from fmodels.models.dirichlet.kernels.transfer import transfer
from fmodels.sampling import Clock, variates
from fmodels.sampling.gradient import Nuts, NutsState

_UNUSED = weights.Concentration.of(1.0)


class CurveData(NamedTuple):
    """What a sampler of curves runs on.

    Attributes:
        values, group: The curves (n, T), with any gaps roughly filled, and their groups.
        rotated: The coefficients at every rung, (L, n, T), if they are fixed and fit in memory.
        start: The number of clusters to start from, or 0 for a random number.
    """

    values: Annotated[Tensor, "n T"]
    group: Annotated[Tensor, "n"]
    rotated: Annotated[Tensor, "L n T"] | None
    gaps: gaps.Gaps | None
    ladder: Ladder
    prior: ScalePrior
    gamma: weights.Concentration = _UNUSED
    alpha: weights.Concentration = _UNUSED
    start: Tensor | int = 0


class State(NamedTuple):
    """The common mean, the atoms and their expectation are coefficients at the current rung."""

    rung: Array
    nuts: NutsState
    labels: Array
    process: Any  # the SDP's gamma, or the HDP's weights
    centre: Array
    atoms: Array
    expected: Array
    filled: Tensor | None


class Scales(NamedTuple):
    """The posterior of the scales' offsets, at one rung and one partition."""

    cells: Cells
    eigenvalues: Array
    anchor: Array
    prior: ScalePrior

    def spectra(self, offsets: Array) -> Spectra:
        return spectra(self.anchor + offsets, self.eigenvalues, len(self.cells.within))

    def log_density(self, offsets: Array) -> Array:
        prior = self.prior.log_density(self.anchor + offsets)
        return prior + log_marginal(self.cells, self.spectra(offsets))


@dataclass(frozen=True)
class _Target:
    """`Scales` as NUTS takes it. Each sweep gives it its density anew."""

    def initial(self, key: Array, data: Array) -> Array:
        return data

    def log_density(self, position: Array, data: object) -> Array:
        return data.log_density(position) if isinstance(data, Scales) else position.sum()

    def record(self, key: Array, position: Array, data: object) -> tuple[dict, dict]:
        return {}, {}


_NUTS = Nuts(_Target())


@dataclass(frozen=True)
class GPSampler:
    """Each group has its own atom."""

    groups: int
    slots: int

    short: ClassVar[bool] = True  # the large arrays meet only in matrix products

    def init(self, key: Array, data: CurveData) -> State:
        scale_key, label_key = jax.random.split(key)
        rung, offsets = data.prior.start(scale_key)
        centre = data.values.mean(axis=0) @ data.ladder.basis[rung]
        atoms = jnp.tile(centre, (self.slots, 1))
        labels, process = self.first_partition(label_key, data)
        filled = None if data.gaps is None else data.values
        return State(rung, _NUTS.init(key, offsets), labels, process, centre, atoms, atoms, filled)

    def step(self, key: Array, state: State, data: CurveData, clock: Clock) -> State:
        keys = jax.random.split(key, 5)
        state = self.move_partition(keys[0], state, data, clock)
        state, scales = self._move_range(keys[1], state, data)
        offsets = state.nuts.point.position
        point = type(state.nuts.point)(offsets, *jax.value_and_grad(scales.log_density)(offsets))
        nuts = _NUTS.step(keys[2], state.nuts._replace(point=point), scales, clock)
        spread = scales.spectra(nuts.point.position)
        centre, atoms, expected = draw_curves(keys[3], scales.cells, spread)
        state = state._replace(nuts=nuts, centre=centre, atoms=atoms, expected=expected)
        return self._move_curves(keys[4], state, data, 1 / spread.noise[data.group])

    def record(self, key: Array, state: State, data: CurveData) -> tuple[dict, dict]:
        curves = {"centre": state.centre, "atoms": state.atoms} | self.extra_curves(state)
        basis = data.ladder.basis[state.rung]
        draws = {name: (value @ basis.T).astype(jnp.float32) for name, value in curves.items()}
        draws["scales"] = jnp.exp(data.prior.anchors[state.rung] + state.nuts.point.position)
        draws |= {"range": data.ladder.ranges[state.rung], "diverging": state.nuts.diverging}
        averages = {} if state.filled is None else {"filled": state.filled}
        return draws | self.record_partition(state), averages

    def first_partition(self, key: Array, data: CurveData) -> tuple[Array, object]:
        return jnp.arange(self.groups), None

    def move_partition(self, key: Array, state: State, data: CurveData, clock: Clock) -> State:
        return state

    def cells(self, y: Array, labels: Array, data: CurveData) -> Cells:
        return gather(y, data.group, jnp.eye(self.groups), one_hot(labels, self.slots))

    def reassign(
        self, key: Array, state: State, data: CurveData, fit: Array
    ) -> tuple[Array, Array]:
        """The labels, and the atom of each curve, given the log density (n, K) of each pairing."""
        return state.labels, state.labels[data.group]

    def extra_curves(self, state: State) -> dict[str, Array]:
        return {"expected": state.expected}

    def record_partition(self, state: State) -> dict[str, Array]:
        return {}

    def _coefficients(self, state: State, data: CurveData, rung: Array) -> Array:
        if data.rotated is not None:
            return jnp.asarray(data.rotated)[rung]
        return (
            jnp.asarray(data.values if state.filled is None else state.filled)
            @ data.ladder.basis[rung]
        )

    def _scales(self, state: State, data: CurveData, rung: Array) -> Scales:
        cells = self.cells(self._coefficients(state, data, rung), state.labels, data)
        return Scales(cells, data.ladder.eigenvalues[rung], data.prior.anchors[rung], data.prior)

    def _move_range(self, key: Array, state: State, data: CurveData) -> tuple[State, Scales]:
        uniform = variates.uniform(key, (2,))
        rungs = jnp.stack([state.rung, data.prior.neighbour(state.rung, uniform[0])])
        both = lax.map(lambda rung: self._scales(state, data, rung), rungs)
        now, then = lax.map(lambda each: each.log_density(state.nuts.point.position), both)
        chosen = (jnp.log(uniform[1]) < then - now).astype(int)
        return state._replace(rung=rungs[chosen]), jax.tree.map(lambda leaf: leaf[chosen], both)

    def _move_curves(self, key: Array, state: State, data: CurveData, precision: Array) -> State:
        """Given the atoms, draw each curve's label with its gaps integrated out, then the gaps."""
        label_key, gap_key = jax.random.split(key)
        y = self._coefficients(state, data, state.rung) - state.centre
        atoms = state.atoms - state.centre
        fit = (precision * y) @ atoms.T - precision @ atoms.T**2 / 2
        if data.gaps is None or state.filled is None:
            return state._replace(labels=self.reassign(label_key, state, data, fit)[0])
        hidden = gaps.condition(data.gaps, y, precision, atoms, data.ladder.basis[state.rung])
        fit = fit.at[data.gaps.rows].add(hidden.credit)
        labels, chosen = self.reassign(label_key, state, data, fit)
        filled = gaps.redraw(gap_key, data.gaps, hidden, jnp.asarray(state.filled), chosen)
        return state._replace(labels=labels, filled=filled)


@dataclass(frozen=True)
class SDPSampler(GPSampler):
    """Groups share atoms by a Dirichlet process. With a slot for each group, it is exact."""

    def first_partition(self, key: Array, data: CurveData) -> tuple[Array, object]:
        return partitions.scatter(key, self.groups, data.start, self.groups), data.gamma.start()

    def move_partition(self, key: Array, state: State, data: CurveData, clock: Clock) -> State:
        move_key, gamma_key = jax.random.split(key)
        scales = self._scales(state, data, state.rung)
        cells, spread = scales.cells, scales.spectra(state.nuts.point.position)
        one_urn = jnp.ones((self.groups, 1))
        items = Items(cells.mean - state.centre, cells.size / spread.noise, one_urn, spread.atom)
        urn = Urn(jnp.full(self.slots, -jnp.inf), state.process.value)
        labels = _repartition(move_key, state.labels, items, urn)
        used = one_hot(labels, self.slots).max(axis=0).sum()

        def fit(log_gamma: Array) -> Array:
            return weights.log_seating(log_gamma, used, jnp.array([self.groups]))

        gamma = data.gamma.update(gamma_key, state.process, fit, clock)
        return state._replace(labels=labels, process=gamma)

    def extra_curves(self, state: State) -> dict[str, Array]:
        return {}

    def record_partition(self, state: State) -> dict[str, Array]:
        return {"labels": state.labels.astype(jnp.int16), "gamma": jnp.exp(state.process.value)}


@dataclass(frozen=True)
class HDPSampler(GPSampler):
    """Each curve draws an atom from its group's weights."""

    short: ClassVar[bool] = False

    def first_partition(self, key: Array, data: CurveData) -> tuple[Array, object]:
        labels = partitions.scatter(key, len(data.group), data.start, min(self.slots, 8))
        return labels, weights.Sharing.even(data.gamma, data.alpha, self.groups, self.slots)

    def move_partition(self, key: Array, state: State, data: CurveData, clock: Clock) -> State:
        keys, nuts = jax.random.split(key, 3), state.nuts
        scales = self._scales(state, data, state.rung)
        y, group = self._coefficients(state, data, state.rung), one_hot(data.group, self.groups)

        def items(centre: Array, offsets: Array) -> Items:
            spread = scales.spectra(offsets)
            return Items(y - centre, 1 / spread.noise[data.group], group, spread.atom)

        def log_density(labels: Array, offsets: Array) -> Array:
            return scales._replace(cells=self.cells(y, labels, data)).log_density(offsets)

        offsets, urn = nuts.point.position, Urn(state.process.log_mass, jnp.array(-jnp.inf))
        labels = _repartition(keys[0], state.labels, items(state.centre, offsets), urn)
        # From here on the common mean is integrated out, so no proposal may look at it.
        guide = partial(items, y.mean(axis=0))
        costly = partial(transfer, keys[1], labels, offsets, urn, log_density, guide)
        labels, offsets = lax.cond(clock.sweep % 2 == 0, costly, lambda: (labels, offsets))
        counts = group.T @ one_hot(labels, self.slots)
        sharing = weights.update_sharing(keys[2], state.process, counts, data, len(y), clock)
        nuts = nuts._replace(point=nuts.point._replace(position=offsets))
        return state._replace(labels=labels, process=sharing, nuts=nuts)

    def cells(self, y: Array, labels: Array, data: CurveData) -> Cells:
        if len(y) <= self.groups * self.slots:  # fewer cells if each curve is its own
            group, atom = one_hot(data.group, self.groups), one_hot(labels, self.slots)
            return Cells(
                group, atom, jnp.ones((len(y), 1)), y, jnp.zeros((self.groups, y.shape[1]))
            )
        groups, atoms = jnp.divmod(jnp.arange(self.groups * self.slots), self.slots)
        cell = data.group * self.slots + labels
        return gather(y, cell, one_hot(groups, self.groups), one_hot(atoms, self.slots))

    def reassign(
        self, key: Array, state: State, data: CurveData, fit: Array
    ) -> tuple[Array, Array]:
        uniform = variates.uniform(key, data.group.shape)
        labels = weights.choose(uniform, (fit + state.process.log_pi[data.group]).T)
        return labels, labels

    def extra_curves(self, state: State) -> dict[str, Array]:
        return {}

    def record_partition(self, state: State) -> dict[str, Array]:
        return {"labels": state.labels.astype(jnp.int16)} | state.process.record()


def _repartition(key: Array, labels: Array, items: Items, urn: Urn) -> Array:
    def attempt(labels: Array, key: Array) -> tuple[Array, None]:
        return partitions.split_or_merge(key, labels, items, urn), None

    keys = jax.random.split(key, 4)
    return partitions.reseat(keys[0], lax.scan(attempt, labels, keys[1:])[0], items, urn)
