"""All that a formula may call, and what to write in place of what it may not."""

import inspect
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError, listing
from fmodels.data.formula.tree import Call, Scalar

Numbers = np.ndarray | float


class Contrast(NamedTuple):
    """Treatment coding against the level `left_out`, or sum-to-zero coding that omits it."""

    sums: bool = False
    left_out: Scalar = None


class Factor(NamedTuple):
    """Values that are to be read as levels."""

    values: pd.Series
    contrast: Contrast = Contrast()
    levels: list[Scalar] | None = None


Value: TypeAlias = Scalar | list[Scalar] | pd.Series | np.ndarray | Contrast | Factor
Function: TypeAlias = Callable[..., Value]


def numbers(value: Value) -> Numbers:
    """Floats, from numbers or truth values."""
    if isinstance(value, pd.Series):
        if not is_numeric(value):
            raise ValueError(f"{listing(value.unique(), 3)} are no numbers")
        return value.to_numpy(dtype=float)
    if not isinstance(value, int | float | np.ndarray | np.number | np.bool_):
        raise ValueError("it needs numbers, and got text, a list or a factor")
    return np.asarray(value, dtype=float)[()]


def is_numeric(values: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return pd.api.types.infer_dtype(values) in kinds


def _factor(data: Value, contrast: Value = None, levels: Value = None) -> Factor:
    if isinstance(data, np.ndarray) and data.ndim == 1:
        data = pd.Series(data)
    factor = Factor(data) if isinstance(data, pd.Series) else data
    if not isinstance(factor, Factor):
        raise ValueError("it needs one column")
    if isinstance(contrast, str) and contrast in CONTRASTS:
        contrast = CONTRASTS[contrast]()
    if not isinstance(contrast, Contrast | None):
        raise ValueError("the contrast must be Treatment or Sum")
    if not isinstance(levels, list | None):
        raise ValueError("levels= takes a list, such as ['low', 'high']")
    return Factor(factor.values, contrast or factor.contrast, levels or factor.levels)


def _choose(test: Value, yes: Value, no: Value) -> pd.Series:
    if any(isinstance(side, list | tuple) for side in (yes, no)):
        raise ValueError("it chooses between columns or single values")
    sides = (np.asarray(side, dtype=object) for side in (yes, no))
    return pd.Series(np.where(numbers(test) != 0, *sides)).infer_objects()


def _log(x: Value, base: Value = np.e) -> Numbers:
    return np.log(numbers(x)) / np.log(numbers(base))


def _of_one(function: np.ufunc) -> Function:
    return lambda x: function(numbers(x))


def _of_two(function: np.ufunc) -> Function:
    return lambda x, y: function(numbers(x), numbers(y))


CONTRASTS: dict[str, Function] = {
    "Treatment": lambda reference=None: Contrast(False, reference),
    "Sum": lambda omit=None: Contrast(True, omit),
    "contr.treatment": lambda: Contrast(False),
    "contr.sum": lambda: Contrast(True),
}
_UNARY = "abs sqrt exp expm1 log2 log10 log1p sin cos tan tanh floor ceil sign square"
_MATH: dict[str, Function] = {name: _of_one(getattr(np, name)) for name in _UNARY.split()}
_MATH |= {name: _of_two(getattr(np, name)) for name in ("minimum", "maximum", "power")}
_MATH |= {"log": _log, "where": _choose}
PLAIN: dict[str, Function] = {
    "I": lambda x: x,
    "C": _factor,
    "T": lambda data, ref=None, levels=None: _factor(data, Contrast(False, ref), levels),
    "S": lambda data, omit=None, levels=None: _factor(data, Contrast(True, omit), levels),
    "factor": lambda x, levels=None: _factor(x, None, levels),
    "as.factor": lambda x: _factor(x),
    "as.numeric": numbers,
    "relevel": lambda x, ref: _factor(x, Contrast(False, ref)),
    "c": lambda *items: list(items),
    "ifelse": _choose,
    "ceiling": _MATH["ceil"],
    "pmin": _MATH["minimum"],
    "pmax": _MATH["maximum"],
}
PLAIN |= CONTRASTS | _MATH | {f"np.{name}": function for name, function in _MATH.items()}
# These learn from the fitted rows, and treat new rows alike.
LEARNED = ("center", "scale", "standardize", "poly", "bs", "cr", "cc")

_INSTEAD = {
    "ns s te ti rcs pspline lo": "For a smooth effect, write cr(x, df=4) or bs(x, df=4).",
    "offset": "For counts, give GMRFAnova exposure=. Otherwise subtract it from the curves.",
    "interaction": "Write a:b.",
    "ordered as.ordered as.character str pd.Categorical": "For a factor, write C(x).",
    "Error strata cluster re": "For a random effect, write (1 | id).",
    "Helmert Poly Diff contr.helmert contr.poly contr.SAS": "Write T(x, 'baseline') or S(x).",
    "cut pd.cut pd.qcut": "Write C(x > 3), or make the column with pandas.cut.",
    "mean np.mean sd np.std": "Write center(x) or scale(x).",
    "ln": "Write log(x).",
}


def check_function(name: str, allowed: Collection[str] = (*PLAIN, *LEARNED, "Q")) -> None:
    if name not in allowed:
        known = listing((n for n in allowed if not n.startswith("np.")), 60)
        usual = f"Compute the column beforehand, or use one of {known}."
        advice = next((text for names, text in _INSTEAD.items() if name in names.split()), usual)
        raise InputError(f"A formula cannot call {name!r}. {advice}")


def learner(name: str) -> Callable:
    """A fresh instance of one of `LEARNED`."""
    from formulae.transforms import TRANSFORMS  # slow to import, and seldom needed

    return TRANSFORMS[name]()


def check_call(call: Call) -> None:
    """Refuse arguments that the function does not have."""
    name = call.function
    signature = inspect.signature(learner(name) if name in LEARNED else PLAIN[name])
    try:
        signature.bind(*call.arguments, **dict(call.keywords))
    except TypeError as error:
        advice = " To centre only, write center(x)." if name == "scale" else ""
        usage = f"{name}({', '.join(signature.parameters)})"
        raise InputError(f"Cannot call {name} so: {error}. It is {usage}.{advice}") from None
