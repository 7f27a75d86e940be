"""Read a formula's text, all of it, into a tree."""

import math
import re
from typing import NoReturn

from fmodels.data import limits
from fmodels.data.errors import InputError
from fmodels.data.formula.functions import CONTRASTS, check_call, check_function
from fmodels.data.formula.tree import Call, Chain, Column, Constant, Node, Scalar, Signed

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NAME = re.compile(r"[^\W\d][\w.]*")
_TOKEN = re.compile(
    rf"""{_NAME.pattern}|{_NUMBER.pattern}|`[^`]*`|'[^']*'|"[^"]*"|"""
    r"%in%|%/%|%%|\*\*|//|\|\||[=!<>]=|\S"
)
# From the loosest to the tightest. Signs and powers bind tighter still.
_PRECEDENCE = (
    ("|", "||"),
    ("&",),
    ("==", "!=", "<", "<=", ">", ">="),
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
)
_WORDS: dict[str, Scalar] = {"True": True, "False": False, "None": None, "np.pi": math.pi}
_R_WORDS: dict[str, Scalar] = {"TRUE": True, "FALSE": False, "NULL": None}
_BACKTICKS = "Join terms with +, and put a column name with spaces or punctuation in backticks."


class EarlyFormula(str):
    """A formula from a fit that release 0.1.0 saved, which keeps the meaning that it had then.

    That release dropped what it could not read, took -x**2 as (-x)**2, added truth values as
    "or", and grouped `(1 | f(x))` by x itself.
    """


def read(formula: str) -> tuple[Node, str]:
    """The tree of a formula's right-hand side, and that side's text."""
    limits.check_size("The formula", len(formula), limits.FORMULA_LENGTH)
    tildes = [token.start() for token in _TOKEN.finditer(formula) if token[0] == "~"]
    terms = formula[tildes[-1] + 1 :] if tildes else formula
    if tildes and formula[: tildes[-1]].strip():
        raise InputError(f"The curves are the response: write '~{terms}', not {formula!r}.")
    return _Parser(formula, terms).whole(), terms.strip()


class _Parser:
    def __init__(self, formula: str, terms: str) -> None:
        self.formula, self.early = formula, isinstance(formula, EarlyFormula)
        self.tokens = ["", *reversed(_TOKEN.findall(terms))]
        self.words = _WORDS if self.early else _WORDS | _R_WORDS
        self.depth = 0

    def whole(self) -> Node:
        tree = self.chain()
        if self.tokens[-1] and not self.early:
            self.refuse()
        return tree

    def chain(self, level: int = 0) -> Node:
        if level == len(_PRECEDENCE):
            return self.power()
        first, rest = self.chain(level + 1), []
        while sign := self.take(*(s for s in _PRECEDENCE[level] if self.reads(s))):
            rest.append((sign, self.chain(level + 1)))
        return Chain(first, tuple(rest)) if rest else first

    def power(self) -> Node:
        self.depth += 1
        limits.check_size("The formula", self.depth, limits.FORMULA_DEPTH)
        if self.early:
            node = self.signed_atom()
            while self.take("**"):
                node = Chain(node, (("**", self.signed_atom()),))
        elif sign := self.take("+", "-"):
            node = Signed(sign, self.power())
        elif self.take("!"):
            node = Signed("!", self.chain(2))
        else:
            node = self.atom()
            if sign := self.take("**", "^"):
                node = Chain(node, ((sign, self.power()),))
        self.depth -= 1
        return node

    def signed_atom(self) -> Node:
        sign = self.take("+", "-")
        return Signed(sign, self.signed_atom()) if sign else self.atom()

    def atom(self) -> Node:
        if self.take("("):
            return self.closed(self.chain(), ")")
        if self.take("{"):
            return Call("I", (self.closed(self.chain(), "}"),))
        if self.take("["):
            return self.call("c", "]")
        token = self.tokens[-1]
        if _NAME.fullmatch(token):
            return self.named(self.tokens.pop())
        if _NUMBER.fullmatch(token):
            self.tokens.pop()
            number = int(token) if token.isdigit() and len(token) < 19 else float(token)
            return Constant(number, str(number))
        if len(token) > 1 and token[0] in "`'\"":
            self.tokens.pop()
            return Column(token[1:-1]) if token[0] == "`" else Constant(token[1:-1], token)
        self.refuse()

    def named(self, name: str) -> Node:
        if self.take("("):
            check_function(name)
            return self.call(name, ")")
        if self.take("["):
            if not self.early:
                self.refuse(f"It takes no index. For one level, write I({name} == 'level').")
            self.closed(self.atom(), "]")
        return Constant(self.words[name], name) if name in self.words else Column(name)

    def call(self, function: str, closer: str) -> Node:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.take(closer):
            if self.tokens[-2:-1] == ["="] and _NAME.fullmatch(key := self.tokens[-1]):
                if key in keywords:
                    self.refuse(f"{key}= is given twice.")
                del self.tokens[-2:]
                keywords[key] = _option(key, self.chain())
            else:
                is_contrast = function == "C" and len(arguments) == 1
                arguments.append(_option("contrast" if is_contrast else "", self.chain()))
            if self.tokens[-1] != closer and not self.take(","):
                self.refuse()
        if function == "Q":
            match arguments:
                case [Constant(str(name))] if not keywords:
                    return Column(name)
            self.refuse("Q takes a column's name in quotes: Q('body mass').")
        call = Call(function, tuple(arguments), tuple(keywords.items()))
        check_call(call)
        return call

    def closed(self, node: Node, closer: str) -> Node:
        if not self.take(closer):
            self.refuse(f"A {closer!r} is missing. {_BACKTICKS}")
        return node

    def reads(self, sign: str) -> bool:
        return not (self.early and sign in ("//", "%", "%in%", "%%", "%/%"))

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def refuse(self, advice: str = _BACKTICKS) -> NoReturn:
        token = self.tokens[-1]
        if token == ".":
            advice = "Name each column: a dot does not stand for all of them."
        elif token == "$":
            advice = "Name the column alone, without its table."
        elif token == "=":
            advice = "To compare, write I(a == b)."
        place = f"at {token!r}" if token else "to its end"
        raise InputError(f"Cannot read the formula {self.formula[:200]!r} {place}. {advice}")


def _option(key: str, node: Node) -> Node:
    """Bare words that are no columns: a contrast's name, and R's T and F for a switch."""
    if isinstance(node, Column):
        if key == "contrast":
            check_function(node.name, CONTRASTS)
            return Constant(node.name, node.name)
        if key in ("raw", "center", "scale", "intercept") and node.name in ("T", "F"):
            return Constant(node.name == "T", node.name)
    return node
