"""The loop of a solve on the host: the same rounds and endings, with nothing to compile."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._optimality import Tolerance, sparse
from ..problem import HostVector
from ..solvers import SparseInteriorPoint, SparseState
from ._best import PROGRESS
from ._loop import RUNNING
from ._result import Result

# A solve has stalled after so many steps without a better point, if the method stands still too.
_IDLE_STEPS, _FRUITLESS_STEPS = 12, 150
_ACCURACY = 1e-9


class Point(NamedTuple):
    """A checked point. `errors` are the two residuals and the estimate; a lower merit is better."""

    x: HostVector
    duals: HostVector
    objective: Any
    errors: HostVector
    merit: Any


class HostState(NamedTuple):
    """Where a solve stands after a check.

    Attributes:
        record: the merit at the last progress, which was at the step `since`.
        data_sizes: the sizes beside which the primal and the dual terms can vanish.
    """

    method: SparseState
    last: Point
    best: Point
    record: Any
    since: Any
    data_sizes: HostVector


@dataclasses.dataclass(frozen=True)
class HostLoop:
    method: SparseInteriorPoint
    tolerance: Tolerance

    def start(self, x: HostVector, duals: HostVector) -> HostState:
        program, state = self.method.program, self.method.init(x, duals)
        scales, unknown = self.method.scales(state), np.float64(np.inf)
        # Terms vanish only beside the least center, since a large one may stand for no bound.
        energies = scales.steps * np.minimum(abs(program.center), 1) ** 2
        least = np.sqrt(np.min(energies[energies > 0])) if np.any(energies > 0) else 0.0
        sizes = [sparse.norm(np.minimum(abs(program.center), least / scales.steps**0.5)), 0.0]
        if not program.q.any():
            sizes[1] = least * sparse.norm(scales.curvature**0.5)
        none = Point(x, duals, unknown, np.full(3, np.inf), unknown)
        return HostState(state, none, none, unknown, np.int64(0), np.array(sizes))

    def round(self, before: HostState, steps: int, done: int) -> tuple[HostState, int]:
        """The state after these steps, which make `done` in all; and the result or RUNNING."""
        state = before.method
        for _ in range(steps):
            state = self.method.step(state)
        point, is_converged = self._checked(state, before.data_sizes)
        is_better = point.merit <= before.best.merit and np.isfinite(point.errors[:2]).all()
        after = before._replace(method=state, last=point, best=point if is_better else before.best)
        if is_better and point.merit < PROGRESS * before.record:
            after = after._replace(record=point.merit, since=np.int64(done))
        if is_converged:
            return after, Result.converged
        fruitless = done - after.since
        has_stalled = min(fruitless, state.idle) >= _IDLE_STEPS or fruitless >= _FRUITLESS_STEPS
        has_stalled &= self.tolerance.rtol > 0
        # A residual cannot keep falling without a solution, so its proof can wait while it does.
        are_due = ~(point.errors[:2] < before.last.errors[:2] / 2) | has_stalled
        if (
            steps
            and (proven := self._proven(before.method, state, are_due, has_stalled)) is not None
        ):
            return after, proven
        return after, Result.stalled if has_stalled else RUNNING

    def _checked(self, state: SparseState, data_sizes: HostVector) -> tuple[Point, bool]:
        method, program, tolerance = self.method, self.method.program, self.tolerance
        trial = sparse.trial(program, *state.point[:2], method.scales(state))
        excess, has_vanished = sparse.excess(trial, tolerance, data_sizes)
        error, merit = np.inf, max(excess, 1.001) if excess < np.inf else np.inf
        if excess <= 1:
            error = sparse.estimated_error(method.linearized(state), trial)
            allowed = sparse.allowed_error(program, trial, tolerance)
            if has_vanished:
                allowed += sparse.worth_of_vanished(trial, data_sizes)
            # Points that meet the tolerance rank below all others, by their error.
            merit = np.fmin(error / allowed / 1e12, 1)
        errors = np.array([*map(sparse.norm, trial.residuals), error])
        point = Point(trial.x, trial.duals, np.float64(trial.objective), errors, np.float64(merit))
        return point, bool(excess <= 1 and error <= allowed)

    def _proven(
        self, before: SparseState, state: SparseState, are_due: HostVector, is_last: bool
    ) -> Result | None:
        """Newton steps leap where others drift, so the point is tried as a direction too."""
        step = self.method.linearized(state)
        accuracy = _ACCURACY * (10 if is_last else 1)
        tests = (
            (1, sparse.is_infeasible, Result.infeasible),
            (0, sparse.is_unbounded, Result.unbounded),
        )
        for part, proves, result in itertools.compress(tests, are_due):
            old, new = before.point[part], state.point[part]
            if any(proves(step, ray, accuracy) for ray in (new - old, new)):
                return result
        return None
