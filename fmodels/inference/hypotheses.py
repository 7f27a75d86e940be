"""What it means for a term to have no effect."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fmodels.data import InputError
from fmodels.data.errors import check_type, listing
from fmodels.inference.study import Study


class Hypothesis(NamedTuple):
    """A term's columns, and those of the terms that it is adjusted for.

    A term is adjusted for all that do not contain it, as in a type II ANOVA. So a main effect is an
    average over the levels that it interacts with, whatever the factors' coding.
    """

    term: str
    own: np.ndarray
    others: np.ndarray


def hypothesis(study: Study, term: str) -> Hypothesis:
    design, name = study.design, term_named(study, term)
    parts, x = set(_parts(name)), design.fixed / np.linalg.norm(design.fixed, axis=0)
    others = [
        x[:, columns]
        for title, columns in design.batches.items()
        if name != "Intercept" and not parts <= set(_parts(title))
    ]
    constant = np.full((len(x), 1), len(x) ** -0.5)
    if name != "Intercept" and np.allclose(x @ np.linalg.lstsq(x, constant)[0], constant):
        others.append(
            constant
        )  # "0 + group" asks whether the groups differ, not whether they are 0
    return Hypothesis(name, x[:, design.batches[name]], np.hstack([x[:, :0], *others]))


def term_named(study: Study, term: str) -> str:
    """The formula's title for a term, which may be written "b:a" for "a:b", or "g" for "C(g)"."""
    check_type("term", term, str)
    design, wanted = study.design, {part.replace(" ", "") for part in _parts(term)}
    spelt = [t for t in design.batches if {part.replace(" ", "") for part in _parts(t)} == wanted]
    bare = [
        t for t, used in design.variables.items() if {u.replace(" ", "") for u in used} == wanted
    ]
    if len(found := spelt or bare) != 1:
        raise InputError(f"The model has no term {term!r}. It has {listing(design.batches, 30)}.")
    return found[0]


def span(x: np.ndarray, scale: float | None = None) -> np.ndarray:
    """An orthonormal basis of the columns, less directions that are small beside `scale`."""
    if not x.size:
        return x[:, :0]
    basis, values, _ = linalg.svd(x, full_matrices=False)
    return basis[:, values > 1e-7 * (values[0] if scale is None else scale)]


def beyond(x: np.ndarray, others: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `x` adds to `others`."""
    x, others = span(x), span(others)
    return span(x - others @ (others.T @ x), 1.0)


def _parts(title: str) -> list[str]:
    return [part.strip() for part in title.split(":")]
