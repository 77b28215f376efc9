"""What PD3O and Condat-Vu share: both take the whole prox of h, and only G is random."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core import tree
from .._core.checks import Requirement, positive, require_scalar
from .._core.draws import Draw, Outcomes
from .._core.dtypes import as_optional_inexact
from .._core.types import Constant, Scalar, Vector
from ..functions import Function
from ..gradients import Estimator, Exact, Oracle, require_estimator
from ..problem import Blocks, Problem
from ._base import Conditions, Solver, State, Stepper
from ._estimated import Forward, scheduled
from ._guarantee import bregman
from ._work import Work

# The theorems need gamma tau |K|^2 strictly below 1.
DEFAULT_COUPLING = 0.999


class WholeProxSolver(Solver):
    """The arguments of such a method."""

    gradient: Estimator = eqx.field(default=Exact(), converter=require_estimator)
    gamma: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    tau: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)
    _: dataclasses.KW_ONLY
    check_steps: bool = eqx.field(default=True, static=True)

    def requirements(self) -> Iterator[Requirement]:
        for name, step in (("gamma", self.gamma), ("tau", self.tau)):
            if step is not None:
                require_scalar(name, step)
            yield from positive(name, step)

    def _input_conditions(self, forward: Forward) -> list[Requirement]:
        """That given steps are positive, and that f tells enough to choose an absent gamma."""
        return [*self.requirements(), *([forward.is_known()] if self.gamma is None else [])]


class WholeProxStepper(Stepper):
    """A subclass defines `move`. Its state has x, u, v = K'u and the estimator's memory."""

    problem: Problem
    conjugate: Function
    oracle: Oracle
    gamma: Scalar
    tau: Scalar
    conditions: Conditions

    @abc.abstractmethod
    def move(self, state: State, gradient: Vector) -> State:
        """The state after a step with this estimate of grad f(state.x), its memory untouched."""

    def requirements(self) -> Conditions:
        return self.conditions

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.oracle.draw(key)

    def outcomes(self) -> Outcomes:
        return self.oracle.outcomes()

    def apply(self, state: State, draw: Draw) -> State:
        return self.leave(self.update(self.enter(state), draw))

    def update(self, carry: State, draw: Draw) -> State:
        gradient, memory = self.oracle.estimate(carry.memory, carry.x, draw)
        return _with_memory(scheduled(self, carry.memory).move(carry, gradient), memory)

    def dual_step(self, u: Vector, x: Vector) -> tuple[Vector, Vector]:
        """prox_{tau h*}(u + tau Kx), and K' of it."""
        u = self.conjugate.prox(tree.add_scaled(u, self.tau, self.problem.K(x)), self.tau)
        return u, self.problem.K.adjoint(u)

    def enter(self, state: State) -> State:
        return _with_memory(state, self.oracle.enter(state.memory))

    def leave(self, carry: State) -> State:
        return _with_memory(carry, self.oracle.leave(carry.memory))

    def refresh(self, state: State) -> State:
        return _with_memory(state, self.oracle.refresh(state.memory))

    def work(self, draw: Draw) -> Work:
        proxes = Blocks(self.problem).count * self.problem.has("h")
        return Work(proxes, self.oracle.evaluations(draw))

    @property
    def initial_work(self) -> Work:
        return Work(0, self.oracle.initial_evaluations)

    @property
    def steps_per_pass(self) -> Constant:
        return self.oracle.steps_per_pass


def _with_memory(state: State, memory: Any) -> State:
    return dataclasses.replace(state, memory=memory)


def squared_norm_of(problem: Problem) -> Scalar:
    """An upper bound on |K|^2; 1 in place of 0, where any steps will do."""
    square = jnp.asarray(problem.K.spectrum().largest, problem.dtype)
    return jnp.where(square == 0, 1, square)


class Saddle(eqx.Module):
    """A solution x and u, with the subgradient of g that makes them optimal."""

    x: Vector
    u: Vector
    slope: Vector

    @classmethod
    def of(cls, problem: Problem, x: Vector, u: Vector) -> "Saddle":
        return cls(x, u, tree.scale(-1.0, tree.add(problem.f.grad(x), problem.K.adjoint(u))))

    def gap(self, problem: Problem, share: ArrayLike, x: Vector, s: Vector, u: Vector) -> Scalar:
        """min(share, 1) D_f(x) + D_g(s) + D_h*(u), for s and u in the domains of g and h*."""
        smooth = jnp.minimum(share, 1) * bregman(problem.f, x, self.x)
        primal = _divergence(problem.g, s, self.x, self.slope)
        return smooth + primal + _divergence(problem.h.conjugate(), u, self.u, problem.K(self.x))


def _divergence(function: Function, x: Vector, center: Vector, slope: Vector) -> Scalar | float:
    try:
        rise = function.finite_part(x) - function.finite_part(center)
    except NotImplementedError:
        # Some conjugates have only a prox. A divergence is never negative, so 0 claims less.
        return 0.0
    return rise - tree.inner(slope, tree.subtract(x, center))
