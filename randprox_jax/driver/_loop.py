"""The loop: advance, take a trial step, judge it, and go on."""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import dtypes, tree
from .._core.checks import is_valid
from .._core.types import Flag, Index, Scalar, Vector
from .._core.xla.batching import batched_with, either, true_unless_batched
from .._optimality import (
    Estimate,
    OptimalityCheck,
    Tolerance,
    Trial,
    Verdict,
    default_max_steps,
    estimate_error,
    finite_objective,
    judge_residuals,
    proofs,
    worth_of_vanished,
)
from ..solvers import State, Stepper, Work
from . import _progress
from ._best import Best, merit
from ._history import Recorder, record
from ._result import Result
from ._solution import Solution
from ._stats import Stats, summed_counts

RUNNING = -1
_MOST_STRETCH = 1e6
_CHECKS_PER_CERTIFICATE = 3
# After an error estimate has refused a point, the next waits until the steps have grown this much.
_RETRY = 1.125
# Residuals within this many ulps of their terms are about as small as they can get.
_NEAR_ROUNDING = 2000


class Settings(eqx.Module):
    """What `solve` was asked for, beside the problem and the method."""

    tolerance: Tolerance
    max_steps: Index | None
    history_size: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    may_stall: bool = eqx.field(static=True)
    may_stop: bool = eqx.field(static=True, default=False)


class LoopState(NamedTuple):
    """Where a solve stands after a check.

    Attributes:
        excess: the larger residual, as a multiple of its tolerance.
        data_sizes: the sizes beside which the primal and the dual terms can vanish.
        stretch: the factors on the next trial's tau and gamma.
        retry: the step from which the error is estimated again.
        best: None unless the solve may stall or be stopped.
    """

    state: State
    x: Vector
    u: Vector | None
    result: Index
    stats: Stats
    excess: Scalar
    data_sizes: Float[Array, "2"]
    stretch: Float[Array, "2"]
    recorder: Recorder | None
    retry: Index
    best: Best | None


class Schedule(NamedTuple):
    """The number of the next check, the steps taken, and the steps to take before it.

    It is kept apart from the course so that a batch shares it, and runs its steps unmasked.
    """

    check: Index
    done: Index
    upcoming: Index


