"""The loop: advance, take a trial step, judge it, and go on."""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import dtypes, tree
from .._core.batching import true_unless_batched
from .._core.checks import is_valid
from .._core.types import Flag, Index, Scalar, Vector
from ..solvers import Stepper
from ..solvers._base import State, Work
from . import _progress
from ._history import Recorder
from ._result import Result
from ._solution import Solution, Stats
from ._stopping import Tolerance, default_max_steps, steps_to_next_check
from ._trial import Examiner, Trial

_RUNNING = -1
_MOST_STRETCH = 1e6


class Settings(eqx.Module):
    """What `solve` was asked for, beside the problem and the method."""

    tolerance: Tolerance
    max_steps: Index | None
    history_size: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)


class Course(NamedTuple):
    """Where a solve stands after a check.

    Attributes:
        data_sizes: the sizes beside which the primal and the dual terms can vanish.
        stretch: the factors on the next trial's tau and gamma.
    """

    state: State
    x: Vector
    u: Vector | None
    result: Index
    stats: Stats
    data_sizes: Float[Array, "2"]
    stretch: Float[Array, "2"]
    recorder: Recorder | None


class Schedule(NamedTuple):
    """The steps taken and the steps to the next check.

    It is kept apart from the course so that a batch shares it, and runs its steps unmasked.
    """

    done: Index
    upcoming: Index


