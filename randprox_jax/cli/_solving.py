"""The solve that `fit` and `solve` share, and what they report of it."""

import argparse
import sys
import time
from typing import Any, NamedTuple

import jax

from ..driver import Result, Solution, solve
from ..problem import Problem
from ..solvers import Solver
from . import _arguments
from ._exits import Exit
from ._interrupts import interruptible
from ._messages import tell
from ._methods import add_method_options, first_accepted, forms
from ._output import add_output_options

_FAILURES = {
    Result.max_steps: (
        Exit.not_converged,
        "The step limit was reached. Raise `max_steps` or `rtol`. There may also be no solution.",
    ),
    Result.stalled: (
        Exit.not_converged,
        "Rounding allows no more progress. Raise --rtol, or rescale the data.",
    ),
    Result.stopped: (Exit.not_converged, "The time limit was reached. Raise --time-limit."),
    Result.nonfinite: (Exit.not_converged, "The numbers overflowed. Scale the data down."),
    Result.invalid_input: (Exit.bad_input, "A number is out of the method's range."),
    Result.infeasible: (Exit.infeasible, "The constraints cannot all hold."),
    Result.unbounded: (Exit.unbounded, "The objective improves without end."),
}


def add_solving_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of the method, of stopping and of the output."""
    add = add_method_options(parser, "Auto").add_argument
    add(
        "--rtol",
        type=_arguments.nonnegative,
        metavar="X",
        help="relative tolerance (default: 1e-7, or 1e-5 in float32)",
    )
    add("--atol", type=_arguments.nonnegative, metavar="X", help="absolute tolerance (default: 0)")
    add("--max-steps", type=_arguments.count, metavar="N", help="default: at least 100,000")
    add("--time-limit", type=_arguments.nonnegative, metavar="SECONDS", help="default: none")
    add_output_options(parser).add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a bar on standard error (default: on a terminal)",
    )


class Outcome(NamedTuple):
    """A finished solve. `objective` has the sign of the file's, and is None without a point."""

    solution: Solution
    result: Result
    objective: float | None
    seconds: float

    @property
    def has_point(self) -> bool:
        """Whether x is the answer, or on the way to it."""
        return self.objective is not None

    def record(self, options: argparse.Namespace) -> dict[str, Any]:
        """The fields of the JSON."""
        stats = self.solution.stats
        return {
            "result": self.result.name,
            "objective": self.objective,
            "solver": options.solver,
            "method": self.solution.method,
            "seed": options.seed,
            "steps": int(stats.steps),
            "prox_evaluations": int(stats.prox_evaluations),
            "gradient_evaluations": int(stats.gradient_evaluations),
            "primal_residual": float(stats.primal_residual),
            "dual_residual": float(stats.dual_residual),
            "seconds": self.seconds,
        }

    def rows(self) -> dict[str, str]:
        """The rows of the summary."""
        stats = self.solution.stats
        rows = {
            "method": self.solution.method,
            "steps": f"{int(stats.steps):,} in {self.seconds:.1f} s, with compilation",
        }
        if self.has_point:
            rows["residuals"] = (
                f"{stats.primal_residual:.1e} primal, {stats.dual_residual:.1e} dual"
            )
            rows["objective"] = f"{self.objective:.8g}"
        return rows

    def conclude(self, options: argparse.Namespace) -> Exit:
        """The exit code. A failure is also told on standard error."""
        if self.result == Result.converged:
            return Exit.success
        code, cause = _FAILURES[self.result]
        sys.stdout.flush()
        tell(f"{options.file}: {cause}", options)
        return code


def solved(problem: Problem, solver: Solver, options: argparse.Namespace, sign: int = 1) -> Outcome:
    """Solve as the options say. The file's objective is `sign` times the problem's."""
    start = time.perf_counter()
    with interruptible():
        solution = solve(
            first_accepted(forms(problem, solver), options)[1],
            solver,
            key=_arguments.key_of(options.seed),
            rtol=options.rtol,
            atol=options.atol,
            max_steps=options.max_steps,
            time_limit=options.time_limit,
            throw=False,
            progress=sys.stderr.isatty() if options.progress is None else options.progress,
        )
        result = Result(int(solution.result))
        jax.effects_barrier()
    has_point = result in (Result.converged, Result.max_steps, Result.stalled, Result.stopped)
    objective = sign * float(solution.objective) + 0.0 if has_point else None
    return Outcome(solution, result, objective, time.perf_counter() - start)
