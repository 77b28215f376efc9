"""The solver that `cvxpy.Problem.solve` calls."""

import time
from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.reductions.solution import Solution as Answer, failure_solution

from .. import functions as fn, solvers
from .._core.shapes import same_shapes
from ..driver import Result, Solution, solve
from ..operators import Entries
from ..problem import Problem
from ._cones import ConeFormat, Cones

_STATUS = {
    "converged": keys.OPTIMAL,
    "infeasible": keys.INFEASIBLE,
    "unbounded": keys.UNBOUNDED,
    "max_steps": keys.USER_LIMIT,
    "stopped": keys.USER_LIMIT,
}
# A solve that has stalled is still reported as "optimal_inaccurate" if it meets this tolerance.
_ROUGH = 1e-4


class _Outcome(NamedTuple):
    status: str
    solution: Solution
    duals: np.ndarray | None
    seconds: float


class Solver(ConeFormat):
    """For `problem.solve(solver=Solver())`. It computes in float64, whatever JAX's mode is.

    It takes linear and quadratic objectives, bounds, and the zero, nonnegative, second-order,
    semidefinite, exponential and power cones.

    Args:
        solver: the method; by default `Auto`.
        options: those of `rp.solve`, such as `rtol`. Keywords of `problem.solve` overrule them.
    """

    BOUNDED_VARIABLES = True

    def __init__(self, solver: solvers.Solver | None = None, **options: Any):
        super().__init__()
        self._options = {"solver": solver, **options}

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Outcome:
        options = {"progress": verbose, **self._options, **solver_opts, "throw": False}
        options.pop("use_quad_obj", None)
        cache, began = {} if solver_cache is None else solver_cache, time.perf_counter()
        with jax.enable_x64(True):
            cones = Cones(data[self.DIMS])
            problem = _problem(cones, data)
            x, u = cache.pop(self.name(), (None, None))
            if warm_start and same_shapes((x, u), (problem.like, problem.dual_like)):
                options = {"x0": x, "u0": u} | options
            solution = solve(problem, **options)
            status = _status(problem, solution)
            u = solution.u if status in keys.SOLUTION_PRESENT else None
            if status == keys.OPTIMAL:
                cache[self.name()] = solution.x, solution.u
            if status == keys.INFEASIBLE:
                u = _certificate(problem)
            duals = None if u is None else np.array(cones.duals(u, np.float64))
            if verbose:
                print(solution)
        return _Outcome(status, solution, duals, time.perf_counter() - began)

    def invert(self, solution: _Outcome, inverse_data: Any) -> Answer:
        status, own, duals, seconds = solution
        stats = {
            keys.SOLVE_TIME: seconds,
            keys.NUM_ITERS: int(own.stats.steps),
            keys.EXTRA_STATS: own,
        }
        by_constraint = {} if duals is None else self.by_constraint(duals, inverse_data)
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats, by_constraint)
        value = float(own.objective) + inverse_data[keys.OFFSET]
        return Answer(
            status, value, {inverse_data[self.VAR_ID]: np.array(own.x)}, by_constraint, stats
        )


def _problem(cones: Cones, data: dict[str, Any]) -> Problem:
    bounds = {"lower": data[keys.LOWER_BOUNDS], "upper": data[keys.UPPER_BOUNDS]}
    bounds = {side: own for side, own in bounds.items() if own is not None}
    P = _entries(data[keys.P]) if keys.P in data else None
    # CVXPY hands over b - Ax.
    A, g = _entries(-data[keys.A]), fn.Box(**bounds) if bounds else None
    return cones.problem(P, data[keys.C], A, data[keys.B], g)


def _entries(matrix: Any) -> Entries:
    matrix = matrix.tocoo()
    matrix.sum_duplicates()
    return Entries(matrix.data.astype(np.float64), matrix.row, matrix.col)


def _status(problem: Problem, solution: Solution) -> str:
    name = Result(int(solution.result)).name
    if name == "stalled":
        point = {"x0": solution.x, "u0": solution.u}
        if solve(problem, **point, rtol=_ROUGH, max_steps=0, throw=False).success:
            return keys.OPTIMAL_INACCURATE
    return _STATUS.get(name, keys.SOLVER_ERROR)


def _certificate(problem: Problem) -> Any:
    """The multiplier at the least distance from the cones, which proves them out of reach."""
    h = problem.h
    if isinstance(h, fn.SeparableSum):
        distances: Any = tuple(map(fn.MoreauEnvelope, h.functions))
    else:
        distances = fn.MoreauEnvelope(h)
    nearest = solve(Problem(None, problem.g, distances, problem.K, problem.like), throw=False)
    return nearest.u if nearest.success else None
