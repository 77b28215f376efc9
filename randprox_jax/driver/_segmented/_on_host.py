"""The segments of a solve on the host. Only its two ends, in the user's terms, are compiled."""

import dataclasses
import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.checks import holds_now
from ..._core.dtypes import has_64_bits
from ..._core.types import Vector
from ..._core.xla.staging import unoptimized
from ..._optimality import finite_objective, sparse
from ...gradients import term_count
from ...problem import Blocks, Problem, flat_start, users_pair
from ...solvers import SparseInteriorPoint, State
from .._history import History, Recorder, record
from .._host_loop import HostLoop, HostState, Point
from .._loop import RUNNING, Schedule, Settings
from .._result import Result
from .._solution import Pair, Solution
from .._stats import Stats
from ._segments import Position, Segments

_MOST_STEPS = 100_000


class Course(NamedTuple):
    """The fields of a `LoopState` that are read between segments."""

    state: HostState
    x: Vector
    u: Vector
    result: Any
    stats: Stats
    excess: Any
    recorder: Recorder | None
    best: None = None


@dataclasses.dataclass(frozen=True)
class HostSegments:
    """What `Segments` does, for a method that runs in NumPy."""

    method: SparseInteriorPoint
    settings: Settings

    def run(self, start: tuple[Any, Any]) -> Solution:
        """The whole solve."""
        return self.finish(self.advance(self.start(start, None), sys.maxsize))

    @np.errstate(all="ignore")
    def start(self, start: tuple[Any, Any], state: State | None) -> Position:
        problem, program = self.method.problem, self.method.program
        x, duals = np.zeros(len(program.q)), np.zeros(len(program.center))
        if start[0] is not None or start[1] is not None:
            x, multipliers = (np.asarray(own, float) for own in flat_start(problem, *start))
            duals = program.duals(x, multipliers)
        first, zero = self._loop.start(x, duals), _count(0)
        stats, size = self._stats(first.last, 0, 0), self.settings.history_size
        recorder = Recorder.empty(record(stats, stats.dual_residual), size) if size else None
        x0, u0 = jax.tree.map(np.zeros_like, (problem.like, problem.dual_like))
        course = Course(first, x0, u0, np.int32(RUNNING), stats, np.float64(np.nan), recorder)
        return Position(Schedule(zero, zero, zero), course)  # type: ignore[arg-type]

    @np.errstate(all="ignore")
    def advance(self, position: Position, rounds: int) -> Position:
        """The position after this many rounds, or at the end if that comes first."""
        course: Any = position.course
        state, result, recorder = course.state, course.result, course.recorder
        check, done = position.check, int(position.schedule.done)
        limit = _MOST_STEPS if self.settings.max_steps is None else int(self.settings.max_steps)
        while result == RUNNING and check < position.check + rounds:
            if check == 0 and (refusal := self._refusal(state)) is not None:
                result, check = refusal, 1
                break
            steps = max(
                min(self.method.steps_to_check(state.method) * (check > 0), limit - done), 0
            )
            state, result = self._loop.round(state, steps, done := done + steps)
            result = Result.max_steps if result == RUNNING and done >= limit else result
            if recorder is not None:
                recorder = _recorded(recorder, np.int32(check), self._record(state.last, done))
            check += 1
        x, u, _ = self._in_users_terms(state.last)
        stats, excess = self._stats(state.last, done, check), np.maximum(state.last.merit, 1)
        course = Course(state, x, u, np.int32(result), stats, excess, recorder)
        return Position(Schedule(_count(check), _count(done), _count(0)), course)

    @np.errstate(all="ignore")
    def finish(self, position: Position) -> Solution:
        course: Any = position.course
        method, state, recorder = self.method, course.state, course.recorder
        has_failed = int(course.result) in (Result.stalled, Result.max_steps, Result.stopped)
        takes_best = has_failed and self.settings.tolerance.rtol > 0 and state.best.merit < np.inf
        point = state.best if takes_best else state.last
        stats = self._stats(point, course.stats.steps, course.stats.checks)
        scales, real = method.scales(state.method), method.problem.dtype.type
        steps = [real(sparse.typical(own) or 1) for own in (1 / scales.curvature, scales.steps)]
        result, stats, (gamma, tau) = jax.device_put((np.int32(course.result), stats, steps))
        x, u, objective = self._in_users_terms(point)
        history = None if recorder is None else History(**recorder.columns, length=recorder.length)
        outcome = x, u, objective, result, stats, Pair(x, u), history
        return Solution(*outcome, method.method_name, gamma, tau, method.reason)

    def with_invariants(self, position: Position) -> Position:
        return position

    def with_new_history(self, position: Position) -> Position:
        """The position, with its empty recorder filled as if every check had been the last."""
        course: Any = position.course
        recorder, now = course.recorder, self._record(course.state.last, course.stats.steps)
        for check in range(position.check):
            recorder = _recorded(recorder, np.int32(check), now)
        return position._replace(course=course._replace(recorder=recorder))

    @functools.cached_property
    def _loop(self) -> HostLoop:
        return HostLoop(self.method, jax.device_get(self.settings.tolerance))

    @functools.cached_property
    def _work_of_step(self) -> tuple[int, int]:
        problem = self.method.problem
        return Blocks(problem).count * problem.has("h"), term_count(problem.f, problem.like)

    def _refusal(self, state: HostState) -> Result | None:
        if not holds_now((self.method.problem, self.settings)):
            return Result.invalid_input
        flat, start = self.method.program.flat, state.method.point
        numbers = flat.P.data, flat.q, flat.K.data, flat.pieces[2:], start.x, start.duals
        is_finite = all(np.isfinite(own).all() for own in (*numbers, flat.constant))
        return None if is_finite and not np.isnan(flat.pieces).any() else Result.nonfinite

    def _stats(self, point: Point, steps: int, checks: int) -> Stats:
        # The type of the counts in `Work.none`, which would take a program to make.
        kind: Any = np.int64 if has_64_bits() else np.float32
        primal, dual, error = point.errors.astype(self.method.problem.dtype)
        proxes, gradients = (kind(int(steps) * own) for own in self._work_of_step)
        counts = _count(steps), proxes, gradients, _count(checks)
        return Stats(*counts, primal, dual, error_estimate=error)

    def _record(self, point: Point, steps: int) -> dict[str, Any]:
        return record(self._stats(point, steps, 0), self.method.problem.dtype.type(point.objective))

    def _in_users_terms(self, point: Point) -> tuple[Vector, Vector, Any]:
        problem, multipliers = self.method.problem, self.method.program.multipliers(*point[:2])
        return _outcome(problem, point.x.astype(problem.dtype), multipliers.astype(problem.dtype))


AnySegments = Segments | HostSegments


@unoptimized
def _outcome(problem: Problem, x: Any, multipliers: Any) -> tuple[Vector, Vector, Any]:
    x, u = users_pair(problem, x, multipliers)
    return x, u, finite_objective(problem, x)


_recorded = unoptimized(Recorder.add)


def _count(number: Any) -> Any:
    return jnp.result_type(int).type(number)
