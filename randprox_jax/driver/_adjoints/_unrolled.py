"""Derivatives through the steps that a solve took."""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ..._core.types import Index
from ..._core.xla.staging import jit
from ..._optimality import OptimalityCheck, finite_objective
from ...solvers import State
from .._result import Result
from .._solution import Solution
from ._base import Adjoint, Run
from ._undefined import replayed, undefined

# The loop needs a bound that is known when it is compiled.
_MOST_STEPS = 100**3
# The most states that one level of checkpoints keeps, while three levels are enough.
_WIDTH = 100


class UnrolledAdjoint(Adjoint):
    """Differentiates the steps that the solve took, with their number and their draws held fixed.

    `x`, `u`, `objective` and `state` are differentiable in the problem, the start and the solver's
    steps. Steps that the solver chooses count as constants. Reverse mode keeps about 2 sqrt(n)
    states for `max_steps` = n up to 10,000, and 3 n^(1/3) beyond.

    Examples:
        >>> def after_a_step(gamma):
        ...     problem, solver = rp.Problem(fn.SquaredNorm(center=[3.0])), rp.PDDY(gamma=gamma)
        ...     options = {"rtol": 0, "max_steps": 1, "throw": False}
        ...     solution = rp.solve(problem, solver, adjoint=rp.UnrolledAdjoint(), **options)
        ...     return solution.state.x[0]
        >>> print(f"{jax.jacfwd(after_a_step)(0.1):.2f}")
        3.00
    """

    may_stall: ClassVar[bool] = False

    def attach(self, solution: Solution, run: Run) -> Solution:
        return _attach(solution, run)


@jit
def _attach(solution: Solution, run: Run) -> Solution:
    steps, bound = solution.stats.steps, _MOST_STEPS if run.most_steps is None else run.most_steps
    # Stopping at `max_steps` leaves a perfectly good function to differentiate.
    is_ok = solution.success | (solution.result == Result.max_steps)
    if run.throw and run.most_steps is None:
        message = f"UnrolledAdjoint needs a Python integer as `max_steps` beyond {bound:,} steps."
        steps = eqx.error_if(steps, steps > bound, message)
    replay = eqx.filter_closure_convert(partial(_replay, run, steps, max(bound, 1)))
    outputs = solution.x, solution.u, solution.objective, solution.state
    x, u, objective, state = replayed(replay, outputs, is_ok & (steps <= bound), run.throw)
    rest = undefined(solution, replay)
    return dataclasses.replace(rest, x=x, u=u, objective=objective, state=state)


def _replay(run: Run, steps: Index, bound: int) -> tuple[Any, ...]:
    """x, u, the objective and the state, by plain steps and the trial step that ends a solve."""
    assert run.stepper is not None
    stepper, problem = run.stepper, run.stepper.problem
    key = jax.random.key(0) if run.key is None else run.key

    def step(at: tuple[Index, State]) -> tuple[Index, State]:
        return at[0] + 1, stepper.step(at[1], jax.random.fold_in(key, at[0]))

    levels = min(3, max(1, math.ceil(math.log(bound, _WIDTH))))
    _, state = eqxi.while_loop(
        lambda at: at[0] < steps,
        step,
        (jnp.zeros_like(steps), run.start()),
        max_steps=bound,
        kind="bounded",
        base=max(2, math.ceil(bound ** (1 / levels))),
    )
    v = state.v if hasattr(state, "v") else problem.K.adjoint(state.u)
    x, u, *_ = OptimalityCheck.of(problem).trial(state.x, state.u, v, *stepper.trial_steps(state))
    return x, u, finite_objective(problem, x), state
