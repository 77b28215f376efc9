"""The recurrence of coordinate primal-dual descent."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import tree
from ..._core.derivatives import differentiated_as
from ..._core.draws import Outcomes, below, require_listable
from ..._core.shapes import Space
from ..._core.types import Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.staging import jit
from ..._core.xla.tables import entry, with_entry
from ...problem import Problem
from .._base import Conditions, Pair, Stepper
from .._partition import Partition
from .._work import Work
from ._columns import Pick, SparseColumns
from ._coupling import Coupling, Duals
from ._flat import Flat, ravel, unravel
from ._guarantee import CoordinateGuarantee
from ._loops import fenced, member_by_member
from ._pieces import Piece
from ._primal import Plane
from ._proposal import Proposal
from ._smooth import Move, Term


class CoordinateState(eqx.Module):
    """x, the dual variables of each term of h, and the caches that make a step cheap.

    Attributes:
        point: x, raveled.
        caches: one for each term of f.
        level: the running statistic of a g that is a `Plane`.
        moves: room for the old and new entries of a block. No later step reads it.
    """

    point: Flat
    caches: tuple[Any, ...]
    duals: tuple[Duals, ...]
    level: Scalar | None
    spaces: tuple[Space, Space] = eqx.field(static=True)
    moves: Float[Array, "largest 2"] | None = None

    @property
    def x(self) -> Vector:
        return unravel(self.point, self.spaces[0].like)

    @property
    def u(self) -> Vector:
        parts = [duals.u for duals in self.duals] or [jnp.zeros_like(self.point)]
        return unravel(jnp.concatenate(parts, axis=-1), self.spaces[1].like)


class CoordinatePrimalDualStepper(Stepper):
    """`CoordinatePrimalDual` on one problem.

    Attributes:
        pieces: those of g, with the `members` of their groups.
        partition: the blocks of x; None if each is one coordinate.
        beta: at each coordinate, the smoothness of f along its block.
        steps: gamma, raveled.
        safe_steps: a gamma short enough to move all coordinates at once.
    """

    problem: Problem
    terms: tuple[Term, ...]
    couplings: tuple[Coupling, ...]
    pieces: tuple[Piece, ...]
    members: tuple[SparseColumns | None, ...]
    plane: Plane | None
    partition: Partition | None
    beta: Flat
    steps: Flat
    safe_steps: Flat
    conditions: Conditions

    def requirements(self) -> Conditions:
        return self.conditions

    @property  # type: ignore[misc]
    def gamma(self) -> Step:
        return unravel(self.steps, self.problem.like)

    @property  # type: ignore[misc]
    def tau(self) -> Step:
        parts = [coupling.tau for coupling in self.couplings] or [jnp.ones_like(self.steps)]
        return unravel(jnp.concatenate(parts), self.problem.dual_like)

    @jit
    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> CoordinateState:
        x, u = self.problem.start(x0, u0)
        pairs = zip(self.couplings, self.dual_parts(u), strict=True)
        return self.state(ravel(x, self.problem.like), [(u, term.spread(u)) for term, u in pairs])

    def refresh(self, state: CoordinateState) -> CoordinateState:
        return self.state(state.point, [(duals.u, duals.copies) for duals in state.duals])

    def resume(self, state: CoordinateState) -> CoordinateState:
        return self.refresh(state)

    def state(self, x: Flat, variables: Sequence[tuple[Flat, Array | None]]) -> CoordinateState:
        """The state of x and of each term's (u, copies), with fresh caches."""
        pairs = zip(self.couplings, variables, strict=True)
        duals = tuple(coupling.duals(x, *own) for coupling, own in pairs)
        spaces = Space.of(self.problem.like), Space.of(self.problem.dual_like)
        caches = tuple(term.cache(x) for term in self.terms)
        moves = None if self.partition is None else jnp.zeros((self.partition.largest, 2), x.dtype)
        state = CoordinateState(x, caches, duals, None, spaces, moves)
        if self.plane is None:
            return state
        level = jnp.sum(self.plane.normal * Proposal(self, state).forward(None))
        return dataclasses.replace(state, level=level)

    def dual_parts(self, u: Vector) -> list[Flat]:
        """The raveled entries of u that belong to each term of h."""
        u = ravel(u, self.problem.dual_like)
        return [coupling.conjugate.part(u) for coupling in self.couplings]

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.steps) if self.partition is None else self.partition.count

    def draw(self, key: PRNGKeyArray) -> Index:
        return below(key, np.array(self.count))

    def outcomes(self) -> Outcomes:
        require_listable(n := self.count)
        return Outcomes(jnp.arange(n, dtype=jnp.int32), jnp.full(n, 1 / n, self.steps.dtype))

    def apply(self, state: CoordinateState, draw: Index) -> CoordinateState:
        return _apply(self, state, jnp.asarray(draw, jnp.int32))

    def update(self, carry: CoordinateState, draw: Index) -> CoordinateState:
        if self.partition is None:
            return self._coordinate_step(carry, draw, by_mask=False)
        return self._block_step(self.partition, carry, draw)

    def run(
        self, state: CoordinateState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[CoordinateState, Work]:
        return member_by_member(lambda: Stepper.run(self, state, key, steps, start))

    def differentiable_step(self, state: CoordinateState, draw: Index) -> CoordinateState:
        """The same step without loops of unknown length, which have no reverse mode."""
        if self.partition is None:
            return self._coordinate_step(state, draw, by_mask=True)
        in_block = self.partition.labels == draw
        x = jnp.where(in_block, self.trial_point(state), state.point)
        pairs = zip(self.couplings, state.duals, strict=True)
        return self.state(x, [coupling.renewed(own, draw, in_block) for coupling, own in pairs])

    # A step makes first all of its reads, then all of its writes.

    def _coordinate_step(
        self, state: CoordinateState, index: Index, by_mask: bool
    ) -> CoordinateState:
        def look(index: Index, found: tuple) -> tuple:
            proposal = Proposal(self, state, by_mask)
            return proposal.at(Pick(index, by_mask), found[2], proposal.no_groups)[:3]

        zero = jnp.zeros((), state.point.dtype)
        found = (zero, zero, [duals.change for duals in state.duals])
        old, new, changes = look(index, found) if by_mask else fenced(look, index, found)
        pairs = zip(state.duals, changes, strict=True)
        duals = tuple(own._replace(change=change) for own, change in pairs)
        move = Move(Pick(index, by_mask), old, new)
        return self._moved(dataclasses.replace(state, duals=duals), move)

    def _block_step(
        self, partition: Partition, state: CoordinateState, block: Index
    ) -> CoordinateState:
        proposal = Proposal(self, state)

        def look(found: tuple, offset: Index, index: Index, present: Flag) -> tuple:
            moves, changes, shared, groups = found
            old, new, changes, groups = proposal.at(Pick(index), changes, groups)
            # Outside this loop, XLA would not know that these reads come before the writes.
            once = Pick(jnp.where(offset == 0, block, partition.count))
            pairs = zip(proposal.couplings, shared, strict=True)
            shared = [c.propose_shared(own, ubar, once, room) for (c, own, ubar), room in pairs]
            return with_entry(moves, offset, jnp.stack([old, new])), changes, shared, groups

        rooms = [own.change for own in state.duals], [own.shared_change for own in state.duals]
        found: tuple = state.moves, *rooms, proposal.no_groups
        moves, changes, shared, _ = partition.fold(block, look, found)
        duals = tuple(
            own._replace(change=change, shared_change=other)
            for own, change, other in zip(state.duals, changes, shared, strict=True)
        )

        def move(state: CoordinateState, offset: Index, index: Index, present: Flag) -> Any:
            old, new = entry(moves, offset)
            pick = Pick(index, present=present)
            return self._moved(state, Move(pick, jnp.where(present, old, new), new))

        state = partition.fold(block, move, dataclasses.replace(state, duals=duals, moves=moves))
        pairs = zip(self.couplings, state.duals, strict=True)
        duals = tuple(coupling.moved_shared(own, block) for coupling, own in pairs)
        return dataclasses.replace(state, duals=duals)

    def _moved(self, state: CoordinateState, move: Move) -> CoordinateState:
        """The state after one coordinate's move, and the proposed change of its dual variables."""
        pairs = zip(self.terms, state.caches, strict=True)
        terms = [(term, term.moved(cache, move)) for term, cache in pairs]
        couplings = [
            (coupling, coupling.moved(own, move))
            for coupling, own in zip(self.couplings, state.duals, strict=True)
        ]
        level = state.level
        if self.plane is not None and level is not None:
            level += self.plane.shift(terms, couplings, move)
        return dataclasses.replace(
            state,
            point=with_entry(state.point, move.pick.column, move.new),
            caches=tuple(cache for _, cache in terms),
            duals=tuple(duals for _, duals in couplings),
            level=level,
        )

    def trial_point(self, state: CoordinateState) -> Flat:
        """All of xbar, raveled."""
        return Proposal(self, state).whole()

    def work(self, draw: Index) -> Work:
        """The entries of the prox of h* and of the gradient of f that the step uses."""

        def entries(index: Index) -> Index:
            return jnp.asarray(sum(coupling.matrix.length(index) for coupling in self.couplings))

        if self.partition is None:
            return Work(entries(draw), int(bool(self.terms)))
        coordinates = lax.iota("int32", len(self.steps))
        proxes = self.partition.sums(jax.vmap(entries)(coordinates))
        proxes += sum(jnp.diff(c.sharing.places.starts[:-1]) for c in self.couplings if c.sharing)
        sizes = jnp.diff(self.partition.starts)
        return Work(entry(proxes, draw), entry(sizes, draw) * bool(self.terms))

    @property
    def steps_per_pass(self) -> float:
        return float(self.count)

    def trial_steps(self, state: CoordinateState) -> tuple[Step, Step]:
        gamma, tau = unravel(self.safe_steps, self.problem.like), self.tau
        return (
            gamma if self.problem.g.is_separable else tree.smallest(gamma),
            tau if self.problem.h.is_separable else tree.smallest(tau),
        )

    def guarantee(self, solution: Pair) -> CoordinateGuarantee:
        return CoordinateGuarantee.of(self, *self.problem.start(solution.x, solution.u))


_apply = differentiated_as(
    CoordinatePrimalDualStepper.differentiable_step, CoordinatePrimalDualStepper.update
)
