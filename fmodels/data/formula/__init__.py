"""One-sided model formulas: text, to a tree, to terms, to a design. No text is run as Python."""

from fmodels.data.formula.checks import check_rank
from fmodels.data.formula.design import Design, RandomTerm, build_design, check_replicated
from fmodels.data.formula.syntax import EarlyFormula
from fmodels.data.formula.terms import Formula, parse

__all__ = [
    "Design",
    "EarlyFormula",
    "Formula",
    "RandomTerm",
    "build_design",
    "check_rank",
    "check_replicated",
    "parse",
]
