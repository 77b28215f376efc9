"""What the parts around a named method share."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw, Outcomes
from ..._core.types import Constant, Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.bursts import Reads
from ...problem import Problem
from .._base import Solver, State, Stepper
from .._work import Work


class WrappingSolver(Solver):
    """A part around a method. However they are nested, parts apply in the order of their `rank`."""

    solver: eqx.AbstractVar[Solver]
    rank: eqx.AbstractClassVar[int]

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            name = type(self).__name__
            raise TypeError(f"{name} needs a method such as `rp.PDDY()`, got {self.solver!r}")

    @abc.abstractmethod
    def wrap(self, problem: Problem) -> Stepper:
        """`bind`, for a `solver` that holds only parts of lower rank."""

    def as_written(self) -> str:
        return f"{type(self).__name__}({self.solver.as_written()})"

    def bind(self, problem: Problem) -> Stepper:
        solver: Solver = self
        kinds = set()
        while isinstance(solver, WrappingSolver):
            kinds.add(type(solver))
            solver = solver.solver
        for kind in sorted(kinds, key=lambda kind: kind.rank):
            solver = kind(solver)
        assert isinstance(solver, WrappingSolver)
        return solver.wrap(problem)


class Wrapper(Stepper):
    """A stepper around another, which answers for it in all that a subclass does not change."""

    inner: eqx.AbstractVar[Stepper]

    def inner_state(self, state: State) -> State:
        """The part of a state that is the inner stepper's."""
        return state.last

    @property  # type: ignore[misc]
    def problem(self) -> Problem:  # type: ignore[override]
        return self.inner.problem

    @property  # type: ignore[misc]
    def gamma(self) -> Step:
        return self.inner.gamma

    @property  # type: ignore[misc]
    def tau(self) -> Step:
        return self.inner.tau

    @property
    def method_name(self) -> str:
        return self.inner.method_name

    @property
    def reason(self) -> str:
        return self.inner.reason

    @property
    def failure_note(self) -> str:
        return self.inner.failure_note

    @property
    def may_stall(self) -> bool:  # type: ignore[override]
        return self.inner.may_stall

    @property
    def takes_few_steps(self) -> bool:  # type: ignore[override]
        return self.inner.takes_few_steps

    @property
    def steps_per_pass(self) -> Constant:
        return self.inner.steps_per_pass

    @property
    def longest_run(self) -> Constant:
        return self.inner.longest_run

    @property
    def initial_work(self) -> Work:
        return self.inner.initial_work

    @property
    def message_size(self) -> Constant | None:
        return self.inner.message_size

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.inner.draw(key)

    def outcomes(self) -> Outcomes:
        return self.inner.outcomes()

    def work(self, draw: Draw) -> Work:
        return self.inner.work(draw)

    def reads(self, draws: Draw) -> list[Reads]:
        return self.inner.reads(draws)

    def steps_to_check(self, done: Index) -> Scalar:
        return self.inner.steps_to_check(done)

    def trial_steps(self, state: State) -> tuple[Step, Step]:
        return self.inner.trial_steps(self.inner_state(state))

    def has_stalled(self, state: State, since: Index, done: Index, is_near_rounding: Flag) -> Flag:
        return self.inner.has_stalled(self.inner_state(state), since, done, is_near_rounding)

    def can_recover(self, state: State) -> Flag | bool:
        return self.inner.can_recover(self.inner_state(state))


class Viewing(Wrapper):
    """A wrapper that takes the inner stepper's steps, and only shows its state in another form."""

    @abc.abstractmethod
    def shown(self, last: State) -> State:
        """The inverse of `inner_state`."""

    def apply(self, state: State, draw: Draw) -> State:
        return self.shown(self.inner.apply(self.inner_state(state), draw))

    def run(
        self, state: State, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[State, Work]:
        last, work = self.inner.run(self.inner_state(state), key, steps, start)
        return self.shown(last), work

    def caught_up(self, state: State, key: PRNGKeyArray, steps: int | Index) -> State:
        return self.shown(self.inner.caught_up(self.inner_state(state), key, steps))

    def refresh(self, state: State) -> State:
        return self.shown(self.inner.refresh(self.inner_state(state)))

    def resume(self, state: State) -> State:
        return self.shown(self.inner.resume(self.inner_state(state)))


class Named(Viewing):
    """The same stepper, with the name and the reason that a solution gives."""

    inner: Stepper
    name: str = eqx.field(static=True)
    why: str = eqx.field(static=True, default="")

    @property
    def method_name(self) -> str:
        return self.name

    @property
    def reason(self) -> str:
        return self.why

    def inner_state(self, state: State) -> State:
        return state

    def shown(self, last: State) -> State:
        return last

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> State:
        return self.inner.init(x0, u0)

    def modeled_gradient(self, state: State) -> Callable[[Vector], Vector] | None:
        return self.inner.modeled_gradient(state)


class WrappedState(eqx.Module):
    """A state that shows the point of the method's own."""

    last: eqx.AbstractVar[State]

    @property
    def x(self) -> Vector:
        return self.last.x

    @property
    def u(self) -> Vector | None:
        return self.last.u

    @property
    def v(self) -> Vector:
        return self.last.v


Timed = TypeVar("Timed")


def in_stretches(
    stretch: Callable[[Timed, Index, Index], tuple[Timed, Work]], state: Timed, steps: int | Index
) -> tuple[Timed, Work]:
    """So many steps, by stretch(state, done, left), which adds those it takes to `state.time`."""
    begin = state.time  # type: ignore[attr-defined]

    def done(state: Timed) -> Index:
        return state.time - begin  # type: ignore[attr-defined]

    def go_on(at: tuple[Timed, Work]) -> tuple[Timed, Work]:
        state, work = stretch(at[0], done(at[0]), jnp.asarray(steps) - done(at[0]))
        return state, tree.add(at[1], work)

    def is_running(at: tuple[Timed, Work]) -> Array:
        return eqxi.unvmap_any(done(at[0]) < steps)

    return lax.while_loop(is_running, go_on, (state, Work.none()))
