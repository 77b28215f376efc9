"""The one loop that runs every method, and what it returns."""

from ._result import Result, SolveError
from ._solution import Solution
from ._solve import solve

__all__ = ["Result", "Solution", "SolveError", "solve"]
