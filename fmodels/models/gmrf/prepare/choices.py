"""Which prior each term has, when they are given by name."""

from fmodels.data.errors import InputError, check_type, listing
from fmodels.models.gmrf.prepare.area_priors import BYM2, Besag
from fmodels.models.gmrf.prepare.priors import AR1, IID, PRIORS, Matern, Prior, RandomWalk

Choice = Prior | dict[str, Prior]

# The domain is laid out for the choosiest.
_CHOOSIEST = (Besag, BYM2, AR1, RandomWalk, Matern, IID)


def leading(choice: Choice) -> Prior:
    """The prior that says what the places are. The others must agree with it."""
    priors = list(choice.values()) if isinstance(choice, dict) else [choice]
    if not priors:
        raise InputError("prior= names no prior.")
    for prior in priors:
        check_type("prior", prior, *PRIORS)
    lead = min(priors, key=lambda prior: _CHOOSIEST.index(type(prior)))
    for prior in priors:
        if not isinstance(prior, IID) and _domain(prior) != _domain(lead):
            raise InputError(
                f"{type(lead).__name__} and {type(prior).__name__} are on different domains here. "
                "The priors of one model must share their line, sphere or areas."
            )
    return lead


def by_term(choice: Choice, terms: list[str]) -> dict[str, Prior]:
    if not isinstance(choice, dict):
        return dict.fromkeys(terms, choice)
    named = {_plain(key): prior for key, prior in choice.items()}
    if unknown := [key for key in choice if _plain(key) not in {"*", *map(_plain, terms)}]:
        raise InputError(
            f"prior= names {listing(unknown)}, but the terms are {listing(terms, 30)}."
        )
    if "*" not in named and (left := [term for term in terms if _plain(term) not in named]):
        raise InputError(f"prior= has none for {listing(left)}. Name them, or '*' for all others.")
    return {term: named.get(_plain(term)) or named["*"] for term in terms}


def _plain(name: object) -> str:
    text = str(name).replace(" ", "")
    return text[1:-1] if text.startswith("(") and text.endswith(")") else text


def _domain(prior: Prior) -> list[object] | bool:
    if isinstance(prior, Besag | BYM2):
        return list(prior.graph.ids)
    return isinstance(prior, Matern) and prior.sphere
