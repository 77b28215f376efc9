"""A progress bar that the host draws. With no callback in it, the program can be cached on disk."""

import time
from typing import Any

from jaxtyping import PRNGKeyArray

from ...checkpoint import Team
from ...solvers import State, Stepper
from .._loop import Settings
from .._progress import Display
from .._solution import Solution
from ._segments import Position, Segments, paced


def run_with_progress(
    stepper: Stepper,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: tuple[Any, Any],
    state: State | None,
) -> Solution:
    """What `run_loop` returns, bit for bit."""
    segments, team = Segments(stepper, settings, key), Team.holding((stepper, start, state))
    position, rounds = segments.start(start, state), 1
    with Display(is_shown=team.is_leader) as display:
        while position.is_running:
            began = time.monotonic()
            show(display, position := segments.advance(position, rounds))
            rounds = paced(rounds, max(team.gather(time.monotonic() - began)))
    return segments.finish(position)


def show(display: Display, position: Position) -> None:
    display.show(position.check - 1, position.course.stats.steps, position.course.excess)
