"""Ergodic averages of any method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..._core import dtypes, tree
from ..._core.draws import Draw
from ..._core.types import Index, Numbers, Vector
from ...problem import Problem
from .._base import Pair, Solver, State, Stepper
from .._guarantee import BorrowedGuarantee, Guarantee
from ._base import Wrapper


class Averaged(Solver):
    """The method `solver`, with x and u replaced by the means of x_0..x_t and u_0..u_t.

    The theorems without a linear rate are about these means, and they quiet the noise of SGD.
    They approach the solution only as 1/t, even where the iterates are much faster, so give
    `solve` a loose tolerance. Skipped proxes stay skipped, but every step touches all of x and u.
    """

    solver: Solver

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"Averaged needs a method such as `rp.PDDY()`, got {self.solver!r}")

    def bind(self, problem: Problem) -> Stepper:
        return AveragedStepper(self.solver.bind(problem))

    def as_written(self) -> str:
        return f"Averaged({self.solver.as_written()})"


class Means(NamedTuple):
    """The means of `length` iterates.

    Attributes:
        dual: the mean of u, or of v if the method has no u.
        owed: what rounding has kept out of x and dual. Without it, a mean in float32 would stop
            moving after a few thousand steps.
    """

    x: Vector
    dual: Vector
    owed: tuple[Vector, Vector]
    length: Index

    @classmethod
    def of(cls, state: State) -> "Means":
        pair = _averaged_parts(state)
        return cls(*pair, tree.zeros(pair), jnp.ones((), int))

    def including(self, state: State) -> "Means":
        length = self.length + (self.length < jnp.iinfo(self.length.dtype).max)
        old = self.x, self.dual
        share = 1 / length.astype(dtypes.precision(old))
        due = tree.add_scaled(self.owed, share, tree.subtract(_averaged_parts(state), old))
        x, dual = new = tree.add(old, due)
        return Means(x, dual, tree.subtract(due, tree.subtract(new, old)), length)


def _averaged_parts(state: State) -> tuple[Vector, Vector]:
    return state.x, state.v if state.u is None else state.u


class AveragedState(eqx.Module):
    """`x` and `u` are the means so far, and `last` is the method's own state."""

    last: State
    means: Means

    @property
    def x(self) -> Vector:
        return self.means.x

    @property
    def u(self) -> Vector | None:
        return None if self.last.u is None else self.means.dual

    @property
    def v(self) -> Vector:
        """The mean of v = K'u, for a method that keeps only that."""
        if self.last.u is not None:
            raise AttributeError("This state has u, and does not keep v = K'u")
        return self.means.dual


class AveragedStepper(Wrapper):
    """A stepper with running means beside it."""

    inner: Stepper

    # Means improve slowly for ever.
    may_stall = False

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> AveragedState:
        state = self.inner.init(x0, u0)
        return AveragedState(state, Means.of(state))

    def apply(self, state: AveragedState, draw: Draw) -> AveragedState:
        last = self.inner.apply(state.last, draw)
        return AveragedState(last, state.means.including(last))

    def enter(self, state: AveragedState) -> tuple[PyTree[Array], Means]:
        return self.inner.enter(state.last), state.means

    def update(self, carry: tuple[PyTree[Array], Means], draw: Draw) -> tuple[PyTree[Array], Means]:
        inner = self.inner.update(carry[0], draw)
        return inner, carry[1].including(self.inner.leave(inner))

    def leave(self, carry: tuple[PyTree[Array], Means]) -> AveragedState:
        return AveragedState(self.inner.leave(carry[0]), carry[1])

    def refresh(self, state: AveragedState) -> AveragedState:
        return AveragedState(self.inner.refresh(state.last), state.means)

    def resume(self, state: AveragedState) -> AveragedState:
        means = state.means
        if state.u is None:
            at_means = eqx.tree_at(lambda last: last.v, state.last, means.dual)
            means = means._replace(dual=self.inner.resume(at_means).v)
        return AveragedState(self.inner.resume(state.last), means)

    def guarantee(self, solution: Pair) -> Guarantee:
        """The method's own guarantee. Summed over the steps, its `descent` bounds the means."""
        inner = self.inner.guarantee(solution)
        return BorrowedGuarantee(inner, Partial(_last), Partial(_with_fresh_means))


def _last(state: AveragedState) -> Any:
    return state.last


def _with_fresh_means(last: Any) -> AveragedState:
    return AveragedState(last, Means.of(last))
