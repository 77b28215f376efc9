"""The RandProx recurrence."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw, Outcomes, all_heads, joint_outcomes, on_heads
from ..._core.types import Constant, Numbers, Scalar, Step, Vector
from ..._core.xla.bursts import Reads, reads_of
from ...functions import Function
from ...gradients import Memory, Oracle
from ...problem import Blocks, Problem
from ...randomizers import Randomizer, Selection, is_flags, message_size
from .._base import Conditions, Pair, Stepper
from .._estimated import scheduled
from .._guarantee import Guarantee
from .._work import Work
from ._dual import DualStep, Iterates, as_dual, samples_rows, settled
from ._guarantee import RandProxGuarantee
from ._primal import LazyPrimal, Primal, longest_lazy_run


class RandProxState(eqx.Module):
    """The point x, the multiplier u, the cache v = K'u, and the gradient estimator's memory."""

    x: Vector
    u: Vector
    v: Vector
    memory: Memory


class RandProxStepper(Stepper):
    """RandProx on one problem. A draw is the pair of the estimator's and the randomizer's."""

    problem: Problem
    conjugate: Function
    randomizer: Randomizer
    oracle: Oracle
    gamma: Scalar
    tau: Float[Array, "*blocks"]
    conditions: Conditions
    growth: Float[Array, "*blocks"]

    def __init__(
        self,
        problem: Problem,
        conjugate: Function,
        randomizer: Randomizer,
        oracle: Oracle,
        gamma: Scalar,
        tau: Float[Array, "*blocks"],
        conditions: Conditions,
    ):
        self.problem, self.conjugate, self.conditions = problem, conjugate, conditions
        self.randomizer, self.oracle, self.gamma, self.tau = randomizer, oracle, gamma, tau
        # 1 + omega is kept, so that a step reads one block's entry without forming all.
        self.growth = 1 + jnp.asarray(randomizer.omega(Blocks(problem)), gamma.dtype)

    def requirements(self) -> Conditions:
        return self.conditions

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.problem)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> RandProxState:
        x, u = self.problem.start(x0, u0)
        v = tree.zeros(self.problem.like) if u0 is None else self.problem.K.adjoint(u)
        return RandProxState(x, u, v, self.oracle.init(x))

    def draw(self, key: PRNGKeyArray) -> Draw:
        # A key is split only if two parts need one: splitting costs as much as drawing.
        keys = (key, key) if self.oracle.is_exact else jax.random.split(key)
        return self.oracle.draw(keys[0]), self.randomizer.draw(keys[1], self.blocks)

    def outcomes(self) -> Outcomes:
        return joint_outcomes(self.oracle.outcomes(), self.randomizer.outcomes(self.blocks))

    def guarantee(self, solution: Pair) -> Guarantee:
        return RandProxGuarantee.of(self, *self.problem.start(solution.x, solution.u))

    def apply(self, state: RandProxState, draw: Draw) -> RandProxState:
        return self.leave(self.update(self._carry(state, Primal(state.x, state.v)), draw))

    def update(self, carry: tuple[Iterates, Memory], draw: Draw) -> tuple[Iterates, Memory]:
        (primal, dual), memory = carry
        gradient_draw, dual_draw = draw
        self = scheduled(self, memory)
        if isinstance(primal, LazyPrimal):
            primal = primal.forward_backward(self.problem, self.gamma)
        else:
            gradient, memory = self.oracle.estimate(memory, primal.x, gradient_draw)
            forward = tree.subtract_scaled(primal.x, self.gamma, tree.add(gradient, primal.v))
            primal = Primal(self.problem.g.prox(forward, self.gamma), primal.v)
        dual_step = partial(self._dual_step.take, dual_draw)
        return on_heads(dual_draw, dual_step, Iterates(primal, dual)), memory

    @property
    def _dual_step(self) -> DualStep:
        return DualStep(
            self.blocks, self.conjugate, self.randomizer, self.gamma, self.tau, self.growth
        )

    @property
    def selection_like(self) -> Selection | None:
        """The shape of the blocks that a step samples; None if it takes all."""
        return jax.eval_shape(
            lambda: self.randomizer.selection(self.randomizer.draw(jax.random.key(0), self.blocks))
        )

    def _carry(self, state: RandProxState, primal: Primal | LazyPrimal) -> tuple[Iterates, Memory]:
        selection = self.selection_like if self.randomizer.keeps_or_drops else None
        dual = as_dual(state.u, selection, self.blocks)
        return Iterates(primal, dual), self.oracle.enter(state.memory)

    @property
    def _is_lazy(self) -> bool:
        problem = self.problem
        if not (
            problem.f.is_isotropic and problem.g.is_isotropic and self.randomizer.keeps_or_drops
        ):
            return False
        # A coin would have a waiting member of a batch copy its vectors at every step.
        draw = jax.eval_shape(lambda: self.draw(jax.random.key(0)))
        if not self.oracle.is_exact or all_heads(draw) is not True:
            return False
        return problem.K.has_rows and samples_rows(self.selection_like, self.blocks)

    def enter(self, state: RandProxState) -> tuple[Iterates, Memory]:
        primal = Primal(state.x, state.v)
        return self._carry(state, LazyPrimal.of(primal, self.problem) if self._is_lazy else primal)

    def leave(self, carry: tuple[Iterates, Memory]) -> RandProxState:
        (primal, dual), memory = carry
        plain = primal.plain()
        return RandProxState(plain.x, settled(dual), plain.v, self.oracle.leave(memory))

    def reads(self, draws: Draw) -> list[Reads]:
        reads = self.oracle.reads(draws[0])
        if not samples_rows(self.selection_like, self.blocks):
            return reads
        data = self.problem.K, self.problem.h, self.tau, self.growth
        rows: Any = jax.vmap(self.randomizer.selection)(draws[1])
        return reads + reads_of(data, self.blocks.count, rows)

    @property
    def longest_run(self) -> Constant:
        return longest_lazy_run(self.problem, self.gamma) if self._is_lazy else jnp.inf

    def refresh(self, state: RandProxState) -> RandProxState:
        v = self.problem.K.adjoint(state.u)
        return RandProxState(state.x, state.u, v, self.oracle.refresh(state.memory))

    def work(self, draw: Draw) -> Work:
        gradient_draw, dual_draw = draw
        selection = self.randomizer.selection(dual_draw)
        blocks: int | Array = self.blocks.count
        if selection is not None:
            blocks = jnp.sum(selection) if is_flags(selection) else len(selection)
        proxes = blocks * self.problem.has("h") * all_heads(dual_draw)
        return self.with_traffic(Work(proxes, self.oracle.evaluations(gradient_draw)))

    @property
    def initial_work(self) -> Work:
        return Work(0, self.oracle.initial_evaluations)

    @property
    def steps_per_pass(self) -> Constant:
        return jnp.maximum(self.randomizer.steps_per_pass(self.blocks), self.oracle.steps_per_pass)

    @property
    def message_size(self) -> int | None:
        return message_size(self.randomizer, self.problem)

    def trial_steps(self, state: RandProxState) -> tuple[Step, Step]:
        # Skipping shortens tau by the factor p, which a step that never skips can take back.
        only_skips = self.randomizer.keeps_or_drops and self.selection_like is None
        tau = self.tau * self.growth if only_skips else self.tau
        return self.gamma, self.blocks.spread(tau)