class Loop(eqx.Module):
    """A solve, as a start and a round to repeat while any member of the batch is running.

    The first two rounds take no steps. Round -1 tries the zero vector, to learn the size of the
    data, and round 0 checks the start. Having them in the loop compiles the trial only once.
    """

    stepper: Stepper
    optimality: OptimalityCheck
    settings: Settings
    key: PRNGKeyArray
    is_valid: Flag
    holds_nan: Flag

    def __init__(self, stepper: Stepper, settings: Settings, key: PRNGKeyArray):
        self.stepper, self.settings, self.key = stepper, settings, key
        self.optimality = OptimalityCheck.of(stepper.problem, settings.tolerance.rtol)
        self.is_valid = is_valid((stepper, settings))
        # A prox can swallow a NaN in a comparison. Infinities may be meant, as bounds.
        data = dtypes.inexact_leaves(stepper.problem)
        self.holds_nan = ~tree.every(lambda leaf: ~jnp.isnan(leaf), data)

    def run(self, state: State, work: Work) -> Solution:
        def is_running(position: tuple[Schedule, LoopState]) -> Array:
            return eqxi.unvmap_any(position[1].result == RUNNING)

        schedule, course = self.start(state, work)
        start = schedule, batched_with(self.holds_nan, course)
        _, course = lax.while_loop(is_running, lambda at: self.round(*at), start)
        return self.finish(course)

    def start(self, state: State, work: Work) -> tuple[Schedule, LoopState]:
        problem = self.stepper.problem
        x, u = problem.start()
        count, nan = jnp.zeros((), int), jnp.full((), jnp.nan, problem.dtype)
        stats = Stats(
            steps=count,
            checks=count,
            primal_residual=nan,
            dual_residual=nan,
            error_estimate=nan,
            **summed_counts(self.stepper, work.at_start()),
        )
        size = self.settings.history_size
        u = None if state.u is None else u
        keeps_best = self._may_stall or self.settings.may_stop
        return Schedule(count - 1, count, count), LoopState(
            state=state,
            x=x,
            u=u,
            result=jnp.int32(RUNNING),
            stats=stats,
            excess=nan,
            data_sizes=jnp.zeros(2, problem.dtype),
            stretch=jnp.ones(2, problem.dtype),
            recorder=Recorder.empty(record(stats, nan), size) if size else None,
            retry=count,
            best=Best.none(x, u, problem.dtype) if keeps_best else None,
        )

    def round(self, schedule: Schedule, course: LoopState) -> tuple[Schedule, LoopState]:
        check, done = schedule.check, schedule.done + schedule.upcoming
        state, work = self.stepper.run(course.state, self.key, schedule.upcoming, schedule.done)
        state = self.stepper.refresh(state)
        trial = self._trial(state, course.stretch, at_zero=check < 0)
        tolerance, modeled = self.settings.tolerance, self.stepper.modeled_gradient(state)
        primal, dual = judge_residuals(
            self.optimality, tolerance, trial, course.data_sizes, modeled
        )
        are_met = primal.is_met & dual.is_met & (check >= 0) & (course.result == RUNNING)
        is_due = are_met & ((done >= course.retry) | (done >= self._max_steps))
        estimate = self._estimate(trial, primal, dual, done, is_due)
        stats = Stats(
            steps=done,
            **summed_counts(self.stepper, work, course.stats),
            checks=check + 2,
            primal_residual=primal.norm,
            dual_residual=dual.norm,
            error_estimate=estimate.error,
        )
        recorder = course.recorder
        if recorder is not None:
            objective = finite_objective(self.stepper.problem, trial.x)
            recorder = recorder.add(jnp.maximum(check, 0), record(stats, objective))
        # Where zero solves the problem the data have no size, and the start lends its own.
        sizes = jnp.nan_to_num(jnp.stack([primal.size, dual.size]), posinf=0)
        is_measuring = (check <= 0) & jnp.all(course.data_sizes == 0)
        stretch = jnp.clip(
            course.stretch * jnp.nan_to_num(jnp.stack([primal.stretch, dual.stretch])),
            1,
            _MOST_STRETCH,
        )
        excess, best, has_stalled = (
            jnp.maximum(primal.excess, dual.excess),
            course.best,
            jnp.array(False),
        )
        if best is not None:
            errors = jnp.stack([primal.norm, dual.norm, estimate.error])
            best = best.updated(trial.x, trial.u, errors, merit(excess, are_met, estimate), done)
            best = tree.where(check < 0, cast(Best, course.best), best)
            is_near = best.merit * tolerance.rtol <= _NEAR_ROUNDING * dtypes.epsilon(excess)
            has_stalled = self.stepper.has_stalled(state, best.since, done, is_near)
            has_stalled &= (tolerance.rtol > 0) & self._may_stall
        proven = self._proofs(check, course, state, trial, has_stalled)
        result = self._result(
            state, trial, primal.norm + dual.norm, estimate, done, proven, has_stalled
        )
        checked = LoopState(
            state=state,
            x=trial.x,
            u=trial.u,
            result=jnp.where(check < 0, RUNNING, result),
            stats=stats,
            excess=excess,
            data_sizes=jnp.where(is_measuring, sizes, course.data_sizes),
            stretch=jnp.where(check < 0, 1, stretch),
            recorder=recorder,
            retry=jnp.where(is_due, _as_count(_RETRY * done), course.retry),
            best=best,
        )
        course = tree.where(true_unless_batched(course.result == RUNNING), checked, course)
        if self.settings.progress:
            _progress.report(check, course.stats.steps, excess, course.result == RUNNING)
        return self.schedule(check + 1, done), course

    def schedule(self, check: Index, done: Index) -> Schedule:
        """The schedule before the check of this number, when `done` steps have been taken."""
        upcoming = _as_count(self.stepper.steps_to_check(done)) * (check > 0)
        return Schedule(check, done, jnp.clip(self._max_steps - done, 0, upcoming))

    def finish(self, course: LoopState) -> Solution:
        history = None if course.recorder is None else course.recorder.history(self.stepper)
        x, u, stats, stepper = (
            course.x,
            course.u,
            course.stats.as_reported(self.stepper),
            self.stepper,
        )
        if (best := course.best) is not None:
            has_failed = (course.result == Result.stalled) | (course.result == Result.max_steps)
            is_wanted = (has_failed & self._may_stall) | (course.result == Result.stopped)
            takes_best = is_wanted & (self.settings.tolerance.rtol > 0) & (best.merit < jnp.inf)
            last = jnp.array([stats.primal_residual, stats.dual_residual, stats.error_estimate])
            x, u, (primal, dual, error) = tree.where(takes_best, best[:3], (x, u, last))
            stats = dataclasses.replace(
                stats, primal_residual=primal, dual_residual=dual, error_estimate=error
            )
        outcome = (
            x,
            u,
            finite_objective(stepper.problem, x),
            course.result,
            stats,
            course.state,
            history,
        )
        return Solution(
            *outcome,
            stepper.method_name,
            *stepper.trial_steps(course.state),
            stepper.reason,
            stepper.failure_note,
        )

    def _estimate(
        self, trial: Trial, primal: Verdict, dual: Verdict, done: Index, is_due: Flag
    ) -> Estimate:
        problem, tolerance = self.stepper.problem, self.settings.tolerance
        passes, unknown = done / self.stepper.steps_per_pass, Estimate.unknown(problem.dtype)
        estimate = either(
            is_due,
            lambda: estimate_error(problem, trial, tolerance, passes, is_due),
            lambda: unknown,
        )
        floor = jnp.where(is_due, worth_of_vanished(trial, primal, dual), 0)
        return estimate._replace(allowed=estimate.allowed + floor)

    def _trial(self, state: State, stretch: Float[Array, "2"], at_zero: Flag) -> Trial:
        gamma, tau = self.stepper.trial_steps(state)
        v = state.v if hasattr(state, "v") else self.stepper.problem.K.adjoint(state.u)
        point = (state.x, state.u, v)
        x, u, v = tree.where(at_zero, tree.zeros(point), point)
        steps = tree.scale(stretch[1], gamma), tree.scale(stretch[0], tau)
        return self.optimality.trial(x, u, v, *steps, self.stepper.modeled_gradient(state))

    def _proofs(
        self, check: Index, before: LoopState, state: State, trial: Trial, is_last: Flag
    ) -> tuple[Flag, Flag]:
        """Whether the drift since the last check proves the problem infeasible, or unbounded."""
        problem, no = self.stepper.problem, jnp.array(False)

        def attempt() -> tuple[Flag, Flag]:
            drift = tree.subtract((state.x, trial.u), (before.state.x, before.u))
            return proofs(
                problem, (state.x, state.u), drift, *self.stepper.trial_steps(state), is_last
            )

        is_due = (check > 0) & ((check % _CHECKS_PER_CERTIFICATE == 0) | is_last)
        return either(is_due, attempt, lambda: (no, no))

    def _result(
        self,
        state: State,
        trial: Trial,
        residual: Scalar,
        estimate: Estimate,
        done: Index,
        proofs: tuple[Flag, Flag],
        has_stalled: Flag,
    ) -> Index:
        is_finite = tree.every(jnp.isfinite, (residual, trial.x, state.x))
        # The last point has to be finite, whatever more steps could have repaired.
        goes_on = (done < self._max_steps) & ~has_stalled
        can_recover = self.stepper.can_recover(state) & (
            goes_on | tree.every(jnp.isfinite, trial.x)
        )
        endings = {
            Result.invalid_input: ~self.is_valid,
            Result.nonfinite: ~(is_finite | can_recover) | self.holds_nan,
            Result.converged: estimate.is_small & is_finite,
            Result.infeasible: proofs[0],
            Result.unbounded: proofs[1],
            Result.max_steps: done >= self._max_steps,
            Result.stalled: has_stalled,
        }
        result = jnp.int32(RUNNING)
        for code, applies in reversed(endings.items()):
            result = jnp.where(applies, jnp.int32(code), result)
        return result

    @property
    def _may_stall(self) -> bool:
        return self.settings.may_stall and self.stepper.may_stall

    @property
    def _max_steps(self) -> Index:
        limit = self.settings.max_steps
        return default_limit(self.stepper) if limit is None else limit


def default_limit(stepper: Stepper) -> Index:
    """The `max_steps` of a solve that was given none."""
    return _as_count(default_max_steps(stepper.steps_per_pass))


def _as_count(steps: Scalar) -> Index:
    """A number of steps as an integer that the counters can hold."""
    return jnp.clip(jnp.nan_to_num(steps, nan=1), 1, 2**31 - 2**16).astype(int)
