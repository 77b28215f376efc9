"""Halpern's iteration with restarts (Lu and Yang, 2024), around a primal-dual step T.

    z+ = (k + 1) / (k + 2) (z + relaxation (T z - z)) + anchor / (k + 2)

Now and then comes a restart check. A cycle ends when |T z - z| has shrunk enough, when it has
lasted long, or when the steps are far out of balance. The next starts from T z, with new steps.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ...._core import dtypes, tree
from ...._core.checks import derived
from ...._core.derivatives import constant
from ...._core.draws import Draw, Outcomes, certain
from ...._core.types import Flag, Index, Numbers, Step, Vector
from ...._core.xla.batching import true_unless_batched
from ...._core.xla.loops import repeat
from ....gradients import term_count
from ....problem import Blocks, Problem, join_dual, split_dual
from ..._base import Stepper
from ..._tuning._balance import rebalanced
from ..._work import Work
from ._guard import Guard
from ._metric import Metric, Point, Tuning
from ._model import Model
from ._rounding import DAMPED_RELAXATION, headroom, is_coarse
from ._state import Cycle, HalpernState

# Halpern's residual falls as 1/k, for which restarting at 1/e takes the fewest steps.
_ENOUGH = 1 / math.e
_FAR_OUT_OF_BALANCE = math.log(100)
_EARLY_CYCLES = 20


class Halpern(Stepper):
    """The iteration in a metric."""

    problem: Problem
    gamma: Step
    tau: Step
    metric: Metric = derived()

    may_stall = True

    @classmethod
    def of(cls, problem: Problem, metric: Metric) -> "Halpern":
        return cls(problem, *_plain_steps(problem, metric, metric.first_tuning), metric)

    @property
    def method_name(self) -> str:
        return self.metric.name

    def trial_steps(self, state: HalpernState) -> tuple[Step, Step]:
        return _plain_steps(self.problem, self.metric, state.cycle.tuning)

    def can_recover(self, state: HalpernState) -> Flag | bool:
        """Whether the safeguard still stands on finite ground, even if a trial step overflows."""
        if state.guard is None:
            return False
        return tree.every(jnp.isfinite, (state.point, state.guard.gradient))

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> HalpernState:
        x, u = self.problem.start(x0, u0)
        if x0 is None and not self.metric.f.is_quadratic:
            # Such an f may be finite only within the domain of g, as a logarithm on a simplex.
            x = tree.conform(self.problem.g.prox(x, 0.0), x)
        return self._start(x, u, self.metric.first_tuning)

    def resume(self, state: HalpernState) -> HalpernState:
        return self._start(state.x, state.u, state.cycle.tuning)

    def refresh(self, state: HalpernState) -> HalpernState:
        if (model := self._model) is None:
            return state
        correction = model.corrected(self.metric.f, state.cycle.correction, state.x, state.time)
        return dataclasses.replace(state, cycle=state.cycle._replace(correction=correction))

    def modeled_gradient(self, state: HalpernState) -> Callable[[Vector], Vector] | None:
        """The gradient of the problem's f up to rounding, if there is a cheaper way to it."""
        if (model := self._model) is None:
            return None
        modeled, g = partial(model.gradient, state.cycle.correction), self.problem.g
        if self.problem.has("g") and g.is_quadratic:
            return lambda x: tree.subtract(modeled(x), g.grad(x))
        return modeled

    @property
    def _model(self) -> Model | None:
        return self.metric.model

    def _start(self, x: Vector, u: Vector, tuning: Tuning) -> HalpernState:
        point = self.metric.start(x, split_dual(self.problem, u))
        zero, count = jnp.zeros((), self.problem.dtype), jnp.zeros((), jnp.int32)
        # The first restart check fills in what is zero here.
        steps = tree.zeros(jax.eval_shape(lambda: self.metric.steps(tuning, point)))
        correction = None if self._model is None else self._model.first_correction()
        reach = jax.tree.map(jnp.abs, x)
        cycle = Cycle(point, tuning, steps, tree.zeros(x), zero, count, count, reach, correction)
        guard = None if self.metric.f.is_quadratic else Guard.fresh(tree.zeros(x))
        return self._state(point, guard, cycle, count, count)

    def _state(self, point: Point, *rest: Any) -> HalpernState:
        return HalpernState(point, join_dual(self.problem, point.duals, tree.zeros(point.x)), *rest)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def outcomes(self) -> Outcomes:
        return certain()

    def work(self, draw: Draw) -> Work:
        problem = self.problem
        return Work(Blocks(problem).count * problem.has("h"), term_count(problem.f, problem.like))

    def apply(self, state: HalpernState, draw: Draw) -> HalpernState:
        def plain(state: HalpernState) -> HalpernState:
            moved = self._plain(state.cycle, state.time, (state.point, state.guard))
            return self._state(*moved, state.cycle, state.time + 1, state.review)

        return lax.cond(state.time == state.review, lambda at: self._checked(at), plain, state)

    def run(
        self, state: HalpernState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[HalpernState, Work]:
        end = state.time + jnp.asarray(steps).astype(jnp.int32)

        def to_next_restart_check(state: HalpernState) -> HalpernState:
            cycle, stop = state.cycle, jnp.minimum(state.review, end)
            moved = repeat(
                lambda t, at: self._plain(cycle, t, at),
                (state.point, state.guard),
                state.time,
                stop,
            )
            state, is_due = self._state(*moved, cycle, stop, state.review), stop < end
            return lax.cond(
                eqxi.unvmap_any(is_due),
                lambda state: tree.where(true_unless_batched(is_due), self._checked(state), state),
                lambda state: state,
                state,
            )

        state = lax.while_loop(
            lambda at: eqxi.unvmap_any(at.time < end), to_next_restart_check, state
        )
        cost = jax.tree.map(lambda none, one: (none + one) * steps, Work.none(), self.work(()))
        return state, tree.conform(cost, Work.none())

    def _gradient(self, cycle: Cycle, point: Point, guard: Guard | None) -> Vector:
        if guard is not None:
            return guard.gradient
        if self._model is None:
            return self.metric.f.grad(point.smooth_at)
        return self._model.gradient(cycle.correction, point.smooth_at)

    def _plain(
        self, cycle: Cycle, time: Index, at: tuple[Point, Guard | None]
    ) -> tuple[Point, Guard | None]:
        image = self.metric.image(cycle.steps, at[0], self._gradient(cycle, *at))
        return self._guarded(cycle, *at, self._anchored(cycle, time, at[0], image))

    def _anchored(self, cycle: Cycle, time: Index, point: Point, image: Point) -> Point:
        most = DAMPED_RELAXATION if is_coarse(self.problem) else 2.0
        # With an explicit gradient step T is only 2/3-averaged, and may not be reflected in full.
        relaxation = most if self.metric.f.is_quadratic else 1.5
        share = 1 / (time - cycle.start + 2).astype(self.problem.dtype)
        relaxed = tree.add_scaled(point, relaxation, tree.subtract(image, point))
        return tree.add_scaled(relaxed, share, tree.subtract(cycle.anchor, relaxed))

    def _guarded(
        self, cycle: Cycle, point: Point, guard: Guard | None, proposal: Point
    ) -> tuple[Point, Guard | None]:
        if guard is None:
            return proposal, None
        return guard.judge(self.metric, cycle.steps, cycle.tuning.stiffness, point, proposal)

    def _checked(self, state: HalpernState) -> HalpernState:
        """A step that measures the residual: the first of a cycle, or one that may end it."""
        metric, point, time = self.metric, state.point, state.time
        is_first = time == state.cycle.start
        cycle, guard = lax.cond(
            eqxi.unvmap_any(is_first),
            lambda old: tree.where(true_unless_batched(is_first), self._begun(*old), old),
            lambda old: old,
            (state.cycle, state.guard),
        )
        gradient = self._gradient(cycle, point, guard)
        image = metric.image(cycle.steps, point, gradient)
        residual = constant(metric).residual(*constant((cycle.steps, point, image, gradient)))
        first = tree.where(is_first, (gradient, residual), (cycle.gradient, cycle.residual))
        cycle = cycle._replace(gradient=first[0], residual=first[1])
        tuning, is_unbalanced = constant(self)._retuned(*constant((cycle, point, image, gradient)))
        age = time - cycle.start
        is_over = (residual <= _ENOUGH * cycle.residual) | (age >= metric.longest_share * time)
        restarts = ~is_first & (is_over | is_unbalanced)
        proposal = tree.where(restarts, image, self._anchored(cycle, time, point, image))
        point, guard = self._guarded(cycle, point, guard, proposal)
        if guard is not None:
            restarts |= guard.has_refused
            tuning = guard.restiffened(metric, cycle.tuning, tuning)
        reach = jax.tree.map(lambda most, x: jnp.maximum(most, abs(x)), cycle.reach, point.x)
        renewed = cycle._replace(
            anchor=point, tuning=tuning, start=time + 1, number=cycle.number + 1, reach=reach
        )
        gap = jnp.maximum(
            metric.shortest_restart_check, jnp.sqrt(time.astype(residual.dtype)).astype(time.dtype)
        )
        review = time + jnp.where(restarts, 1, gap)
        return self._state(point, guard, tree.where(restarts, renewed, cycle), time + 1, review)

    def _begun(self, cycle: Cycle, guard: Guard | None) -> tuple[Cycle, Guard | None]:
        steps = constant(self.metric).steps(*constant((cycle.tuning, cycle.anchor)))
        if guard is not None:
            guard = Guard.fresh(self.metric.f.grad(cycle.anchor.smooth_at))
        return cycle._replace(steps=steps), guard

    def _retuned(
        self, cycle: Cycle, point: Point, image: Point, gradient: Vector
    ) -> tuple[Tuning, Flag]:
        """The tuning that the cycle so far suggests, and whether the present one is far from it."""
        change = tree.subtract(image, cycle.anchor)
        move = tree.subtract(point.smooth_at, cycle.anchor.smooth_at)
        curvature_met = tree.inner(tree.subtract(gradient, cycle.gradient), move)
        # An x that vanishes would ask for ever longer dual steps, each of which upsets u anew.
        size = tree.add_scaled(
            jax.tree.map(jnp.abs, image.x), dtypes.epsilon(curvature_met), cycle.reach
        )
        imbalances = self.metric.imbalances(
            cycle.tuning, image._replace(x=size), change, curvature_met
        )
        if is_coarse(self.problem):
            model, zero = self._model, tree.zeros(point.x)
            slope = model.gradient(cycle.correction, zero) if model else self.problem.f.grad(zero)
            imbalances = jnp.fmin(imbalances, headroom(self.metric, cycle.tuning, image, slope))
        weights = rebalanced(cycle.tuning.weights, imbalances, cycle.number)
        tuning = cycle.tuning._replace(weights=weights)
        # A term whose multiplier stands still asks for ever shorter steps, but is in no hurry.
        is_far = jnp.any(imbalances > _FAR_OUT_OF_BALANCE)
        if self.metric.terms:
            are_all_long = jnp.all(imbalances[:-1] < -_FAR_OUT_OF_BALANCE)
            # While x is far from feasible the weights soar, and they have to come back as quickly.
            has_risen = jnp.any(weights[:-1] > self.metric.first_tuning.weights[:-1])
            is_far |= are_all_long & ((cycle.number < _EARLY_CYCLES) | has_risen)
        return self.metric.refined(tuning, image, change, cycle.number), is_far


def _plain_steps(problem: Problem, metric: Metric, tuning: Tuning) -> tuple[Step, Step]:
    """gamma and tau for a plain step on the user's problem."""
    gamma, taus = metric.diagonal_steps(tuning)
    return gamma, join_dual(problem, taus, tuning.weights[-1])
