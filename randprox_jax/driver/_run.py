"""The compiled program of a solve."""

from functools import partial
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .._core.shapes import describe, same_shapes
from .._core.xla.staging import compiled
from ..solvers import State, Stepper, Work
from ._loop import Loop, Settings
from ._solution import Solution

compiled_loop = partial(compiled, is_brief=lambda stepper: stepper.takes_few_steps)


@compiled_loop
def run_loop(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: tuple[Any, Any],
    state: State | None,
) -> Solution:
    loop, state, work = prepared(stepper, settings, key, start, state)
    return loop.run(state, work)


def prepared(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: tuple[Any, Any],
    state: State | None,
) -> tuple[Loop, State, Work]:
    """The loop, its first state, and the work that went into that."""
    if key is None and stepper.is_random:
        raise ValueError("This solver is random, so it needs a key: pass key=jax.random.key(0).")
    key = jax.random.key(0) if key is None else key
    work = stepper.initial_work if state is None else Work(0, 0)
    return Loop(stepper, settings, key), first_state(stepper, start, state), work


def first_state(stepper: Stepper, start: tuple[Any, Any], state: State | None) -> State:
    return stepper.init(*start) if state is None else stepper.resume(_checked_state(stepper, state))


def _checked_state(stepper: Stepper, state: State) -> State:
    expected = jax.eval_shape(lambda: stepper.init())
    if not same_shapes(state, expected):
        raise ValueError(
            f"state is from another solver or problem: got {describe(state)}, "
            f"expected {describe(expected)}"
        )
    return jax.tree.map(lambda leaf, model: leaf.astype(model.dtype), state, expected)
