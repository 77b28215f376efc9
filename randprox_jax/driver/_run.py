"""The compiled programs of a solve."""

import dataclasses
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._core import tree
from .._core.devices import is_spread
from .._core.shapes import describe, same_shapes
from .._core.types import Index
from .._core.xla.staging import compiled
from ..solvers import State, Stepper, Work
from ._loop import Loop, Settings, default_limit
from ._solution import Solution

Tree = TypeVar("Tree")

# With so many parts, none of them long, a step is mostly dispatch and the program is huge.
_MANY_PARTS, _SHORT = 6, 1 << 12


def _is_brief(stepper: Stepper) -> bool:
    spaces = stepper.problem.like, stepper.problem.dual_like
    is_scattered = len(jax.tree.leaves(spaces[1])) >= _MANY_PARTS and tree.size(spaces) <= _SHORT
    return stepper.takes_few_steps or is_scattered


compiled_loop = partial(compiled, is_brief=_is_brief)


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


def run_from(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: tuple[Any, Any],
    state: State | None,
) -> Solution:
    """`run_loop` outside transformations, where every kind of start shares the loop's program."""
    # Zeros would land whole on one device. Only the loop gives them its layout.
    if is_spread((stepper, start, state)):
        return run_loop(stepper, settings, key, start, state)
    state, work, limit = _first(stepper, start, state)
    if settings.max_steps is not None:
        limit = settings.max_steps
        settings = dataclasses.replace(settings, max_steps=None)
    return _rest(stepper, settings, key, state, work, limit)


@compiled_loop
def _first(
    stepper: Stepper, start: tuple[Any, Any], state: State | None
) -> tuple[State, Work, Index]:
    work = _first_work(stepper, state).at_start()
    return strongly_typed((first_state(stepper, start, state), work, default_limit(stepper)))


@compiled_loop
def _rest(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    state: State,
    work: Work,
    limit: Index,
) -> Solution:
    return loop_of(stepper, dataclasses.replace(settings, max_steps=limit), key).run(state, work)


def prepared(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: tuple[Any, Any],
    state: State | None,
) -> tuple[Loop, State, Work]:
    """The loop, its first state, and the work that went into that."""
    loop = loop_of(stepper, settings, key)
    return loop, first_state(stepper, start, state), _first_work(stepper, state)


def loop_of(stepper: Stepper, settings: Settings, key: PRNGKeyArray | None) -> Loop:
    if key is None and stepper.is_random:
        raise ValueError("This solver is random, so it needs a key: pass key=jax.random.key(0).")
    return Loop(stepper, settings, jax.random.key(0) if key is None else key)


def _first_work(stepper: Stepper, state: State | None) -> Work:
    return stepper.initial_work if state is None else Work(0, 0)


def strongly_typed(value: Tree) -> Tree:
    """As it would come back from a file, so that one compiled program serves both."""

    def strong(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf

    return jax.tree.map(strong, value)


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