class Loop(eqx.Module):
    """A solve, as a start and a round to repeat while any member of the batch is running."""

    stepper: Stepper
    examiner: Examiner
    settings: Settings
    key: PRNGKeyArray
    is_valid: Flag
    holds_nan: Flag

    def __init__(self, stepper: Stepper, settings: Settings, key: PRNGKeyArray):
        self.stepper, self.settings, self.key = stepper, settings, key
        self.examiner = Examiner.of(stepper.problem)
        self.is_valid = is_valid((stepper, settings))
        # A prox can swallow a NaN, in a comparison. Infinities may be meant, as bounds.
        self.holds_nan = ~tree.every(
            lambda a: ~jnp.isnan(a), dtypes.inexact_leaves(stepper.problem)
        )

    def run(self, state: State) -> Solution:
        def is_running(position: tuple[Schedule, Course]) -> Array:
            return eqxi.unvmap_any(position[1].result == _RUNNING)

        _, course = lax.while_loop(is_running, lambda at: self.round(at), self.start(state))
        return self.finish(course)

    def start(self, state: State) -> tuple[Schedule, Course]:
        """The position before the first round, which takes no steps and only checks."""
        problem = self.stepper.problem
        x, u = problem.start()
        u = None if state.u is None else u
        from_zero = self.examiner.trial(x, u, x, *self.stepper.trial_steps(state))
        sizes = jnp.stack([tree.norm(from_zero.primal.terms), tree.norm(from_zero.dual.terms)])
        count, nan = jnp.zeros((), int), jnp.full((), jnp.nan, problem.dtype)
        stats = Stats(count, *Work.none(), count, nan, nan)
        size = self.settings.history_size
        recorder = Recorder.empty(_record(stats, nan), size) if size else None
        sizes, stretch = jnp.where(jnp.isfinite(sizes), sizes, 0), jnp.ones_like(sizes)
        course = Course(state, x, u, jnp.int32(_RUNNING), stats, sizes, stretch, recorder)
        return Schedule(count, count), course

    def round(self, position: tuple[Schedule, Course]) -> tuple[Schedule, Course]:
        schedule, course = position
        state, work = self.stepper.run(course.state, self.key, schedule.upcoming, schedule.done)
        done = schedule.done + schedule.upcoming
        checked, excess = self._check(course, self.stepper.refresh(state), done, work)
        is_first = course.stats.checks == 0
        course = tree.where(true_unless_batched(course.result == _RUNNING), checked, course)
        if self.settings.progress:
            _progress.report(course.stats.steps, excess, course.result == _RUNNING, is_first)
        upcoming = _as_count(steps_to_next_check(done, self.stepper.steps_per_pass))
        return Schedule(done, jnp.clip(self._max_steps - done, 0, upcoming)), course

    def finish(self, course: Course) -> Solution:
        history = None if course.recorder is None else course.recorder.history()
        objective = self._objective(course.x)
        return Solution(
            course.x, course.u, objective, course.result, course.stats, course.state, history
        )

    def _check(
        self, course: Course, state: State, done: Index, work: Work
    ) -> tuple[Course, Scalar]:
        """The course after a trial from this state, and its residual over the tolerance."""
        trial = self._trial(state, course.stretch)
        data_sizes = self._data_sizes(course, trial)
        primal = self.settings.tolerance.judge(trial.primal, data_sizes[0])
        # The dual terms include grad f(0), so they can only vanish where that does.
        can_vanish = tree.every(lambda g: g == 0, self.examiner.gradient_at_zero)
        dual = self.settings.tolerance.judge(trial.dual, data_sizes[1] * can_vanish)
        is_finite = jnp.isfinite(primal.norm + dual.norm) & tree.every(jnp.isfinite, trial.x)
        endings = {
            Result.invalid_input: ~self.is_valid,
            Result.nonfinite: ~is_finite | self.holds_nan,
            Result.converged: primal.is_met & dual.is_met,
            Result.max_steps: done >= self._max_steps,
        }
        result = jnp.int32(_RUNNING)
        for code, applies in reversed(endings.items()):
            result = jnp.where(applies, jnp.int32(code), result)
        before = course.stats
        stats = Stats(
            steps=done,
            prox_evaluations=before.prox_evaluations + work.prox_evaluations,
            gradient_evaluations=before.gradient_evaluations + work.gradient_evaluations,
            checks=before.checks + 1,
            primal_residual=primal.norm,
            dual_residual=dual.norm,
        )
        recorder = course.recorder
        if recorder is not None:
            recorder = recorder.add(before.checks, _record(stats, self._objective(trial.x)))
        stretch = course.stretch * jnp.stack([primal.stretch, dual.stretch])
        stretch = jnp.clip(stretch, 1, _MOST_STRETCH)
        course = Course(state, trial.x, trial.u, result, stats, data_sizes, stretch, recorder)
        return course, jnp.maximum(primal.excess, dual.excess)

    def _trial(self, state: State, stretch: Float[Array, "2"]) -> Trial:
        gamma, tau = self.stepper.trial_steps(state)
        v = state.v if hasattr(state, "v") else self.stepper.problem.K.adjoint(state.u)
        steps = tree.scale(stretch[1], gamma), tree.scale(stretch[0], tau)
        return self.examiner.trial(state.x, state.u, v, *steps)

    def _data_sizes(self, course: Course, trial: Trial) -> Float[Array, "2"]:
        # Where zero solves the problem the data have no size, and the start lends its own.
        own = jnp.stack([tree.norm(trial.primal.terms), tree.norm(trial.dual.terms)])
        borrows = (course.stats.checks == 0) & jnp.all(course.data_sizes == 0)
        return jnp.where(borrows, own, course.data_sizes)

    def _objective(self, x: Vector) -> Scalar:
        problem = self.stepper.problem
        return problem.f(x) + problem.g.finite_part(x) + problem.h.finite_part(problem.K(x))

    @property
    def _max_steps(self) -> Index:
        limit = self.settings.max_steps
        return _as_count(default_max_steps(self.stepper.steps_per_pass)) if limit is None else limit


def _as_count(steps: Scalar) -> Index:
    """A number of steps as an integer that the counters can hold."""
    return jnp.clip(jnp.nan_to_num(steps, nan=1), 1, 2**31 - 2**16).astype(int)


def _record(stats: Stats, objective: Scalar) -> dict[str, Array]:
    names = (
        "steps",
        "prox_evaluations",
        "gradient_evaluations",
        "primal_residual",
        "dual_residual",
    )
    return {"objective": objective, **{name: getattr(stats, name) for name in names}}
