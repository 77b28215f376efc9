"""Ergodic averages of any method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core import dtypes, tree
from .._core.draws import Draw, Outcomes
from .._core.types import Constant, Index, Numbers, Scalar, Step, Vector
from ..problem import Problem
from ._base import Pair, Solver, State, Stepper, Work
from ._guarantee import Guarantee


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


class Means(NamedTuple):
    """The means of `length` iterates. `dual` is that of u, or of v if the method has no u."""

    x: Vector
    dual: Vector
    length: Index

    @classmethod
    def of(cls, state: State) -> "Means":
        return cls(state.x, state.v if state.u is None else state.u, jnp.ones((), int))

    def including(self, state: State) -> "Means":
        count = self.length + (self.length < jnp.iinfo(self.length.dtype).max)
        old, new = self[:2], Means.of(state)[:2]
        share = 1 / count.astype(dtypes.precision(old))
        x, dual = tree.add_scaled(old, share, tree.subtract(new, old))
        return Means(x, dual, count)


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


class AveragedStepper(Stepper):
    """A stepper with running means beside it."""

    inner: Stepper

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        return self.inner.problem

    @property
    def gamma(self) -> Step:  # type: ignore[override]
        return self.inner.gamma

    @property
    def tau(self) -> Step:  # type: ignore[override]
        return self.inner.tau

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> AveragedState:
        state = self.inner.init(x0, u0)
        return AveragedState(state, Means.of(state))

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.inner.draw(key)

    def outcomes(self) -> Outcomes:
        return self.inner.outcomes()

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
        inner = self.inner.guarantee(solution)
        return _OfLastState(inner, inner.theorem, inner.rate, inner.noise)

    def work(self, draw: Draw) -> Work:
        return self.inner.work(draw)

    def trial_steps(self, state: AveragedState) -> tuple[Step, Step]:
        return self.inner.trial_steps(state.last)

    @property
    def initial_work(self) -> Work:
        return self.inner.initial_work

    @property
    def longest_run(self) -> Constant:
        return self.inner.longest_run

    @property
    def steps_per_pass(self) -> Constant:
        return self.inner.steps_per_pass


class _OfLastState(Guarantee):
    """The method's own guarantee. Summed over the steps, its `descent` bounds the means."""

    inner: Guarantee
    theorem: Int[Array, ""]
    rate: Scalar
    noise: Scalar

    @property
    def statement(self) -> str:
        return self.inner.statement

    def lyapunov(self, state: AveragedState) -> Scalar:
        return self.inner.lyapunov(state.last)

    def descent(self, state: AveragedState, following: AveragedState) -> Scalar:
        return self.inner.descent(state.last, following.last)

    def coordinates(self, state: AveragedState) -> Any:
        return self.inner.coordinates(state.last)

    def state(self, coordinates: Any) -> AveragedState:
        last = self.inner.state(coordinates)
        return AveragedState(last, Means.of(last))
