"""The loop of a solve, cut between its checks into programs that return to the host.

A round depends only on the position before it, so where the cuts fall changes no bit.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...solvers import State, Stepper
from .._loop import RUNNING, Loop, LoopState, Schedule, Settings
from .._run import compiled_loop, loop_of, prepared, strongly_typed
from .._solution import Solution

# A segment lasts about this many seconds, or one round if that is longer.
_DURATION = 0.25
_MOST_GROWTH = 4


def paced(rounds: int, seconds: float, longest: float = math.inf) -> int:
    """The rounds of the next segment, after one of `rounds` that took `seconds`."""
    growth = min(_DURATION, longest) / max(seconds, 1e-9)
    return max(1, int(rounds * min(growth, _MOST_GROWTH)))


class Position(NamedTuple):
    """All that a solve carries from one round to the next. Checkpoints store these names."""

    schedule: Schedule
    course: LoopState

    @property
    def is_running(self) -> bool:
        return int(self.course.result) == RUNNING

    @property
    def check(self) -> int:
        """The number of the next check. From 1 on, the course holds a checked point."""
        return int(self.schedule.check)


def _without_progress(settings: Settings) -> Settings:
    return dataclasses.replace(settings, progress=False)


class Segments(eqx.Module):
    """The programs of one solve. Its settings may differ from those that led to a position."""

    stepper: Stepper
    settings: Settings = eqx.field(converter=_without_progress)
    key: PRNGKeyArray | None

    def start(self, start: tuple[Any, Any], state: State | None) -> Position:
        """The first position, laid out on the devices as the loop keeps it."""
        leaves = jax.tree.leaves((self.stepper, start, state))
        is_placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        # Zeros would land whole on one device. Passing through the loop gives them its layout.
        rounds = np.int32(0) if is_placed else None
        return _start(self.stepper, self.settings, self.key, start, state, rounds)

    def advance(self, position: Position, rounds: int) -> Position:
        """The position after this many rounds, or at the end if that comes first."""
        return jax.block_until_ready(self._call(_advance, position, np.int32(rounds)))

    def finish(self, position: Position) -> Solution:
        return self._call(_finish, position.course)

    def with_invariants(self, position: Position) -> Position:
        """The position, with all that its state caches computed anew."""
        return self._call(_with_invariants, position)

    def with_new_history(self, position: Position) -> Position:
        """The position, with its empty recorder filled as if every check had been the last."""
        return self._call(_with_new_history, position)

    def _call(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return _with_loop(self.stepper, self.settings, self.key, action, arguments)


@compiled_loop
def _start(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: tuple[Any, Any],
    state: State | None,
    rounds: np.int32 | None,
) -> Position:
    loop, state, work = prepared(stepper, settings, key, start, state)
    position = strongly_typed(Position(*loop.start(state, work)))
    return position if rounds is None else _advance(loop, position, rounds)


@compiled_loop
def _with_loop(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    action: Callable[..., Any],
    arguments: tuple[Any, ...],
) -> Any:
    return action(loop_of(stepper, settings, key), *arguments)


def _advance(loop: Loop, position: Position, rounds: np.int32) -> Position:
    schedule, course = position
    last = schedule.check + rounds

    def goes_on(at: tuple[Schedule, LoopState]) -> Array:
        return (at[1].result == RUNNING) & (at[0].check < last)

    # The steps before the next check follow today's `max_steps`.
    at = loop.schedule(schedule.check, schedule.done), course
    return strongly_typed(Position(*lax.while_loop(goes_on, lambda at: loop.round(*at), at)))


def _finish(loop: Loop, course: LoopState) -> Solution:
    return loop.finish(course)


def _with_invariants(loop: Loop, position: Position) -> Position:
    course = position.course._replace(state=loop.stepper.resume(position.course.state))
    return strongly_typed(position._replace(course=course))


def _with_new_history(loop: Loop, position: Position) -> Position:
    schedule, course = position
    assert course.recorder is not None
    now = vars(course.stats) | {"objective": loop.finish(course).objective}
    record = {name: now[name] for name in course.recorder.columns}
    recorder = lax.fori_loop(
        0, schedule.check, lambda at, own: own.add(at, record), course.recorder
    )
    return Position(schedule, course._replace(recorder=recorder))
