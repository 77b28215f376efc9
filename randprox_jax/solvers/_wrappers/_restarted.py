"""Restarts from the mean (Applegate et al., 2021), around a named method."""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._core import tree
from ..._core.derivatives import constant
from ..._core.draws import Draw
from ..._core.types import Constant, Index, Numbers, Scalar, Vector
from ..._core.xla.batching import true_unless_batched
from ..._optimality import OptimalityCheck, steps_to_next_check
from ...problem import Problem
from .._base import Solver, State, Stepper
from .._tuning._balance import length
from .._work import Work
from ._balanced import BalancedState
from ._base import WrappedState, Wrapper, WrappingSolver, in_stretches

# The residual of a mean falls as 1/k, for which restarting at 1/e takes the fewest steps.
_ENOUGH = 1 / math.e
# A mean is dropped at the latest when it spans this share of all steps.
_LONGEST_SHARE = 0.36


class Restarted(WrappingSolver):
    """Any method, restarted now and then from the mean of its states since the last restart.

    Primal-dual iterates circle a solution where the problem is nearly linear, and their mean does
    not. It replaces the state only if its residual is the smaller one, and has fallen by the
    factor e since the last restart. So either the residual goes to zero, or the restarts end and
    the method's own theorem applies. The mean takes one state from each pass over the blocks.
    """

    solver: Solver
    rank: ClassVar[int] = 1

    def wrap(self, problem: Problem) -> Stepper:
        if self.solver.is_automatic:
            raise TypeError("Restarted needs a named method: Auto restarts by itself")
        return RestartingStepper(self.solver.bind(problem))


class RestartingState(WrappedState):
    """The method's state, and the mean of its floating-point parts over `samples` passes.

    Attributes:
        record: the least residual that a cycle has ended with.
    """

    last: State
    mean: State
    samples: Index
    record: Scalar
    time: Index
    review: Index


class RestartingStepper(Wrapper):
    """Restart checks lie as far apart as the checks of a solve, and each costs two of those."""

    inner: Stepper

    @property
    def _stride(self) -> Index:
        return _count(jnp.ceil(constant(self.inner).steps_per_pass))

    def _next_restart_check(self, time: Index) -> Index:
        return time + self._stride * _count(steps_to_next_check(time // self._stride, 1.0))

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> RestartingState:
        return self._start(self.inner.init(x0, u0))

    def resume(self, state: RestartingState) -> RestartingState:
        return self._start(self.inner.resume(state.last))

    def _start(self, last: State) -> RestartingState:
        zero, record = jnp.zeros((), int), jnp.full((), jnp.inf, self.problem.dtype)
        return RestartingState(
            last, _numbers(last), zero, record, zero, self._next_restart_check(zero)
        )

    def refresh(self, state: RestartingState) -> RestartingState:
        return eqx.tree_at(lambda own: own.last, state, self.inner.refresh(state.last))

    def apply(self, state: RestartingState, draw: Draw) -> RestartingState:
        return self._checked_if_due(self._after(state, self.inner.apply(state.last, draw), 1))

    def run(
        self, state: RestartingState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[RestartingState, Work]:
        stride, offset = self._stride, start - state.time

        def to_sample(state: RestartingState, _: Index, left: Index) -> tuple[State, Work]:
            count = jnp.minimum(stride - state.time % stride, left)
            last, work = self.inner.run(state.last, key, count, offset + state.time)
            return self._after(state, last, count), work

        def to_restart_check(state: RestartingState, _: Index, left: Index) -> tuple[State, Work]:
            count = jnp.minimum(state.review - state.time, left)
            state, work = in_stretches(to_sample, state, count)
            return self._checked_if_due(state), work

        return in_stretches(to_restart_check, state, steps)

    def _after(self, state: RestartingState, last: State, steps: int | Index) -> RestartingState:
        time = state.time + steps
        is_sampled = (time > state.time) & (time % self._stride == 0)
        samples = state.samples + is_sampled

        def included(mean: Array, new: Array) -> Array:
            moved = mean + (new - mean) / jnp.maximum(samples, 1).astype(mean.dtype)
            return jnp.where(is_sampled, jnp.where(jnp.isfinite(moved), moved, new), mean)

        mean = jax.tree.map(included, state.mean, _numbers(last))
        return RestartingState(last, mean, samples, state.record, time, state.review)

    def _checked_if_due(self, state: RestartingState) -> RestartingState:
        is_due = state.time == state.review
        return lax.cond(
            eqxi.unvmap_any(is_due),
            lambda state: tree.where(true_unless_batched(is_due), self._checked(state), state),
            lambda state: state,
            state,
        )

    def _checked(self, state: RestartingState) -> RestartingState:
        mean = self.inner.refresh(eqx.combine(state.mean, state.last))
        of_mean, of_last = constant(self)._residuals(*constant((mean, state.last)))
        least = jnp.fmin(of_mean, of_last)
        has_gained = least <= _ENOUGH * state.record
        is_long = state.samples * self._stride >= _LONGEST_SHARE * state.time
        return RestartingState(
            last=tree.where(has_gained & (of_mean < of_last), mean, state.last),
            mean=state.mean,
            samples=jnp.where(has_gained | is_long, 0, state.samples),
            record=jnp.where(has_gained, least, state.record),
            time=state.time,
            review=self._next_restart_check(state.time),
        )

    def _residuals(self, mean: State, last: State) -> Array:
        """The optimality residuals of both states, in the metric of the steps."""
        optimality, (gamma, tau) = OptimalityCheck.of(self.problem), self.inner.trial_steps(last)

        def point(state: State) -> tuple[Vector, Vector | None, Vector]:
            v = state.v if hasattr(state, "v") else self.problem.K.adjoint(state.u)
            return state.x, state.u, v

        def residual(point: tuple[Vector, Vector | None, Vector]) -> Scalar:
            trial = optimality.trial(*point, gamma, tau)
            return length((gamma, tau), (trial.dual.value, trial.primal.value))

        return lax.map(
            residual, jax.tree.map(lambda *both: jnp.stack(both), point(mean), point(last))
        )


def _numbers(state: State) -> State:
    """The parts of a state that are averaged, with None for counters and for the balance."""
    if isinstance(state, BalancedState):
        return dataclasses.replace(eqx.filter(state, False), last=_numbers(state.last))
    return eqx.filter(state, eqx.is_inexact_array)


def _count(steps: Constant) -> Index:
    return jnp.clip(jnp.nan_to_num(jnp.asarray(steps), nan=1), 1, 2**30).astype(int)
