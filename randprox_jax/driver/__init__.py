"""The one loop that runs every method, and what it returns."""

from ._adjoints import ImplicitAdjoint, UnrolledAdjoint
from ._auto import Auto, Balanced, Equilibrated, Restarted
from ._result import Result, SolveError
from ._solution import Solution
from ._solve import solve

__all__ = [
    "Auto",
    "Balanced",
    "Equilibrated",
    "ImplicitAdjoint",
    "Restarted",
    "Result",
    "Solution",
    "SolveError",
    "UnrolledAdjoint",
    "solve",
]
