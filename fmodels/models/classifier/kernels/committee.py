"""The members that join the paper's model, trained and weighed on one set of folds."""

from typing import NamedTuple

import numpy as np

from fmodels.data.registry import storable
from fmodels.models.classifier.kernels import adjustment, pooling
from fmodels.models.classifier.kernels.calibration import Tempering, in_folds, temper
from fmodels.models.classifier.kernels.estimates import Cases, ClassEstimates
from fmodels.models.classifier.kernels.members import TRAINERS, Member, Sample

PAPER = "mixed"
MEMBERS = (PAPER, *TRAINERS)


@storable
class Committee(NamedTuple):
    """What is added to the paper's tempered scores, for seen levels or for one term's new ones.

    Attributes:
        members: With their weights multiplied in.
        effects, terms: The mixed model of the features, and the random terms that it takes out.
        size: The features are this many basis coefficients, and then any for "shifts".
        weights, losses: Each member's share, and its own held-out log loss. The paper's are here.
        held_out: The training curves' combined scores, each from the other folds.
        likeness: The correlation between the scores of one unit's curves.
    """

    members: dict[str, Member]
    effects: ClassEstimates | None
    terms: np.ndarray
    size: int
    weights: dict[str, float]
    losses: dict[str, float]
    held_out: np.ndarray
    likeness: float

    def adjusted(self, cases: Cases) -> np.ndarray:
        return adjustment.adjusted(cases, self.effects, self.terms)

    def scores(self, features: np.ndarray) -> np.ndarray:
        """(n, C), of adjusted features."""
        total = np.zeros((len(features), self.held_out.shape[1]))
        for name, member in self.members.items():
            total += member.scores(features[:, columns(name, self.size)])[0]
        return total


class Training(NamedTuple):
    """The members' names, and `cases` whose y are all the features.

    `sizes` and `levels` are the units and wavelet levels of the basis coefficients among them.
    """

    names: list[str]
    cases: Cases
    labels: np.ndarray
    sizes: np.ndarray
    levels: np.ndarray


def columns(name: str, size: int) -> slice:
    return slice(size, None) if name == "shifts" else slice(size)


def convene(
    training: Training,
    paper: np.ndarray,
    log_prior: np.ndarray,
    folds: np.ndarray,
    terms: np.ndarray,
    groups: np.ndarray,
) -> tuple[Tempering, Committee]:
    """Weigh the members, given the `paper`'s held-out scores. Curves of a group may be alike."""
    names, labels, size = training.names, training.labels, len(training.sizes)
    if names == [PAPER]:
        tempering = temper(paper, labels, log_prior)
        total = tempering.slope * paper + tempering.offset
        alone = {PAPER: 1.0}, {PAPER: tempering.log_loss}, total
        alike = pooling.likeness(total, labels, groups)
        return tempering, Committee({}, None, terms, size, *alone, alike)
    paths = {PAPER: paper[None]} | _held_out(training, folds, terms)
    best = {name: pooling.best_on_path(paths[name], labels, log_prior) for name in names}
    scores = np.array([slope * paths[name][place] for name, (place, slope) in best.items()])
    weights, offset = pooling.pool(scores, labels, log_prior, 1 / len(names))
    slopes = {name: weight * best[name][1] for name, weight in zip(names, weights, strict=True)}
    total = np.tensordot(weights, scores, 1) + offset
    effects, members = _trained(training, terms)
    committee = Committee(
        members={name: member.at(best[name][0], slopes[name]) for name, member in members.items()},
        effects=effects,
        terms=terms,
        size=size,
        weights=dict(zip(names, (weights / weights.sum()).tolist(), strict=True)),
        losses={
            name: pooling.log_loss(scores[m] + log_prior, labels) for m, name in enumerate(names)
        },
        held_out=total,
        likeness=pooling.likeness(total, labels, groups),
    )
    loss = pooling.log_loss(total + log_prior, labels)
    return Tempering(float(slopes.get(PAPER, 0)), offset, loss), committee


def _trained(
    training: Training, terms: np.ndarray
) -> tuple[ClassEstimates | None, dict[str, Member]]:
    names, cases, labels, sizes, levels = training
    effects, members = adjustment.effects(cases, labels, terms), {}
    features = adjustment.adjusted(cases, effects, terms)
    for name in names:
        if name != PAPER:
            own = features[:, columns(name, len(sizes))]
            members[name] = TRAINERS[name](Sample(own, labels, cases.x.shape[1], sizes, levels))
    return effects, members


def _held_out(training: Training, folds: np.ndarray, terms: np.ndarray) -> dict[str, np.ndarray]:
    """Each member's path of scores, with the adjustment too fitted to the other folds."""
    paths: dict[str, np.ndarray] = {}
    for rows, inside, held in in_folds(training.cases, folds):
        fold = training._replace(cases=inside, labels=training.labels[~rows])
        effects, members = _trained(fold, terms)
        features = adjustment.adjusted(held, effects, terms)
        for name, member in members.items():
            scores = member.scores(features[:, columns(name, len(training.sizes))])
            shape = len(scores), len(folds), scores.shape[2]
            paths.setdefault(name, np.empty(shape))[:, rows] = scores
    return paths
