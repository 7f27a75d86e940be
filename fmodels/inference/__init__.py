"""The questions that can be asked of any fit: means, contrasts, tests, checks and comparison."""

from fmodels.inference.comparison import Loo, compare
from fmodels.inference.study import Neighbours, Study
from fmodels.inference.term_test import TermTest

__all__ = ["Loo", "Neighbours", "Study", "TermTest", "compare"]
