"""What the parts around a named method share."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import tree
from ..._core.types import Constant, Index, Vector
from ...problem import Problem
from .._base import Solver, State, Stepper
from .._work import Work


class Wrapper(Solver):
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

    def bind(self, problem: Problem) -> Stepper:
        solver: Solver = self
        kinds = set()
        while isinstance(solver, Wrapper):
            kinds.add(type(solver))
            solver = solver.solver
        for kind in sorted(kinds, key=lambda kind: kind.rank):
            solver = kind(solver)
        assert isinstance(solver, Wrapper)
        return solver.wrap(problem)


def method_of(stepper: Stepper) -> str:
    """The name that a solution gives this stepper."""
    return getattr(stepper, "method", type(stepper).__name__.replace("Stepper", ""))


class WrappingStepper(Stepper):
    """A stepper whose steps cost what those of the method's own do."""

    inner: eqx.AbstractVar[Stepper]

    @property
    def steps_per_pass(self) -> Constant:
        return self.inner.steps_per_pass

    @property
    def initial_work(self) -> Work:
        return self.inner.initial_work

    @property
    def message_size(self) -> Constant | None:
        return self.inner.message_size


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
