"""One method for as long as it is likely to be ahead, and then another.

Cheap steps are the fastest on well-conditioned data and can be hopeless on the rest, and types and
shapes do not tell which it is. Switching keeps them from ever costing the answer.
"""

from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw
from ..._core.sizes import chosen_step
from ..._core.types import Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.batching import either, true_unless_batched
from ...problem import Problem
from .._base import State, Stepper
from .._work import Work


class ThenState(eqx.Module):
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


class Then(Stepper):
    """`switch` passes of the first method, and then the second from its point.

    A step is one pass: `pass_length` steps of the first method, or one of the second.
    """

    first: Stepper
    second: Stepper
    switch: int = eqx.field(static=True)
    pass_length: int = eqx.field(static=True, default=1)

    may_stall = True

    @property  # type: ignore[misc]
    def problem(self) -> Problem:  # type: ignore[override]
        return self.second.problem

    @property  # type: ignore[misc]
    def gamma(self) -> Step:
        return self.first.gamma

    @property  # type: ignore[misc]
    def tau(self) -> Step:
        return self.first.tau

    @property
    def method_name(self) -> str:
        return f"{self.first.method_name}, then {self.second.method_name}"

    @property
    def initial_work(self) -> Work:
        return self.first.initial_work

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> ThenState:
        return ThenState(self.first.init(x0, u0), self.second.init(x0, u0), jnp.int32(self.switch))

    def resume(self, state: ThenState) -> ThenState:
        states = self.first.resume(state.first), self.second.resume(state.second)
        return ThenState(*states, state.passes_left)

    def refresh(self, state: ThenState) -> ThenState:
        states = self.first.refresh(state.first), self.second.refresh(state.second)
        return ThenState(*states, state.passes_left)

    def trial_steps(self, state: ThenState) -> tuple[Step, Step]:
        steps = self.first.trial_steps(state.first), self.second.trial_steps(state.second)
        gamma, tau = (chosen_step(state.is_early, *own) for own in zip(*steps, strict=True))
        return gamma, tau

    def steps_to_check(self, done: Index) -> Scalar:
        early = jnp.minimum(super().steps_to_check(done), self.switch - done)
        late = self.second.steps_to_check(jnp.maximum(done - self.switch, 0))
        return jnp.where(done < self.switch, early, late)

    def has_stalled(
        self, state: ThenState, since: Index, done: Index, is_near_rounding: Flag
    ) -> Flag:
        since = jnp.maximum(since, jnp.minimum(self.switch, done))
        return ~state.is_early & self.second.has_stalled(
            state.second, since, done, is_near_rounding
        )

    def can_recover(self, state: ThenState) -> Flag:
        early, late = self.first.can_recover(state.first), self.second.can_recover(state.second)
        return jnp.where(state.is_early, early, late)

    def modeled_gradient(self, state: ThenState) -> Callable[[Vector], Vector] | None:
        early, late = (
            self.first.modeled_gradient(state.first),
            self.second.modeled_gradient(state.second),
        )
        if early is None and late is None:
            return None
        exact = self.problem.f.grad
        # A model is kept true only while its own method runs.
        return lambda x: either(
            state.is_early, lambda: (early or exact)(x), lambda: (late or exact)(x)
        )

    def draw(self, key: PRNGKeyArray) -> Draw:
        return jax.random.key_data(key) if self.first.is_random else ()

    def apply(self, state: ThenState, draw: Draw) -> ThenState:
        def early(state: ThenState) -> ThenState:
            if not self.first.is_random:
                return self._after(state, self.first.apply(state.first, ()), 1)
            key = jax.random.wrap_key_data(draw)
            return self._after(state, self.first.advance(state.first, key, self.pass_length), 1)

        def late(state: ThenState) -> ThenState:
            return ThenState(state.first, self.second.apply(state.second, ()), state.passes_left)

        return lax.cond(state.is_early, early, late, state)

    def run(
        self, state: ThenState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[ThenState, Work]:
        early = jnp.minimum(state.passes_left, steps).astype(jnp.int32)

        def one_pass(t: Index, at: tuple[State, Work]) -> tuple[State, Work]:
            first, work = self.first.run(
                at[0], jax.random.fold_in(key, start + t), self.pass_length
            )
            return tree.where(true_unless_batched(t < early), (first, tree.add(at[1], work)), at)

        if self.first.is_random:
            most = eqxi.unvmap_max(early)
            first, work = lax.fori_loop(0 * most, most, one_pass, (state.first, Work.none()))
        else:
            first, work = self.first.run(state.first, key, early * self.pass_length)
        state = self._after(state, first, early)

        def late() -> tuple[State, Work]:
            second, work = self.second.run(state.second, key, steps - early)
            return second, tree.conform(work, Work.none())

        # Out of a mere loop, XLA would hoist what the steps share, such as a Gram matrix, and
        # form it although the second method never runs.
        second, late_work = either(steps > early, late, lambda: (state.second, Work.none()))
        return ThenState(state.first, second, state.passes_left), tree.add(work, late_work)

    def _after(self, old: ThenState, first: State, passes: int | Index) -> ThenState:
        # If the first method has failed, the second goes on from the last finite point.
        is_sound = tree.every(jnp.isfinite, (first.x, first.u))
        left = jnp.where(is_sound, old.passes_left - passes, 0)
        point = tree.where(is_sound, (first.x, first.u), (old.first.x, old.first.u))
        switches = old.is_early & (left == 0)
        second = either(switches, lambda: self.second.init(*point), lambda: old.second)
        return ThenState(first, second, left)
