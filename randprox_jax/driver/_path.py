"""A sequence of problems, each solved from the solution of the one before."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._core import tree
from .._core.checks import as_optional_key, shown
from .._core.shapes import describe, leading_length
from .._core.types import Index
from .._core.xla.staging import entry_point, is_transformed, jit
from ..auto import Auto
from ..functions import Terms
from ..problem import Problem, merged, with_band
from ..solvers import Solver, State
from ._adjoints import UnrolledAdjoint
from ._adjoints._base import frozen, without_tangents
from ._result import Result, SolveError
from ._solution import Pair, Solution
from ._solve import solve


@entry_point
def path(
    make: Callable[[Any], Problem], values: PyTree, solver: Solver | None = None, **options: Any
) -> Solution:
    """Solve `make(value)` for each value in turn, starting from the solution for the last.

    Every array of the result has a leading axis over the values. It is compiled once, and is
    differentiable in the values and in whatever `make` closes over.

    Args:
        make: builds a problem from one value, which is traced.
        values: an array, or a tuple or dict of arrays, with one value in each row.
        solver: as in `solve`.
        **options: those of `solve`, but for `checkpoint`. They hold for each value, except that
            `x0`, `u0` and `state` start the first, and `progress` counts the values.

    Raises:
        SolveError: if any solve fails and `throw` is true. It holds the whole path.

    Examples:
        >>> A, b = jnp.eye(3), jnp.array([3.0, 2.0, 0.5])
        >>> solutions = rp.path(lambda weight: rp.models.lasso(A, b, weight), [2.5, 1.0])
        >>> print(solutions.x.round(3))
        [[0.5 0.  0. ]
         [2.  1.  0. ]]
    """
    if not callable(make):
        raise TypeError(f"make must be a function from a value to a problem, got {shown(make)}")
    if options.get("checkpoint") is not None:
        raise ValueError("A path takes no checkpoint. Call `solve` for each value to save them.")
    solver = Auto() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a method such as `rp.RandProx()`, got {shown(solver)}")
    values = _as_rows(values)
    start = options.get("x0") if options.get("state") is None else options["state"].x

    def made(value: Any) -> Problem:
        if not isinstance(problem := make(value), Problem):
            raise TypeError(f"make must return an `rp.Problem`, got {shown(problem)}")
        problem = problem.shaped_by(start)
        return with_band(problem, solver.is_on_cpu(problem))

    problems = Terms.of(Partial(made), values, leading_length(values) or 0)
    options["key"], progress = as_optional_key(options.get("key")), options.pop("progress", False)
    if is_transformed():
        return _scan(problems, solver, options, bool(progress))
    throw, options["throw"] = options.get("throw", True), False
    is_watched = any(options.get(name) is not None for name in ("callback", "time_limit"))
    on_host = is_watched or solver.on_host(problems.at(0).with_layout(None)) is not None
    solutions = (_loop if on_host else _scan)(problems, solver, options, bool(progress))
    has_ended_well = np.isin(solutions.result, (Result.converged, Result.stopped))
    if throw and not has_ended_well.all():
        code = Result(int(solutions.result[first := int(np.argmin(has_ended_well))]))
        raise SolveError(
            f"The solve for values[{first}] ended with {code.name}. {code.message} "
            f"Pass throw=False to get the result instead of an error.\n{solutions}",
            solutions,
        )
    return solutions


def _as_rows(values: PyTree) -> PyTree:
    def is_array(node: Any) -> bool:
        is_numbers = isinstance(node, tuple) and all(map(np.isscalar, node))
        return is_numbers or isinstance(node, list | range)

    rows = jax.tree.map(jnp.asarray, values, is_leaf=is_array)
    if not leading_length(rows):
        raise ValueError(
            f"values must have one leading axis of at least one value, got shape {describe(rows)}"
        )
    return rows


def _solved(
    problems: Terms, solver: Solver, options: dict[str, Any], number: int | Index
) -> tuple[Solution, State]:
    """The solution without the method's state, which may hold a factor; and that state."""
    key = None if options["key"] is None else jax.random.fold_in(options["key"], number)
    solution = solve(problems.at(number), solver, **{**options, "key": key})
    return dataclasses.replace(solution, state=Pair(solution.x, solution.u)), solution.state


def _is_sound(solution: Solution) -> jax.Array:
    """Whether the next solve can start there. Without a solution the iterates have run off."""
    codes = Result.converged, Result.max_steps, Result.stalled, Result.stopped
    return jnp.isin(solution.result, jnp.array(codes))


@jit
def _scan(problems: Terms, solver: Solver, options: dict[str, Any], progress: bool) -> Solution:
    options = dict(options)
    x0, u0, state = (options.pop(name, None) for name in ("x0", "u0", "state"))
    is_unrolled = isinstance(options.get("adjoint"), UnrolledAdjoint)
    if state is not None and (x0 is not None or u0 is not None):
        raise ValueError("Pass either `state`, or `x0` and `u0`, not both")
    if isinstance(state, Pair):
        x0, u0, state = state.x, state.u, None

    def first_state() -> State:
        problem, u = problems.at(0), u0
        own, groups = solver.prepare(problem, options["key"] is not None)
        if groups is not None:
            problem, u = merged(problem, u0, groups)
        return own.bind(problem).init(x0, u)

    def step(before: State, number: Index) -> tuple[State, Solution]:
        solution, after = _solved(problems, solver, {**options, "state": before}, number)
        if progress:
            failures = eqxi.unvmap_any(~solution.success)
            jax.debug.callback(_BAR.show, number, problems.count, failures)
        after = after if is_unrolled else frozen(after)
        return tree.where(_is_sound(solution), after, before), solution

    if state is None:
        state = first_state() if is_unrolled else without_tangents(first_state)
    return lax.scan(step, state, jnp.arange(problems.count))[1]


def _loop(problems: Terms, solver: Solver, options: dict[str, Any], progress: bool) -> Solution:
    """For what needs the host: a sparse factor, a callback or a time limit."""
    solutions = []
    for number in range(problems.count):
        solution, state = _solved(problems, solver, options, number)
        if _is_sound(solution):
            options = {**options, "x0": None, "u0": None, "state": state}
        if progress:
            _BAR.show(number, problems.count, not solution.success)
        solutions.append(solution)
    return jax.tree.map(lambda *own: jnp.asarray(np.stack(own)), *solutions)


class _Bar:
    """Counts the values that are done."""

    def show(self, number: Any, count: Any, has_failed: Any) -> None:
        from tqdm.auto import tqdm

        if number == 0:
            self.bar, self.failures = tqdm(total=int(count), desc="path", unit="value"), 0
        if has_failed:
            self.failures += 1
            self.bar.set_postfix_str(f"{self.failures} not converged", refresh=False)
        self.bar.update()
        if number + 1 == count:
            self.bar.close()


# One object for all paths, so that asking for progress again does not compile again.
_BAR = _Bar()
