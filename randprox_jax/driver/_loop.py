"""The loop: advance, take a trial step, judge it, and go on."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import dtypes, tree
from .._core.checks import is_valid
from .._core.types import Flag, Index, Scalar, Vector
from .._core.xla.batching import either, true_unless_batched
from .._optimality import (
    Examiner,
    Tolerance,
    Trial,
    Verdict,
    can_be_unbounded,
    default_max_steps,
    proofs,
    steps_to_next_check,
)
from ..solvers import State, Stepper, Work
from . import _progress
from ._history import Recorder
from ._result import Result
from ._solution import Solution
from ._stats import Stats

RUNNING = -1
_MOST_STRETCH = 1e6
_CHECKS_PER_CERTIFICATE = 3


class Settings(eqx.Module):
    """What `solve` was asked for, beside the problem and the method."""

    tolerance: Tolerance
    max_steps: Index | None
    history_size: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)


class Course(NamedTuple):
    """Where a solve stands after a check.

    Attributes:
        excess: the larger residual, as a multiple of its tolerance.
        data_sizes: the sizes beside which the primal and the dual terms can vanish.
        stretch: the factors on the next trial's tau and gamma.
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
    examiner: Examiner
    settings: Settings
    key: PRNGKeyArray
    is_valid: Flag
    holds_nan: Flag

    def __init__(self, stepper: Stepper, settings: Settings, key: PRNGKeyArray):
        self.stepper, self.settings, self.key = stepper, settings, key
        self.examiner = Examiner.of(stepper.problem, settings.tolerance.rtol)
        self.is_valid = is_valid((stepper, settings))
        # A prox can swallow a NaN in a comparison. Infinities may be meant, as bounds.
        data = dtypes.inexact_leaves(stepper.problem)
        self.holds_nan = ~tree.every(lambda leaf: ~jnp.isnan(leaf), data)

    def run(self, state: State, work: Work) -> Solution:
        def is_running(position: tuple[Schedule, Course]) -> Array:
            return eqxi.unvmap_any(position[1].result == RUNNING)

        _, course = lax.while_loop(is_running, lambda at: self.round(*at), self.start(state, work))
        return self.finish(course)

    def start(self, state: State, work: Work) -> tuple[Schedule, Course]:
        problem = self.stepper.problem
        x, u = problem.start()
        count, nan = jnp.zeros((), int), jnp.full((), jnp.nan, problem.dtype)
        proxes, gradients = tree.add(Work.none(), work)
        stats = Stats(count, proxes, gradients, count, nan, nan)
        size = self.settings.history_size
        return Schedule(count - 1, count, count), Course(
            state=state,
            x=x,
            u=None if state.u is None else u,
            result=jnp.int32(RUNNING),
            stats=stats,
            excess=nan,
            data_sizes=jnp.zeros(2, problem.dtype),
            stretch=jnp.ones(2, problem.dtype),
            recorder=Recorder.empty(_record(stats, nan), size) if size else None,
        )

    def round(self, schedule: Schedule, course: Course) -> tuple[Schedule, Course]:
        check, done = schedule.check, schedule.done + schedule.upcoming
        state, work = self.stepper.run(course.state, self.key, schedule.upcoming, schedule.done)
        state = self.stepper.refresh(state)
        trial = self._trial(state, course.stretch, at_zero=check < 0)
        primal, dual = self._judge(state, trial, course.data_sizes)
        stats = Stats(
            steps=done,
            prox_evaluations=course.stats.prox_evaluations + work.prox_evaluations,
            gradient_evaluations=course.stats.gradient_evaluations + work.gradient_evaluations,
            checks=check + 2,
            primal_residual=primal.norm,
            dual_residual=dual.norm,
        )
        recorder = course.recorder
        if recorder is not None:
            recorder = recorder.add(jnp.maximum(check, 0), _record(stats, self._objective(trial.x)))
        # Where zero solves the problem the data have no size, and the start lends its own.
        sizes = jnp.nan_to_num(jnp.stack([primal.size, dual.size]), posinf=0)
        is_measuring = (check <= 0) & jnp.all(course.data_sizes == 0)
        stretch = jnp.clip(
            course.stretch * jnp.nan_to_num(jnp.stack([primal.stretch, dual.stretch])),
            1,
            _MOST_STRETCH,
        )
        proven = self._proofs(check, course, state, trial)
        result = self._result(state, trial, (primal, dual), done, proven)
        checked = Course(
            state=state,
            x=trial.x,
            u=trial.u,
            result=jnp.where(check < 0, RUNNING, result),
            stats=stats,
            excess=jnp.maximum(primal.excess, dual.excess),
            data_sizes=jnp.where(is_measuring, sizes, course.data_sizes),
            stretch=jnp.where(check < 0, 1, stretch),
            recorder=recorder,
        )
        course = tree.where(true_unless_batched(course.result == RUNNING), checked, course)
        if self.settings.progress:
            excess = checked.excess
            _progress.report(check, course.stats.steps, excess, course.result == RUNNING)
        return self.schedule(check + 1, done), course

    def schedule(self, check: Index, done: Index) -> Schedule:
        """The schedule before the check of this number, when `done` steps have been taken."""
        upcoming = _as_count(steps_to_next_check(done, self._steps_per_pass)) * (check > 0)
        return Schedule(check, done, jnp.clip(self._max_steps - done, 0, upcoming))

    def finish(self, course: Course) -> Solution:
        history = None if course.recorder is None else course.recorder.history()
        objective = self._objective(course.x)
        stats = course.stats.with_traffic(self.stepper)
        outcome = course.x, course.u, objective, course.result, stats, course.state, history
        method = getattr(self.stepper, "method", type(self.stepper).__name__.replace("Stepper", ""))
        return Solution(*outcome, method, *self.stepper.trial_steps(course.state))

    def _trial(self, state: State, stretch: Float[Array, "2"], at_zero: Flag) -> Trial:
        gamma, tau = self.stepper.trial_steps(state)
        v = state.v if hasattr(state, "v") else self.stepper.problem.K.adjoint(state.u)
        point = (state.x, state.u, v)
        x, u, v = tree.where(at_zero, tree.zeros(point), point)
        steps = tree.scale(stretch[1], gamma), tree.scale(stretch[0], tau)
        return self.examiner.trial(x, u, v, *steps, self._modeled_gradient(state))

    def _modeled_gradient(self, state: State) -> Callable[[Vector], Vector] | None:
        return getattr(self.stepper, "modeled_gradient", lambda _: None)(state)

    def _judge(
        self, state: State, trial: Trial, data_sizes: Float[Array, "2"]
    ) -> tuple[Verdict, Verdict]:
        # The dual terms include grad f(0), so they can only vanish where that does.
        can_vanish = tree.every(lambda leaf: leaf == 0, self.examiner.gradient_at_zero)
        judge = self.settings.tolerance.judge
        primal = judge(trial.primal, data_sizes[0])
        dual = judge(trial.dual, data_sizes[1] * can_vanish)
        problem = self.stepper.problem
        if (modeled := self._modeled_gradient(state)) is not None:
            # A model can fail a point, but only f itself can pass one.
            def by_f_itself() -> Verdict:
                missed = tree.subtract(problem.f.grad(trial.x), modeled(trial.x))
                residual = trial.dual._replace(value=tree.add(trial.dual.value, missed))
                return judge(residual, data_sizes[1] * can_vanish)

            dual = either(primal.is_met & dual.is_met, by_f_itself, lambda: dual)
        if not problem.has("f"):
            # Under a constraint, the size of the forces grows with the step that measured it.
            is_doubted = dual.only_vanished & ~primal.only_vanished
            rests = either(
                is_doubted, lambda: self.examiner.needs_no_force(trial), lambda: ~is_doubted
            )
            dual = dual._replace(is_met=dual.is_met & rests)
        if trial.u is None or not (problem.has("h") and can_be_unbounded(problem)):
            return primal, dual
        # Under a linear term, the size of the data grows with the step that measured it.
        is_in_doubt = primal.only_vanished & ~dual.only_vanished
        fits = lax.cond(
            eqxi.unvmap_any(is_in_doubt),
            lambda: self.examiner.fits_zero(trial),
            lambda: jnp.array(True),
        )
        return primal._replace(is_met=primal.is_met & (fits | ~is_in_doubt)), dual

    def _proofs(
        self, check: Index, before: Course, state: State, trial: Trial
    ) -> tuple[Flag, Flag]:
        """Whether the drift since the last check proves the problem infeasible, or unbounded."""
        problem, no = self.stepper.problem, jnp.array(False)

        def attempt() -> tuple[Flag, Flag]:
            drift = tree.subtract((state.x, trial.u), (before.state.x, before.u))
            return proofs(problem, trial, drift, *self.stepper.trial_steps(state))

        is_due = (check > 0) & (check % _CHECKS_PER_CERTIFICATE == 0)
        return lax.cond(is_due, attempt, lambda: (no, no))

    def _result(
        self,
        state: State,
        trial: Trial,
        verdicts: tuple[Verdict, Verdict],
        done: Index,
        proofs: tuple[Flag, Flag],
    ) -> Index:
        primal, dual = verdicts
        is_finite = jnp.isfinite(primal.norm + dual.norm) & tree.every(jnp.isfinite, trial.x)
        can_recover = getattr(self.stepper, "can_recover", lambda _: False)(state)
        endings = {
            Result.invalid_input: ~self.is_valid,
            Result.nonfinite: ~(is_finite | can_recover) | self.holds_nan,
            Result.converged: primal.is_met & dual.is_met & is_finite,
            Result.infeasible: proofs[0],
            Result.unbounded: proofs[1],
            Result.max_steps: done >= self._max_steps,
        }
        result = jnp.int32(RUNNING)
        for code, applies in reversed(endings.items()):
            result = jnp.where(applies, jnp.int32(code), result)
        return result

    def _objective(self, x: Vector) -> Scalar:
        problem = self.stepper.problem
        return problem.f(x) + problem.g.finite_part(x) + problem.h.finite_part(problem.K(x))

    @property
    def _steps_per_pass(self) -> Scalar:
        # A probability of 0 makes it infinite, and the batch would wait for that member's steps.
        return jnp.nan_to_num(self.stepper.steps_per_pass, nan=1, posinf=1, neginf=1)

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
