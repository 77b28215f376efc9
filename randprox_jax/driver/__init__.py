"""The one loop that runs every method, and what it returns."""

from ._adjoints import ImplicitAdjoint, UnrolledAdjoint
from ._adjoints._base import Adjoint
from ._path import path
from ._result import Result, SolveError
from ._segmented._identity import term_answers
from ._solution import Solution
from ._solve import solve

__all__ = [
    "Adjoint",
    "ImplicitAdjoint",
    "Result",
    "Solution",
    "SolveError",
    "UnrolledAdjoint",
    "path",
    "solve",
    "term_answers",
]
