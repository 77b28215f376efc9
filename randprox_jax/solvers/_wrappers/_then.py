"""A random method for as long as it is likely to be ahead, and then a deterministic one.

Random methods are the fastest on well-conditioned data and can be hopeless on the rest, and types
and shapes do not tell which it is. Handing over keeps a key from ever costing the answer.
"""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw
from ..._core.types import Flag, Index, Numbers, Step, Vector
from ..._core.xla.batching import true_unless_batched
from ...problem import Problem
from .._base import State, Stepper
from .._tuning._scaling import added
from .._work import Work


class HandoverState(eqx.Module):
    """The states of both methods, and the passes that are left to the first."""

    first: State
    second: State
    passes_left: Index

    @property
    def is_early(self) -> Flag:
        return self.passes_left > 0

    @property
    def x(self) -> Vector:
        return tree.where(self.is_early, self.first.x, self.second.x)

    @property
    def u(self) -> Vector:
        return tree.where(self.is_early, self.first.u, self.second.u)


class Handover(Stepper):
    """A step is one pass: `pass_length` steps of the first method, or one of the second."""

    problem: Problem
    gamma: Step
    tau: Step
    first: Stepper
    second: Stepper
    name: str = eqx.field(static=True)
    pass_length: int = eqx.field(static=True)
    passes: int = eqx.field(static=True)

    @property
    def method(self) -> str:
        return f"{self.name} for up to {self.passes} passes, then {self.second.method}"  # type: ignore[attr-defined]

    @property
    def initial_work(self) -> Work:
        return self.first.initial_work

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> HandoverState:
        states = self.first.init(x0, u0), self.second.init(x0, u0)
        return HandoverState(*states, jnp.int32(self.passes))

    def resume(self, state: HandoverState) -> HandoverState:
        states = self.first.resume(state.first), self.second.resume(state.second)
        return HandoverState(*states, state.passes_left)

    def refresh(self, state: HandoverState) -> HandoverState:
        states = self.first.refresh(state.first), self.second.refresh(state.second)
        return HandoverState(*states, state.passes_left)

    def trial_steps(self, state: HandoverState) -> tuple[Step, Step]:
        def chosen(early: Step, late: Step) -> Step:
            zero = tree.zeros(added(early, late))
            return tree.where(state.is_early, added(zero, early), added(zero, late))

        steps = self.first.trial_steps(state.first), self.second.trial_steps(state.second)
        gamma, tau = map(chosen, *steps)
        return gamma, tau

    def can_recover(self, state: HandoverState) -> Flag:
        """Whether a trial step that overflows need not end the solve."""
        parts = (self.first, state.first), (self.second, state.second)
        early, late = (getattr(own, "can_recover", lambda _: False)(at) for own, at in parts)
        return jnp.where(state.is_early, early, late)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return jax.random.key_data(key)

    def apply(self, state: HandoverState, draw: Draw) -> HandoverState:
        def early(state: HandoverState) -> HandoverState:
            key = jax.random.wrap_key_data(draw)
            return self._after_pass(state, self.first.advance(state.first, key, self.pass_length))

        def late(state: HandoverState) -> HandoverState:
            return HandoverState(
                state.first, self.second.apply(state.second, ()), state.passes_left
            )

        return lax.cond(state.is_early, early, late, state)

    def run(
        self, state: HandoverState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[HandoverState, Work]:
        early = jnp.minimum(state.passes_left, steps).astype(jnp.int32)

        def one_pass(t: Index, at: tuple[State, Work]) -> tuple[State, Work]:
            first, work = self.first.run(
                at[0], jax.random.fold_in(key, start + t), self.pass_length
            )
            return tree.where(true_unless_batched(t < early), (first, tree.add(at[1], work)), at)

        most = eqxi.unvmap_max(early)
        first, work = lax.fori_loop(0 * most, most, one_pass, (state.first, Work.none()))
        state = self._after_pass(state, first, early)
        second, late_work = self.second.run(state.second, key, steps - early)
        return HandoverState(state.first, second, state.passes_left), tree.add(work, late_work)

    def _after_pass(
        self, old: HandoverState, first: State, passes: int | Index = 1
    ) -> HandoverState:
        # If the first method has failed, the second goes on from the last finite point.
        is_sound = old.is_early & tree.every(jnp.isfinite, (first.x, first.u))
        left = jnp.where(is_sound, old.passes_left - passes, 0)
        second = tree.where(is_sound, self.second.init(first.x, first.u), old.second)
        return HandoverState(first, second, left)
