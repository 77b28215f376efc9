"""The primal-only recurrence."""

from types import SimpleNamespace

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw, Outcomes, all_heads, on_heads
from ..._core.types import Constant, Numbers, Scalar, Step, Vector
from ..._core.xla.staging import jit
from ...gradients import Memory
from ...problem import Blocks, Problem
from .._base import Conditions, Pair, Stepper
from .._estimated import scheduled
from .._guarantee import BorrowedGuarantee, Guarantee
from .._randprox._kernel import RandProxState, RandProxStepper
from .._work import Work
from ._equations import Equations


class PrimalOnlyState(eqx.Module):
    """The point x, v = K'u in the range of W, and the gradient estimator's memory."""

    x: Vector
    v: Vector
    memory: Memory

    @property
    def u(self) -> None:
        return None


class PrimalOnlyStepper(Stepper):
    """RandProx for Kx = b, seen through v = K'u.

        xh = x - gamma G(x) - gamma v,      d = tau R(W xh - a)
        v <- v + d / (1 + omega),           x <- xh - gamma d

    Attributes:
        lifted: the same method with u, which lends its steps, its draws and its theorems.
    """

    problem: Problem
    gamma: Scalar
    tau: Float[Array, "*blocks"]
    equations: Equations
    lifted: RandProxStepper
    conditions: Conditions

    def requirements(self) -> Conditions:
        return (*self.conditions, *self.lifted.requirements())

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> PrimalOnlyState:
        x, u = self.problem.start(x0, u0)
        v = tree.zeros(self.problem.like) if u0 is None else self.problem.K.adjoint(u)
        if u0 is not None:
            for requirement in self.equations.start_requirements(v):
                requirement.enforce()
            # A traced u0 cannot be refused, so its part outside the range is dropped.
            v = self.equations.without_drift(v)
        return PrimalOnlyState(x, v, self.lifted.oracle.init(x))

    def resume(self, state: PrimalOnlyState) -> PrimalOnlyState:
        # A part of v outside the range would stay for good, and tilt the objective unnoticed.
        return PrimalOnlyState(state.x, self.equations.project(state.v), state.memory)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.lifted.draw(key)

    def outcomes(self) -> Outcomes:
        return self.lifted.outcomes()

    def apply(self, state: PrimalOnlyState, draw: Draw) -> PrimalOnlyState:
        return self.leave(self.update(self.enter(state), draw))

    def update(self, carry: PrimalOnlyState, draw: Draw) -> PrimalOnlyState:
        method, (gradient_draw, dual_draw) = scheduled(self.lifted, carry.memory), draw
        randomizer, blocks = method.randomizer, method.blocks

        def correct(pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x, v = pair
            d = randomizer.apply(dual_draw, self.equations.residual(x), blocks)
            v = tree.add_scaled(v, blocks.spread(method.tau / method.growth), d)
            return tree.subtract_scaled(x, blocks.spread(method.gamma * method.tau), d), v

        gradient, memory = method.oracle.estimate(carry.memory, carry.x, gradient_draw)
        forward = tree.subtract_scaled(carry.x, method.gamma, tree.add(gradient, carry.v))
        x, v = on_heads(dual_draw, correct, (forward, carry.v))
        return PrimalOnlyState(x, v, memory)

    def enter(self, state: PrimalOnlyState) -> PrimalOnlyState:
        return PrimalOnlyState(state.x, state.v, self.lifted.oracle.enter(state.memory))

    def leave(self, carry: PrimalOnlyState) -> PrimalOnlyState:
        return PrimalOnlyState(carry.x, carry.v, self.lifted.oracle.leave(carry.memory))

    def refresh(self, state: PrimalOnlyState) -> PrimalOnlyState:
        v = self.equations.without_drift(state.v)
        return PrimalOnlyState(state.x, v, self.lifted.oracle.refresh(state.memory))

    def guarantee(self, solution: Pair) -> Guarantee:
        """The guarantee of the lifted method, at the shortest u with K'u = v.

        So |u - u*|^2 is <v - v*, pinv(W) (v - v*)>, with v* = -grad f(x*) (RandProx, Theorem 6).
        """
        x, u = _solution_pair(self, self.problem.start(solution.x)[0])
        lifted = self.lifted.guarantee(SimpleNamespace(x=x, u=u))
        return BorrowedGuarantee(lifted, Partial(_lift, self.equations), Partial(_drop_multiplier))

    def work(self, draw: Draw) -> Work:
        # Whatever a sketch keeps of Wx - a, all of it is formed.
        proxes = Blocks(self.problem).count * all_heads(draw[1])
        return self.with_traffic(Work(proxes, self.lifted.work(draw).gradient_evaluations))

    @property
    def initial_work(self) -> Work:
        return self.lifted.initial_work

    @property
    def steps_per_pass(self) -> Constant:
        return self.lifted.steps_per_pass

    @property
    def message_size(self) -> Constant | None:
        return self.equations.message_size(self.problem.like)

    def trial_steps(self, state: PrimalOnlyState) -> tuple[Step, Step]:
        return self.gamma, self.equations.dual_step(jnp.min(self.tau))


@jit
def _solution_pair(stepper: PrimalOnlyStepper, x: Vector) -> tuple[Vector, Vector]:
    return x, stepper.equations.multiplier(tree.scale(-1.0, stepper.problem.f.grad(x)))


def _lift(equations: Equations, state: PrimalOnlyState) -> RandProxState:
    return RandProxState(state.x, equations.multiplier(state.v), state.v, state.memory)


def _drop_multiplier(lifted: RandProxState) -> PrimalOnlyState:
    return PrimalOnlyState(lifted.x, lifted.v, lifted.memory)
