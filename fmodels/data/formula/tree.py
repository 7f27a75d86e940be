"""The parts of a parsed formula. There is no part for an attribute, an index or a computed call."""

from dataclasses import dataclass, field

Scalar = bool | int | float | str | None


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Constant:
    value: Scalar
    text: str = field(compare=False)


@dataclass(frozen=True)
class Call:
    """A listed function. `[a, b]` is a call of `c`."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


@dataclass(frozen=True)
class Signed:
    sign: str
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """Operations of one precedence, from left to right. It is flat, so a long sum is shallow."""

    first: "Node"
    rest: tuple[tuple[str, "Node"], ...]


Node = Column | Constant | Call | Signed | Chain


def columns_in(node: Node) -> set[str]:
    match node:
        case Column(name):
            return {name}
        case Call(_, arguments, keywords):
            return set[str]().union(*map(columns_in, (*arguments, *dict(keywords).values())))
        case Signed(_, operand):
            return columns_in(operand)
        case Chain(first, rest):
            return columns_in(first).union(*(columns_in(operand) for _, operand in rest))
    return set()


def spell(node: Node, brackets: bool = False) -> str:
    """The name of an effect. It has `brackets` only where two would otherwise be the same."""

    def operand(part: Node) -> str:
        text = spell(part, brackets)
        return f"({text})" if brackets and isinstance(part, Chain | Signed) else text

    match node:
        case Column(name):
            return name
        case Call(function, arguments, keywords):
            parts = [spell(argument, brackets) for argument in arguments]
            parts += [f"{key}={spell(value, brackets)}" for key, value in keywords]
            return f"{function}({', '.join(parts)})"
        case Signed(sign, inner):
            return sign + operand(inner)
        case Chain(first, rest):
            return operand(first) + "".join(f" {sign} {operand(part)}" for sign, part in rest)
    return node.text
