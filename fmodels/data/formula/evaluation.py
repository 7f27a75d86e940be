"""Compute a tree's value on a table."""

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fmodels.data import limits
from fmodels.data.errors import InputError, listing
from fmodels.data.formula.functions import PLAIN, Factor, Value, is_numeric, learner, numbers
from fmodels.data.formula.tree import Call, Chain, Column, Constant, Node, Signed, spell
from fmodels.data.tables import column

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    **dict.fromkeys(("**", "^"), np.power),
    **dict.fromkeys(("%", "%%"), np.mod),
    **dict.fromkeys(("//", "%/%"), np.floor_divide),
    "&": np.logical_and,
    "|": np.logical_or,
}
_COMPARISONS: dict[str, Callable[..., Value]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass
class Evaluator:
    """Evaluates trees, and remembers what it learned from the first table, such as means and knots.

    Attributes:
        fitted: The columns of that table.
        early: Whether the formula is an `EarlyFormula`.
    """

    fitted: set[str]
    early: bool
    _transforms: dict[Call, Callable[..., np.ndarray]] = field(default_factory=dict)

    def __call__(self, node: Node, table: pd.DataFrame) -> pd.Series | np.ndarray | Factor:
        """A value for each row."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(node, table)
            if isinstance(value, np.ndarray) and value.ndim == 1:
                value = pd.Series(value)
            if not isinstance(value, pd.Series | np.ndarray | Factor):
                raise ValueError("it uses no column")
            if np.shape(value.values if isinstance(value, Factor) else value)[:1] != (len(table),):
                raise ValueError("it must give one value for each row")
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"Cannot evaluate {spell(node, True)}: {error}.") from None
        return value

    def _value(self, node: Node, table: pd.DataFrame) -> Value:
        match node:
            case Constant(value):
                return value
            case Column("pi") if "pi" not in self.fitted:
                return np.pi
            case Column(name):
                return self._column(table, name)
            case Signed("!", operand):
                return numbers(self._value(operand, table)) == 0
            case Signed(sign, operand):
                return self._operate(0, sign, self._value(operand, table))
            case Chain(first, rest):
                result = self._value(first, table)
                for sign, operand in rest:
                    result = self._operate(result, sign, self._value(operand, table))
                return result
        assert isinstance(node, Call)
        arguments = [self._value(argument, table) for argument in node.arguments]
        keywords = {key: self._value(value, table) for key, value in node.keywords}
        if node.function in PLAIN:
            return PLAIN[node.function](*arguments, **keywords)
        transform = self._transforms.setdefault(node, learner(node.function))
        options = inspect.signature(transform).bind(*arguments, **keywords).arguments
        x = numbers(options.pop("x"))
        if np.ndim(x) != 1 and node.function not in ("center", "scale", "standardize"):
            raise ValueError("it needs one column")
        for key, option in options.items():
            if isinstance(option, pd.Series | np.ndarray):
                raise ValueError(f"{key}= takes no column")
            if key in ("df", "degree", "knots") and option is not None:
                size = len(option) if isinstance(option, list) else option
                limits.check_size(spell(node), size, limits.SPLINE)
                limits.check_size(spell(node), size * len(table), limits.DESIGN)
        return transform(x, **options)

    def _column(self, table: pd.DataFrame, name: str) -> pd.Series:
        values = column(table, name).reset_index(drop=True)
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.remove_unused_categories().cat.as_ordered()
        if not isinstance(values.dtype, np.dtype):
            values = pd.Series(values.tolist(), dtype=object)
        return values.infer_objects()

    def _operate(self, left: Value, sign: str, right: Value) -> Value:
        if sign == "%in%":
            return pd.Series(left).isin(right if isinstance(right, list) else [right])
        if isinstance(left, list | tuple) or isinstance(right, list | tuple):
            raise ValueError(f"{sign} cannot take a list or a factor")
        if sign in _COMPARISONS:
            for one, other in ((left, right), (right, left)):
                if isinstance(other, str) and isinstance(one, pd.Series) and is_numeric(one):
                    raise ValueError(f"it compares numbers with the text {other!r}")
            return _COMPARISONS[sign](left, right)
        if sign not in _ARITHMETIC:
            raise ValueError(f"{sign} joins terms, and has no meaning inside a function")
        if sign == "+" and _kind(left) == _kind(right) == "string":
            return operator.add(left, right)
        if sign == "+" and self.early and _kind(left) == _kind(right) == "boolean":
            sign = "|"
        result = _ARITHMETIC[sign](numbers(left), numbers(right))  # floats cannot wrap or hang
        if np.ndim(result) == 0 and not np.isfinite(result):
            raise ValueError(f"{listing([left])} {sign} {listing([right])} is no finite number")
        whole = {_kind(left), _kind(right)} <= {"integer", "boolean"} and sign not in (
            "/",
            "&",
            "|",
        )
        if whole and np.all(np.abs(result) < 2**53) and np.all(result % 1 == 0):
            result = result.astype(np.int64)
        if np.ndim(result) == 0:
            return result.item()
        return pd.Series(result) if result.ndim == 1 else result


def _kind(value: Value) -> str:
    return pd.api.types.infer_dtype(value if isinstance(value, pd.Series | np.ndarray) else [value])
