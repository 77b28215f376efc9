"""The RandProx recurrence."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import tree
from ..._core.batching import when
from ..._core.draws import Draw, Outcomes, all_heads, joint_outcomes, on_heads
from ..._core.tables import Table, take_rows
from ..._core.types import Constant, Indices, Numbers, Scalar, Step, Vector
from ...functions import Function, SeparableSum
from ...gradients._base import Memory, Oracle
from ...gradients._exact import ExactOracle
from ...operators import Operator
from ...problem import Blocks, Problem
from ...randomizers import Randomizer
from .._base import Conditions, Pair, Stepper, Work
from .._guarantee import Guarantee
from ._guarantee import RandProxGuarantee
from ._primal import LazyPrimal, Primal, is_round, is_sparse, longest_lazy_run


class RandProxState(eqx.Module):
    """The point x, the multiplier u, the cache v = K'u, and the gradient estimator's memory."""

    x: Vector
    u: Vector
    v: Vector
    memory: Memory


class _Iterates(NamedTuple):
    primal: Primal | LazyPrimal
    dual: Vector | Table


class RandProxStepper(Stepper):
    """RandProx on one problem. A draw is the pair of the estimator's and the randomizer's."""

    problem: Problem
    conjugate: Function
    randomizer: Randomizer
    oracle: Oracle
    gamma: Scalar
    tau: Float[Array, "*blocks"]
    conditions: Conditions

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
        keys = (key, key) if isinstance(self.oracle, ExactOracle) else jax.random.split(key)
        return self.oracle.draw(keys[0]), self.randomizer.draw(keys[1], self.blocks)

    def outcomes(self) -> Outcomes:
        return joint_outcomes(self.oracle.outcomes(), self.randomizer.outcomes(self.blocks))

    def guarantee(self, solution: Pair) -> Guarantee:
        return RandProxGuarantee.of(self, *self.problem.start(solution.x, solution.u))

    def apply(self, state: RandProxState, draw: Draw) -> RandProxState:
        return self.leave(self.update(self._carry(state, Primal(state.x, state.v)), draw))

    def update(self, carry: tuple[_Iterates, Memory], draw: Draw) -> tuple[_Iterates, Memory]:
        (primal, dual), memory = carry
        gradient_draw, dual_draw = draw
        if isinstance(primal, LazyPrimal):
            primal = primal.forward_backward(self.problem, self.gamma)
        else:
            gradient, memory = self.oracle.estimate(memory, primal.x, gradient_draw)
            forward = tree.subtract_scaled(primal.x, self.gamma, tree.add(gradient, primal.v))
            primal = Primal(self.problem.g.prox(forward, self.gamma), primal.v)
        dual_step = self._keep_or_drop if self.randomizer.keeps_or_drops else self._compress
        iterates = on_heads(dual_draw, partial(dual_step, dual_draw), _Iterates(primal, dual))
        return iterates, memory

    def _keep_or_drop(self, draw: Draw, iterates: _Iterates) -> _Iterates:
        """The dual step when each block of u either takes its prox or stays."""
        indices = self.randomizer.selection(draw)
        if indices is None:
            return self._update_all(iterates)
        if self.blocks.are_terms:
            return self._update_terms(indices, iterates)
        return self._update_rows(indices, iterates)

    def _update_all(self, iterates: _Iterates) -> _Iterates:
        primal, u = iterates
        assert isinstance(primal, Primal)
        K = self.problem.K
        u = _dual_prox(self.conjugate, u, primal.image(K), self.blocks.spread(self.tau))
        v = K.adjoint(u)
        x = tree.subtract_scaled(primal.x, self._pull, tree.subtract(v, primal.v))
        return _Iterates(Primal(x, v), u)

    def _update_rows(self, indices: Indices, iterates: _Iterates) -> _Iterates:
        primal, table = iterates
        u = table.settled()
        K, old = self.blocks.row_operator(indices), take_rows(u, indices)
        tau, pull = (
            self.blocks.spread(take_rows(values, indices) if values.ndim else values, old)
            for values in (self.tau, self._pull)
        )
        conjugate = self.conjugate.rows(indices, self.blocks.like)
        new = _dual_prox(conjugate, old, primal.image(K), tau)
        primal = primal.absorb(K, tree.subtract(new, old), pull)
        return _Iterates(primal, Table.pending(u, indices, new))

    def _update_terms(self, indices: Indices, iterates: _Iterates) -> _Iterates:
        assert isinstance(self.conjugate, SeparableSum)
        trial, conjugates, n = iterates.primal, self.conjugate.functions, self.blocks.count
        taus, pulls = jnp.broadcast_to(self.tau, n), jnp.broadcast_to(self._pull, n)

        def update_term(i: int, K: Operator, own: _Iterates) -> _Iterates:
            new = _dual_prox(conjugates[i], own.dual, trial.image(K), taus[i])
            return _Iterates(own.primal.absorb(K, tree.subtract(new, own.dual), pulls[i]), new)

        primal, u = trial, list(iterates.dual)
        for i, K in enumerate(self.blocks.term_operators):
            is_drawn = jnp.any(indices == i)
            primal, u[i] = when(is_drawn, partial(update_term, i, K), _Iterates(primal, u[i]))
        return _Iterates(primal, tuple(u))

    def _compress(self, draw: Draw, iterates: _Iterates) -> _Iterates:
        """The dual step for any randomizer. The prox is still taken only where R looks."""
        primal, u = iterates
        indices = self.randomizer.selection(draw)
        renewed = self._keep_or_drop(draw, _Iterates(primal, self._as_dual(u, indices))).dual
        renewed = renewed.settled() if isinstance(renewed, Table) else renewed
        d = self.randomizer.apply(draw, tree.subtract(renewed, u), self.blocks)
        change = tree.scale(self.blocks.spread(self.gamma / self._pull), d)
        primal = primal.absorb(self.problem.K, change, self.blocks.spread(self._pull))
        return _Iterates(primal, tree.add(u, change))

    @property
    def _pull(self) -> Float[Array, "*blocks"]:
        """gamma (1 + omega): how far a change of u moves x."""
        return self.gamma * (1 + self.randomizer.omega(self.blocks))

    @property
    def selection_like(self) -> Indices | None:
        """The shape of the blocks that a step samples; None if it takes all."""
        return jax.eval_shape(
            lambda: self.randomizer.selection(self.randomizer.draw(jax.random.key(0), self.blocks))
        )

    def _as_dual(self, u: Vector, indices: Indices | None) -> Vector | Table:
        return Table.of(u, len(indices)) if indices is not None and self.blocks.are_rows else u

    def _carry(self, state: RandProxState, primal: Primal | LazyPrimal) -> tuple[_Iterates, Memory]:
        indices = self.selection_like if self.randomizer.keeps_or_drops else None
        return _Iterates(primal, self._as_dual(state.u, indices)), self.oracle.enter(state.memory)

    @property
    def _is_lazy(self) -> bool:
        problem = self.problem
        if not (is_round(problem.f) and is_round(problem.g) and self.randomizer.keeps_or_drops):
            return False
        # A coin would have a waiting member of a batch copy its vectors at every step.
        draw = jax.eval_shape(lambda: self.draw(jax.random.key(0)))
        if not isinstance(self.oracle, ExactOracle) or all_heads(draw) is not True:
            return False
        return self.blocks.are_rows and is_sparse(problem.K) and self.selection_like is not None

    def enter(self, state: RandProxState) -> tuple[_Iterates, Memory]:
        primal = Primal(state.x, state.v)
        return self._carry(state, LazyPrimal.of(primal, self.problem) if self._is_lazy else primal)

    def leave(self, carry: tuple[_Iterates, Memory]) -> RandProxState:
        (primal, dual), memory = carry
        plain, u = primal.plain(), dual.settled() if isinstance(dual, Table) else dual
        return RandProxState(plain.x, u, plain.v, self.oracle.leave(memory))

    @property
    def longest_run(self) -> Constant:
        return longest_lazy_run(self.problem, self.gamma) if self._is_lazy else jnp.inf

    def refresh(self, state: RandProxState) -> RandProxState:
        v = self.problem.K.adjoint(state.u)
        return RandProxState(state.x, state.u, v, self.oracle.refresh(state.memory))

    def work(self, draw: Draw) -> Work:
        gradient_draw, dual_draw = draw
        indices = self.randomizer.selection(dual_draw)
        blocks = (self.blocks.count if indices is None else len(indices)) * self.problem.has("h")
        return Work(blocks * all_heads(dual_draw), self.oracle.evaluations(gradient_draw))

    @property
    def steps_per_pass(self) -> Constant:
        return jnp.maximum(self.randomizer.steps_per_pass(self.blocks), self.oracle.steps_per_pass)

    def trial_steps(self, state: RandProxState) -> tuple[Step, Step]:
        # Skipping shortens tau by the factor p, which a step that never skips can take back.
        only_skips = self.randomizer.keeps_or_drops and self.selection_like is None
        tau = self.tau * self._pull / self.gamma if only_skips else self.tau
        return self.gamma, self.blocks.spread(tau)


def _dual_prox(conjugate: Function, u: Vector, image: Vector, tau: Step) -> Vector:
    """prox_{tau h*}(u + tau Kx)."""
    return conjugate.prox(tree.add_scaled(u, tau, image), tau)
