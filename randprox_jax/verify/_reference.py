"""The solution from which Psi is measured, and how far it is from being one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core import dtypes, tree
from .._core.types import Flag, Index, Scalar, Step, Vector
from .._optimality import OptimalityCheck, Residual
from ..driver import solve
from ..problem import Problem
from ..solvers import PDDY, State, Stepper
from ._compile import lightly_optimized

_PLAIN_STEPS = 20_000
# A sum of terms is trusted to this many units in the last place of the largest.
_ULPS = 4


class Point(NamedTuple):
    """A point and its multiplier."""

    x: Vector
    u: Vector


class Reference(NamedTuple):
    """An exact solution of a problem that differs from the given one by linear terms.

    Attributes:
        doubt: bounds on those terms, shaped like x and like u. They come from the optimality
            residuals, so they owe nothing to the method that is being checked.
        objective_size: the size of what is summed in f, g and h there.
        residual: the larger of the optimality residuals, each relative to its terms.
    """

    point: Point
    doubt: Point
    objective_size: Scalar
    residual: Scalar

    @classmethod
    def of(cls, problem: Problem, point: Point, gamma: Step, tau: Step) -> "Reference":
        examiner = OptimalityCheck.of(problem)
        trial, at_zero = (
            examiner.trial(at.x, at.u, problem.K.adjoint(at.u), gamma, tau)
            for at in (point, tree.zeros(point))
        )
        x, u, residuals = trial.x, trial.u, (trial.dual, trial.primal)
        values = jnp.stack(
            [
                problem.f(x),
                problem.f(tree.zeros(x)),
                problem.g.finite_part(x),
                problem.h.finite_part(problem.K(x)),
                tree.inner(jax.tree.map(jnp.abs, (x, u)), tuple(r.terms for r in residuals)),
            ]
        )
        size = jnp.sum(jnp.abs(jnp.nan_to_num(values, posinf=0, neginf=0)))
        relative = jnp.maximum(*map(_relative, residuals, (at_zero.dual, at_zero.primal)))
        return cls(Point(x, u), Point(*map(_doubt, residuals)), size, relative)


def _relative(residual: Residual, at_zero: Residual) -> Scalar:
    """The residual beside its terms, or beside the data where those vanish at the solution."""
    error = tree.norm(residual.value)
    size = jnp.fmax(tree.norm(residual.terms), tree.norm(at_zero.terms))
    return error / jnp.where(error == 0, 1, size)


def _doubt(residual: Residual) -> Vector:
    epsilon, each = dtypes.epsilon(residual.value), tree.size(residual.value) ** -0.5
    return jax.tree.map(
        lambda value, terms: jnp.abs(value) + _ULPS * epsilon * terms + each * residual.rounding,
        residual.value,
        residual.terms,
    )


def residual(stepper: Stepper, state: State) -> Scalar:
    """The larger of the two optimality residuals at a state."""
    v = state.v if hasattr(state, "v") else stepper.problem.K.adjoint(state.u)
    trial = OptimalityCheck.of(stepper.problem).trial(
        state.x, state.u, v, *stepper.trial_steps(state)
    )
    return jnp.maximum(tree.norm(trial.primal.value), tree.norm(trial.dual.value))


def reference_point(problem: Problem, stepper: Stepper, solution: Any) -> Point:
    """The given solution; or one near rounding accuracy, if it or its multiplier is missing."""
    if solution is None:
        x, u = None, None
    elif hasattr(solution, "x"):
        x, u = solution.x, getattr(solution, "u", None)
    elif isinstance(solution, tuple) and len(solution) == 2:
        x, u = solution
    else:
        raise TypeError(f"solution must have .x and .u, or be (x, u), got {solution!r:.60}")
    try:
        given = Point(*problem.start(x, u))
    except ValueError as error:
        raise ValueError(f"solution does not fit the problem: as a start, {error}") from None
    if x is not None and u is not None:
        return given
    point, has_settled = _iterate(problem, stepper.gamma, given.x)
    if has_settled:
        return point
    # Most problems never get here, and so do not wait for `solve` to compile.
    start = point if tree.every(jnp.isfinite, point) else (None, None)
    rtol = 64 * dtypes.epsilon(point)
    found = solve(problem, x0=start[0], u0=start[1], rtol=rtol, throw=False)
    return Point(found.x, found.u)


@lightly_optimized
def _iterate(problem: Problem, fallback: Step, x0: Vector) -> tuple[Point, Flag]:
    """Deterministic steps until they move by no more than rounding, and whether they got there."""
    stepper = PDDY().bind(problem)
    is_known = problem.f.smoothness < jnp.inf
    if is_known is not True:
        gamma = jnp.where(is_known, stepper.gamma, tree.smallest(fallback))
        stepper = PDDY(gamma=gamma, check_steps=False).bind(problem)
    draw, epsilon = stepper.draw(jax.random.key(0)), dtypes.epsilon(stepper.gamma)

    def square(x: Vector, u: Vector) -> Scalar:
        return tree.squared_norm(x) / stepper.gamma + tree.squared_norm(u) / stepper.tau

    def step(carry: tuple[Index, Any, Flag]) -> tuple[Index, Any, Flag]:
        count, old, _ = carry
        new = stepper.apply(old, draw)
        move = square(*tree.subtract((new.x, new.u), (old.x, old.u)))
        return count + 1, new, move <= (_ULPS * epsilon) ** 2 * square(new.x, new.u)

    start = (jnp.int32(0), stepper.init(x0), jnp.array(False))
    _, state, has_settled = lax.while_loop(lambda c: (c[0] < _PLAIN_STEPS) & ~c[2], step, start)
    return Point(state.x, state.u), has_settled
