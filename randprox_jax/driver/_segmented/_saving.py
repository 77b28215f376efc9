"""Running segments, and saving between them on time or on a signal."""

import time
from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from ..._core.warning import warn
from ...checkpoint import Checkpoint, CheckpointError, Folder, HeldSignals, Team
from ...problem import Problem
from ...solvers import Solver, State
from .._progress import Display
from .._result import Result
from .._solution import Solution
from ._contents import contents, restored
from ._identity import identity, require_owner, version
from ._on_host import AnySegments
from ._segments import Position
from ._watching import Watch


def run_with_checkpoints(
    checkpoint: Checkpoint,
    watch: Watch,
    given: Problem,
    solver: Solver,
    key: PRNGKeyArray | None,
    bind: Callable[[], AnySegments],
    progress: bool,
    start: tuple[Any, Any],
    state: State | None,
) -> Solution:
    """What `run_loop` returns for the segments that `bind` makes, bit for bit.

    The saves belong to `given`: the problem as the user stated it, before any terms were merged.
    """
    team = Team.holding((given, solver, start, state))
    with Folder(checkpoint, team) as folder:
        save, owner = folder.newest(), identity(given, solver, key, team)
        if save is not None:
            require_owner(save, owner, given.dtype)
        segments = bind()
        position = segments.start(start, state)
        if save is not None:
            position = restored(save, segments, position)
        saver = _Saver(
            folder, owner, checkpoint.every, None if save is None else save.notes["steps"]
        )
        with Display(is_shown=progress and team.is_leader) as display:
            return segments.finish(_run(segments, position, saver, display, watch))


class _Saver:
    """Writes each point at most once, and knows when the next save is due."""

    def __init__(self, folder: Folder, owner: dict[str, Any], every: float, steps: int | None):
        self.folder, self.owner, self.every = folder, owner, every
        self._steps, self._time = steps, time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._time >= self.every

    def save(self, position: Position, latest: Position) -> None:
        steps = int(latest.course.stats.steps)
        if position.check >= 1 and steps != self._steps:
            notes = {"version": version(), "steps": steps, "owner": self.owner}
            self.folder.save(contents(position, latest), notes)
            self._steps, self._time = steps, time.monotonic()


def _run(
    segments: AnySegments, position: Position, saver: _Saver, display: Display, watch: Watch
) -> Position:
    team, rounds = saver.folder.team, 1
    with HeldSignals() as signals:
        while True:
            began, ahead = time.monotonic(), None
            if team.is_alone:
                ahead = signals.unless_signaled(segments.advance, position, rounds)
            else:
                # Several processes can agree on nothing while their devices are busy.
                ahead = segments.advance(position, rounds)
            if ahead is None:
                saver.save(position, position)
                signals.deliver(signals.pending)
                continue
            ahead = watch.seen(segments, ahead, display, team)
            if not ahead.is_running:
                _save_the_end(segments, position, ahead, saver)
                return ahead
            own = time.monotonic() - began, saver.is_due, signals.pending
            seconds, is_due, signal = map(max, zip(*team.gather(own), strict=True))
            position = ahead
            if is_due or signal:
                saver.save(position, position)
            if signal:
                signals.deliver(signal)
            rounds = watch.rounds(rounds, seconds, team, saver.every)


def _save_the_end(segments: AnySegments, before: Position, end: Position, saver: _Saver) -> None:
    """Save the loop as it stood one round before the end.

    A solve that goes on from there takes that round again, under its own limit and tolerance. So it
    trusts no stored verdict, and a round that `max_steps` cut short leaves no trace in it.
    """
    if (rounds := end.check - 1 - before.check) > 0:
        before = segments.advance(before, rounds)
    is_usable = int(end.course.result) in (
        Result.converged,
        Result.max_steps,
        Result.stalled,
        Result.stopped,
    )
    try:
        saver.save(before, end if is_usable else before)
    except CheckpointError as error:
        warn(f"The solve has ended, but its end was not saved. {error}")
