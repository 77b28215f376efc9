"""A fallback whose set-up waits for its first step, which most solves never take."""

import dataclasses
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ...._core import tree
from ...._core.derivatives import constant
from ...._core.draws import Draw
from ...._core.sizes import chosen_step
from ...._core.types import Flag, Index, Numbers, Step, Vector
from ...._core.xla.batching import either
from ...._core.xla.staging import staged
from ....problem import Problem
from ..._base import State, Stepper
from ..._work import Work
from ._method import on_given_matrices

_method = staged(on_given_matrices)


class DeferredState(eqx.Module):
    """`set_up` holds the arrays that the method adds to the problem. Until ready, they are zero."""

    x: Vector
    u: Vector
    set_up: Any
    inner: State
    is_ready: Flag


class Deferred(Stepper):
    """The diagonal metric on a problem. gamma and tau stand in for its own until it is ready."""

    problem: Problem
    gamma: Step
    tau: Step

    may_stall = True

    @property
    def method_name(self) -> str:
        return eqx.filter_eval_shape(_method, self.problem, False).method_name

    def _parts(self) -> tuple[Any, Any]:
        """The method's new arrays, and the rest. A compiled program drops whichever is not used."""
        given = set(map(id, jax.tree.leaves(self.problem)))
        stepper = _method(self.problem, False)
        return eqx.partition(stepper, lambda leaf: eqx.is_array(leaf) and id(leaf) not in given)

    def _stepper(self, set_up: Any) -> Stepper:
        return eqx.combine(set_up, self._parts()[1])

    def _prepared(self, x: Vector, u: Vector) -> tuple[Any, State]:
        set_up, rest = self._parts()
        return set_up, eqx.combine(set_up, rest).init(x, u)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> DeferredState:
        x, u = self.problem.start(x0, u0)
        set_up, inner = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self._prepared(x, u)))
        return DeferredState(x, u, set_up, inner, jnp.array(False))

    def resume(self, state: DeferredState) -> DeferredState:
        return self.init(state.x, state.u)

    def _ready(self, state: DeferredState, is_needed: Flag | bool = True) -> DeferredState:
        def prepared(state: DeferredState) -> DeferredState:
            return DeferredState(
                state.x, state.u, *self._prepared(state.x, state.u), jnp.array(True)
            )

        return either(is_needed & ~state.is_ready, prepared, lambda state: state, state)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def apply(self, state: DeferredState, draw: Draw) -> DeferredState:
        state = self._ready(state)
        return _holding(state, self._stepper(state.set_up).apply(state.inner, ()))

    def run(
        self, state: DeferredState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[DeferredState, Work]:
        state = self._ready(state, steps > 0)
        inner, work = lax.cond(
            eqxi.unvmap_any(jnp.asarray(steps > 0)),
            lambda inner: self._stepper(state.set_up).run(inner, key, steps, start),
            lambda inner: (inner, Work.none()),
            state.inner,
        )
        return _holding(state, inner), work

    def trial_steps(self, state: DeferredState) -> tuple[Step, Step]:
        state = constant(state)
        steps = constant(self._stepper(state.set_up).trial_steps(state.inner))
        gamma, tau = (
            chosen_step(state.is_ready, own, stand_in)
            for own, stand_in in zip(steps, (self.gamma, self.tau), strict=True)
        )
        return gamma, tau


def _holding(state: DeferredState, inner: State) -> DeferredState:
    x, u = tree.where(state.is_ready, (inner.x, inner.u), (state.x, state.u))
    return dataclasses.replace(state, x=x, u=u, inner=inner)
