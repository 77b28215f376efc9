"""Block-coordinate Douglas-Rachford splitting: the recurrence of all frameworks."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from ..._core import tree
from ..._core.draws import Coin, Draw, Outcomes, certain, on_heads, subset, subset_outcomes
from ..._core.types import Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.batching import when
from ..._core.xla.tables import Table, take_rows
from ...functions import Function
from ...problem import Problem
from .._base import Conditions, Pair, Stepper
from .._counter import counted
from .._guarantee import Guarantee
from .._work import Work
from ._draws import Choice, Layout
from ._frameworks import Copies, Framework, Slot, Sums, W, Z
from ._guarantee import ActivatedGuarantee
from ._systematic import Systematic
from ._terms import Term, all_terms, join, some_rows, split

Variables: TypeAlias = tuple[tuple[Any, ...], tuple[Any, ...]]
"""z and w, each with one entry for each term. An absent w_k is None."""

Relaxation: TypeAlias = Scalar | Callable[[Index], ArrayLike]
"""A number, or a function of the step number."""


class ActivatedState(eqx.Module):
    """The variables z and w, their running sums, and the x and u that their projection gives.

    `steps` counts the steps taken if the relaxation varies, and is otherwise None.
    """

    x: Vector
    u: Vector
    z: tuple[Vector, ...]
    w: tuple[Vector | None, ...]
    sums: Sums
    steps: Index | None = None


class _Carry(NamedTuple):
    variables: Variables
    sums: Sums
    steps: Index | None


class ActivatedStepper(Stepper):
    """One framework on one problem. `layout.activation(blocks)` is the draw of given blocks.

    Attributes:
        sampler: the law of the active blocks; None if it is uniform.
    """

    problem: Problem
    functions: tuple[Function, ...]
    framework: Framework
    layout: Layout
    sampler: Systematic | None
    gamma: Scalar
    tau: Scalar
    relaxation: Relaxation
    optimality_steps: tuple[Scalar, Scalar]
    conditions: Conditions

    def requirements(self) -> Conditions:
        return self.conditions

    @property
    def terms(self) -> list[Term]:
        return all_terms(self.problem, self.functions, by_rows=any(self.layout.rows))

    @property
    def slots(self) -> list[Slot]:
        return self.framework.slots(len(self.terms))

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> ActivatedState:
        x, u = self.problem.start(x0, u0)
        # The multipliers of all terms sum to zero in the space of x; the first makes up the rest.
        others = [tree.zeros(x) if u0 is None else f.grad(x) for f in self.functions[1:]]
        rest = reduce(tree.add, others, self.problem.K.adjoint(u))
        slopes = tree.scale(self.gamma, (tree.scale(-1.0, rest), *others, *split(self.problem, u)))
        images = tuple(term.operator(x) for term in self.terms)
        w = tuple(map(self.framework.partner, range(len(images)), images, slopes))
        return self.state_of((tree.subtract(images, slopes), w))

    def relaxation_at(self, steps: Index | None) -> Scalar:
        """The relaxation of the step that follows this many."""
        if not callable(self.relaxation):
            return self.relaxation
        assert steps is not None
        return jnp.asarray(self.relaxation(steps), self.gamma.dtype)

    def state_of(
        self, variables: Variables, sums: Sums | None = None, steps: Index | None = None
    ) -> ActivatedState:
        """The state with these z and w; by default, before its first step."""
        if steps is None and callable(self.relaxation):
            steps = jnp.zeros((), int)
        (z, w), terms, framework = variables, self.terms, self.framework
        if sums is None:
            sums = (tree.zeros(self.problem.like),) * framework.sum_count
            for slot in self.slots:
                K = terms[slot.term].operator
                sums = framework.absorb(sums, slot, K, variables[slot.side][slot.term])
        center = framework.center(sums)
        q = tuple(
            framework.project(Slot(Z, k), term.operator, center, z[k], w[k])
            for k, term in enumerate(terms)
        )
        u = tree.divide(tree.subtract(q, z), self.gamma)[len(self.functions) :]
        return ActivatedState(q[0], join(self.problem, u), z, w, sums, steps)

    def draw(self, key: PRNGKeyArray) -> Draw:
        layout = self.layout
        if layout.takes_all:
            return ()
        if self.sampler is not None:
            return layout.activation(self.sampler.draw(key))
        return layout.activation(subset(key, layout.count, layout.size))

    def outcomes(self) -> Outcomes:
        if self.layout.takes_all:
            return certain()
        if self.sampler is not None:
            subsets, probabilities = self.sampler.outcomes()
        else:
            subsets, probabilities = subset_outcomes(self.layout.count, self.layout.size)
        return Outcomes(jax.vmap(self.layout.activation)(subsets), probabilities)

    def guarantee(self, solution: Pair) -> Guarantee:
        return ActivatedGuarantee.of(self, solution.x, solution.u)

    def apply(self, state: ActivatedState, draw: Draw) -> ActivatedState:
        return self.leave(self.update(self.enter(state), draw))

    def update(self, carry: _Carry, draw: Draw) -> _Carry:
        solves, choices = self.layout.known(draw)
        old = _settled(carry.variables)
        new, sums = [list(side) for side in old], carry.sums
        center, relaxation = self.framework.center(sums), self.relaxation_at(carry.steps)
        for slot, choice in zip(self.slots, choices, strict=True):
            own = old[slot.side][slot.term]
            if self.terms[slot.term].rows is None:
                move = partial(self._move_whole, slot, center, old, relaxation)
                own, sums = when(choice.active, move, (own, sums))
            else:
                own, sums = self._move_rows(slot, center, old, relaxation, choice, sums)
            new[slot.side][slot.term] = own

        def solve(w: tuple[Vector, ...]) -> tuple[Vector, ...]:
            return tree.add_scaled(w, relaxation, self._solve_residual(old))

        variables = tuple(new[Z]), on_heads(Coin(solves), solve, tuple(new[W]))
        return _Carry(variables, sums, counted(carry.steps))

    def _move_whole(
        self,
        slot: Slot,
        center: Vector,
        old: Variables,
        relaxation: Scalar,
        carry: tuple[Vector, Sums],
    ) -> tuple[Vector, Sums]:
        term, (own, sums) = self.terms[slot.term], carry
        residual = self._residual(slot, term, center, old[Z][slot.term], old[W][slot.term])
        change = tree.scale(relaxation, residual)
        return tree.add(own, change), self.framework.absorb(sums, slot, term.operator, change)

    def _move_rows(
        self,
        slot: Slot,
        center: Vector,
        old: Variables,
        relaxation: Scalar,
        choice: Choice,
        sums: Sums,
    ) -> tuple[Vector | Table, Sums]:
        (active, rows), term = choice, self.terms[slot.term]
        pair = old[Z][slot.term], old[W][slot.term]
        if rows is not None:
            term, pair = some_rows(self.problem, rows), take_rows(pair, rows)
        residual = self._residual(slot, term, center, *pair, active is True or jnp.any(active))
        change = tree.scale(relaxation, residual)
        if active is not True:
            change = jax.tree.map(lambda a: jnp.where(active, a.T, 0).T, change)
        own = tree.add(pair[slot.side], change)
        if rows is not None:
            own = Table.pending(old[slot.side][slot.term], rows, own)
        return own, self.framework.absorb(sums, slot, term.operator, change)

    def _residual(
        self, slot: Slot, term: Term, center: Vector, z: Vector, w: Vector, due: Flag | bool = True
    ) -> Vector:
        """prox(2q - z) - q for the projection q. The prox of a gap w is zero."""
        q = self.framework.project(slot, term.operator, center, z, w)
        if slot.side == W:
            return tree.scale(-1.0, q)
        reflected = tree.subtract(tree.scale(2.0, q), z)
        return tree.subtract(when(due, lambda v: term.function.prox(v, self.gamma), reflected), q)

    def _solve_residual(self, variables: Variables) -> tuple[Vector, ...]:
        """The residual of the last block of Framework 1, whose prox projects on all (K_k x)."""
        assert isinstance(self.framework, Copies)
        (z, w), operators = variables, [term.operator for term in self.terms]
        total = reduce(tree.add, (K.adjoint(own) for K, own in zip(operators, z, strict=True)))
        x = self.framework.system.solve(total)
        return tree.subtract_scaled(tuple(K(x) for K in operators), 0.5, tree.add(z, w))

    def residuals(self, state: ActivatedState) -> list[Vector]:
        """How far each variable would move in a step without relaxation, if all were active."""
        center, terms = self.framework.center(state.sums), self.terms
        own = [
            self._residual(slot, terms[slot.term], center, state.z[slot.term], state.w[slot.term])
            for slot in self.slots
        ]
        return own + ([self._solve_residual((state.z, state.w))] if self.layout.has_solve else [])

    def enter(self, state: ActivatedState) -> _Carry:
        variables = [list(state.z), list(state.w)]
        for (side, k), rows in zip(self.slots, self.layout.rows, strict=True):
            if width := self.layout.width(rows):
                variables[side][k] = Table.of(variables[side][k], width)
        return _Carry((tuple(variables[Z]), tuple(variables[W])), state.sums, state.steps)

    def leave(self, carry: _Carry) -> ActivatedState:
        return self.state_of(_settled(carry.variables), carry.sums, carry.steps)

    def run(
        self, state: ActivatedState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[ActivatedState, Work]:
        state, work = super().run(state, key, steps, start)
        # u costs a whole K. Forming it here lets XLA drop it from between the chunks of draws.
        return self.state_of((state.z, state.w), state.sums, state.steps), work

    def refresh(self, state: ActivatedState) -> ActivatedState:
        return self.state_of((state.z, state.w), steps=state.steps)

    def work(self, draw: Draw) -> Work:
        choices = zip(self.slots, self.layout.known(draw)[1], self.layout.rows, strict=True)
        proxes = sum(
            (rows or 1) if choice.active is True else jnp.sum(choice.active)
            for slot, choice, rows in choices
            if slot.side == Z and slot.term >= len(self.functions)
        )
        return Work(proxes, 0)

    @property
    def steps_per_pass(self) -> float:
        return self.layout.count / self.layout.size

    def trial_steps(self, state: ActivatedState) -> tuple[Step, Step]:
        return self.optimality_steps


def _settled(variables: Variables) -> Variables:
    def settle(side: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(own.settled() if isinstance(own, Table) else own for own in side)

    return settle(variables[Z]), settle(variables[W])
