"""What the host does between segments: the progress bar, the callback and the time limit."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ...checkpoint import Team
from ...solvers import State
from .._progress import Display
from .._result import Result
from .._solution import Solution
from ._on_host import AnySegments
from ._segments import Position, paced


@dataclasses.dataclass(frozen=True)
class Watch:
    """The user's callback, and the time on `time.monotonic` at which to stop."""

    callback: Callable[[Solution], Any] | None = None
    deadline: float = math.inf

    @property
    def may_stop(self) -> bool:
        return self.callback is not None or self.deadline < math.inf

    def rounds(self, rounds: int, seconds: float, team: Team, longest: float = math.inf) -> int:
        """The rounds of the next segment. A callback sees every check."""
        left = min(team.gather(self.deadline - time.monotonic()))
        return 1 if self.callback else paced(rounds, seconds, min(longest, left))

    def seen(
        self, segments: AnySegments, position: Position, display: Display, team: Team
    ) -> Position:
        """The position, which has ended if the callback or the time says so."""
        display.show(position.check - 1, position.course.stats.steps, position.course.excess)
        if not (self.may_stop and position.is_running and position.check >= 1):
            return position
        result = jnp.full_like(position.course.result, Result.stopped)
        stopped = position._replace(course=position.course._replace(result=result))
        is_asked = self.callback is not None and bool(self.callback(segments.finish(stopped)))
        return (
            stopped if any(team.gather(is_asked or time.monotonic() >= self.deadline)) else position
        )


def run_watched(
    watch: Watch, segments: AnySegments, progress: bool, start: tuple[Any, Any], state: State | None
) -> Solution:
    """What `run_loop` returns, bit for bit, unless it is stopped. No program holds a callback."""
    team = Team.holding((segments, start, state))
    position, rounds = segments.start(start, state), 1
    with Display(is_shown=progress and team.is_leader) as display:
        while position.is_running:
            began = time.monotonic()
            position = watch.seen(segments, segments.advance(position, rounds), display, team)
            rounds = watch.rounds(rounds, max(team.gather(time.monotonic() - began)), team)
    return segments.finish(position)
