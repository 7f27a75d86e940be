"""Expand a tree into terms, by Wilkinson's rules and lme4's bar."""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations
from math import comb
from typing import NamedTuple

from fmodels.data import limits
from fmodels.data.errors import InputError, check_type, warn
from fmodels.data.formula.syntax import EarlyFormula, read
from fmodels.data.formula.tree import Call, Chain, Column, Constant, Node, Signed, columns_in, spell


class Term(NamedTuple):
    """A product of `parts`, of which the intercept has none. A random term also has a `group`."""

    parts: tuple[Node, ...] = ()
    group: tuple[Node, ...] = ()

    @property
    def key(self) -> tuple[frozenset[Node], frozenset[Node]]:
        """The same for a:b and b:a."""
        return frozenset(self.parts), frozenset(self.group)

    @property
    def var_names(self) -> set[str]:
        return set[str]().union(*map(columns_in, self.parts + self.group))


INTERCEPT = Term()


class Formula(NamedTuple):
    """A formula's terms, without data. `text` is its right-hand side."""

    text: str
    terms: list[Term]

    @property
    def common_terms(self) -> list[Term]:
        return [term for term in self.terms if not term.group]

    @property
    def group_terms(self) -> list[Term]:
        return [term for term in self.terms if term.group]

    @property
    def var_names(self) -> set[str]:
        return set[str]().union(*(term.var_names for term in self.terms))

    def part_names(self) -> dict[Node, str]:
        parts = dict.fromkeys(part for term in self.terms for part in term.parts + term.group)
        uses = Counter(map(spell, parts))
        return {part: spell(part, brackets=uses[spell(part)] > 1) for part in parts}


def parse(formula: str) -> Formula:
    """Check a formula's syntax, functions and size, without data.

    >>> [len(term.parts) for term in parse("~ (a + b + c)^2 - b:a").terms]
    [0, 1, 1, 1, 2, 2]
    """
    check_type("formula", formula, str)
    tree, text = read(formula)
    return Formula(text, _Expander(isinstance(formula, EarlyFormula)).add([INTERCEPT], "+", tree))


class _Expander(NamedTuple):
    early: bool

    def add(self, terms: list[Term], sign: str, node: Node) -> list[Term]:
        """`terms` plus or minus a node, where adding 0 takes the intercept away."""
        match node:
            case Signed("+", inner):
                return self.add(terms, sign, inner)
            case Signed("-", inner):
                return self.add(terms, "-" if sign == "+" else "+", inner)
            case Constant(0):
                return self.add(terms, "-" if sign == "+" else "+", Constant(1, "1"))
            case Chain(first, rest) if sign == "+" and rest[0][0] in ("+", "-"):
                _check_count(len(rest))
                operands = [first, *(operand for _, operand in rest)]
                if not terms or terms == [INTERCEPT] or any(map(_is_number, operands)):
                    for step, operand in (("+", first), *rest):
                        terms = self.add(terms, step, operand)
                    return terms
        others = self.expand(node)
        if sign == "+":
            return _unique([*terms, *others])
        if self.early:
            return [term for term in terms if term not in others]
        removed = {term.key for term in others}
        return [term for term in terms if term.key not in removed]

    def expand(self, node: Node) -> list[Term]:
        match node:
            case Column() | Call():
                return [Term((node,))]
            case Constant(str(name)):
                return [Term((Column(name),))]
            case Constant(1):
                return [INTERCEPT]
            case Chain(_, ((("+" | "-"), _), *_)):
                return self.add([], "+", node)
            case Chain(first, ((("|" | "||"), group),)):
                return self.random(first, group)
            case Chain(first, ((("**" | "^") as raised, power),)):
                return self.power(first, raised, power)
            case Chain(first, rest) if all(sign in ("*", "/", ":", "%in%") for sign, _ in rest):
                terms = self.fixed(first)
                for sign, operand in rest:
                    others = self.fixed(operand)
                    if not (self.early and terms == others and sign == "*"):
                        terms = _combine(terms, sign, others)
                return terms
        text = spell(node, brackets=True)
        if not columns_in(node):
            raise InputError(f"{text} is no term. Write arithmetic inside I(), as in I(2 * x).")
        raise InputError(f"{text} is no term. To compute it, write I({text}).")

    def fixed(self, node: Node) -> list[Term]:
        terms = self.expand(node)
        if any(term.group for term in terms):
            raise InputError("A random term can only be added: write (x | g), as in ~ x + (x | g).")
        if terms == [INTERCEPT]:
            raise InputError("1 can only be added. Write arithmetic inside I(), as in I(1 / x).")
        return terms

    def random(self, slopes: Node, group: Node) -> list[Term]:
        terms, groups = self.add([INTERCEPT], "+", slopes), self.fixed(group)
        if not terms or not groups or INTERCEPT in groups or any(term.group for term in terms):
            raise InputError("A random term needs an effect and a group, as in (1 | id).")
        _check_count(len(terms) * len(groups))
        return [Term(term.parts, among.parts) for term in terms for among in groups]

    def power(self, base: Node, sign: str, power: Node) -> list[Term]:
        terms = self.fixed(base)
        order = power.value if isinstance(power, Constant) else None
        advice = f"For a power, write I({spell(base)}**{spell(power)})."
        if not isinstance(order, int) or order < 1:
            raise InputError(f"{sign} crosses terms a whole number of times. {advice}")
        if len(terms) == 1 and order > 1 and not self.early:
            problem = f"{spell(base)}{sign}{order} crosses a term with itself, to no effect."
            if sign == "^":
                raise InputError(f"{problem} {advice}")
            warn(f"{problem} {advice}")
        sizes = range(1, min(order, len(terms)) + 1)
        _check_count(sum(comb(len(terms), size) for size in sizes))
        return _unique(_product(*chosen) for n in sizes for chosen in combinations(terms, n))


def _combine(left: list[Term], sign: str, right: list[Term]) -> list[Term]:
    if sign == "/":
        return _unique([*left, *(_product(*left, term) for term in right)])
    if sign == "%in%":
        return _unique(_product(term, *right) for term in left)
    _check_count(len(left) * len(right))
    products = [_product(first, second) for first in left for second in right]
    return _unique(products if sign == ":" else [*left, *right, *products])


def _product(*terms: Term) -> Term:
    parts = tuple(dict.fromkeys(part for term in terms for part in term.parts))
    limits.check_size("An interaction", len(parts), limits.INTERACTION)
    return Term(parts)


def _unique(terms: Iterable[Term]) -> list[Term]:
    first: dict[object, Term] = {}
    for term in terms:
        first.setdefault(term.key, term)
    _check_count(len(first))
    return list(first.values())


def _is_number(node: Node) -> bool:
    return isinstance(node.operand if isinstance(node, Signed) else node, Constant)


def _check_count(count: int) -> None:
    remedy = "Keep fewer terms: (a + b + c)**2 stops at pairs."
    limits.check_size("The formula", count, limits.TERMS, remedy)
