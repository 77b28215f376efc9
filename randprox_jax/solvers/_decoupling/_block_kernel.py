"""The recurrence of SDM on lists of rows, where the dual step of a block is a matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import tree
from ..._core.derivatives import differentiated_as
from ..._core.draws import Draw, Outcomes, joint_outcomes
from ..._core.modules import Module
from ..._core.types import Constant, Flag, Index, Scalar
from ..._core.xla.tables import entry, with_entry
from ...functions import Point
from ...gradients import Memory, Oracle
from ...operators import Diagonal, Operator
from ...problem import Blocks, Problem
from ...randomizers import Randomizer
from .._base import Conditions
from .._coordinate._flat import Flat, ravel, unravel
from .._estimated import scheduled
from .._randprox._kernel import RandProxState
from .._randprox._primal import LazyPrimal, Primal, longest_lazy_run
from .._work import Work
from ._row_blocks import RowBlocks


class Iterates(NamedTuple):
    """x with v, and u unless it is not kept."""

    primal: Primal | LazyPrimal
    dual: Flat | None


Carry = tuple[Iterates, Memory]


def as_rows(blocks: RowBlocks) -> Blocks:
    """What a randomizer needs to know: one row for each block, of the same norm."""
    return Blocks(Problem(h=Point(0.0), K=Diagonal(jnp.sqrt(blocks.bounds))))


class BlockKernel(Module):
    """It takes the place of RandProx inside SDM. Its loop carries x, v and u raveled.

    A u of None is not kept, which suits affine constraints.

    Attributes:
        rows: the blocks as the randomizer sees them.
        growth: 1 / p_j.
    """

    blocks: RowBlocks
    rows: Blocks
    randomizer: Randomizer
    oracle: Oracle
    gamma: Scalar
    tau: Float[Array, " blocks"]
    growth: Float[Array, "*blocks"]
    conditions: Conditions

    @property
    def problem(self) -> Problem:
        return self.blocks.problem

    def draw(self, key: PRNGKeyArray) -> Draw:
        keys = (key, key) if self.oracle.is_exact else jax.random.split(key)
        return self.oracle.draw(keys[0]), self.randomizer.draw(keys[1], self.rows)

    def outcomes(self) -> Outcomes:
        return joint_outcomes(self.oracle.outcomes(), self.randomizer.outcomes(self.rows))

    def apply(self, state: RandProxState, draw: Draw) -> RandProxState:
        return self.leave(self.update(self.enter(state, lazily=False), draw))

    def enter(self, state: RandProxState, lazily: bool = True) -> Carry:
        like = self.problem.like
        primal = Primal(ravel(state.x, like), ravel(state.v, like))
        u = None if state.u is None else ravel(state.u, self.blocks.like)
        own = LazyPrimal.of(primal, self.problem) if lazily and self._is_lazy else primal
        return Iterates(own, u), self.oracle.enter(state.memory)

    def update(self, carry: Carry, draw: Draw) -> Carry:
        ((primal, u), memory), (gradient_draw, chosen) = carry, draw
        self, like = scheduled(self, memory), self.problem.like
        if isinstance(primal, LazyPrimal):
            primal = primal.forward_backward(self.problem, self.gamma)
        else:
            x, v = unravel(primal.x, like), unravel(primal.v, like)
            gradient, memory = self.oracle.estimate(memory, x, gradient_draw)
            z = self.problem.g.prox(
                tree.subtract_scaled(x, self.gamma, tree.add(gradient, v)), self.gamma
            )
            primal = Primal(ravel(z, like), primal.v)
        step = self.gamma * (entry(self.growth, chosen[0]) if self.growth.ndim else self.growth)
        return _take(self.blocks, chosen[0], step, Iterates(primal, u)), memory

    def leave(self, carry: Carry) -> RandProxState:
        (primal, dual), memory = carry
        plain, like = primal.plain(), self.problem.like
        x, v = unravel(plain.x, like), unravel(plain.v, like)
        u = None if dual is None else unravel(dual, self.blocks.like)
        return RandProxState(x, u, v, self.oracle.leave(memory))

    @property
    def _is_lazy(self) -> bool:
        problem = self.problem
        is_flat = getattr(problem.like, "ndim", None) == 1
        return (
            is_flat and self.oracle.is_exact and problem.f.is_isotropic and problem.g.is_isotropic
        )

    @property
    def longest_run(self) -> Constant:
        return longest_lazy_run(self.problem, self.gamma) if self._is_lazy else jnp.inf

    def work(self, draw: Draw) -> Work:
        return Work(1, self.oracle.evaluations(draw[0]))

    @property
    def initial_work(self) -> Work:
        return Work(0, self.oracle.initial_evaluations)

    @property
    def steps_per_pass(self) -> Constant:
        return jnp.maximum(self.blocks.count, self.oracle.steps_per_pass)


def _take_prox(
    blocks: RowBlocks, block: Index, step: Scalar, iterates: Iterates, padded: bool
) -> Iterates:
    """x <- prox_{step H_j}(z + step s_j), and the change of s_j that goes with it."""
    partition, matrix = blocks.partition, blocks.matrix

    def row(index: Index) -> Operator:
        return matrix.rows(index[None], matrix.domain())

    def look(found: Array, offset: Index, index: Index, present: Flag) -> Array:
        image = iterates.primal.image(row(index))[0]
        old = jnp.zeros_like(image) if iterates.dual is None else entry(iterates.dual, index)
        return with_entry(found, offset, jnp.where(present, jnp.stack([old, image]), 0))

    empty = jnp.zeros((partition.largest, 2), step.dtype)
    old, image = partition.fold(block, look, empty, padded=padded).T
    changes = blocks.renewed(block, old, image, step) - old

    def move(own: Iterates, offset: Index, index: Index, present: Flag) -> Iterates:
        change, u = jnp.where(present, entry(changes, offset), 0), own.dual
        u = None if u is None else with_entry(u, index, entry(u, index) + change)
        return Iterates(own.primal.absorb(row(index), change[None], step), u)

    return partition.fold(block, move, iterates, padded=padded)


_take = differentiated_as(
    lambda *arguments: _take_prox(*arguments, padded=True),  # type: ignore[misc]
    lambda *arguments: _take_prox(*arguments, padded=False),  # type: ignore[misc]
)
