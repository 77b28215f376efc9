"""The recurrence of coordinate primal-dual descent."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core import tree
from ..._core.derivatives import differentiated_as
from ..._core.draws import Outcomes, below, require_listable
from ..._core.shapes import Space
from ..._core.types import Index, Numbers, Scalar, Step, Vector
from ..._core.xla.tables import with_entry
from ...problem import Problem
from .._base import Conditions, Pair, Stepper
from .._work import Work
from ._columns import Entry, Pick, SparseColumns
from ._coupling import Coupling, Duals
from ._flat import Flat, ravel, read, unravel
from ._guarantee import CoordinateGuarantee
from ._loops import fenced, member_by_member
from ._pieces import Entire, Groups, Piece, Separable
from ._primal import Plane
from ._smooth import Move, Term


class CoordinateState(eqx.Module):
    """x, the dual variables of each term of h, and the caches that make a step cheap.

    Attributes:
        point: x, raveled.
        caches: one for each term of f.
        level: the running statistic of a g that is a `Plane`.
    """

    point: Flat
    caches: tuple[Any, ...]
    duals: tuple[Duals, ...]
    level: Scalar | None
    spaces: tuple[Space, Space] = eqx.field(static=True)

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
        steps: gamma, raveled.
        safe_steps: a gamma short enough to move all coordinates at once.
    """

    problem: Problem
    terms: tuple[Term, ...]
    couplings: tuple[Coupling, ...]
    pieces: tuple[Piece, ...]
    members: tuple[SparseColumns | None, ...]
    plane: Plane | None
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

    @eqx.filter_jit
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
        state = CoordinateState(x, tuple(t.cache(x) for t in self.terms), duals, None, spaces)
        if self.plane is None:
            return state
        level = jnp.sum(self.plane.normal * self._forward(state, None))
        return CoordinateState(x, state.caches, duals, level, spaces)

    def dual_parts(self, u: Vector) -> list[Flat]:
        """The raveled entries of u that belong to each term of h."""
        u = ravel(u, self.problem.dual_like)
        return [coupling.conjugate.part(u) for coupling in self.couplings]

    def draw(self, key: PRNGKeyArray) -> Index:
        return below(key, np.array(len(self.steps)))

    def outcomes(self) -> Outcomes:
        require_listable(n := len(self.steps))
        return Outcomes(jnp.arange(n, dtype=jnp.int32), jnp.full(n, 1 / n, self.steps.dtype))

    def apply(self, state: CoordinateState, draw: Index) -> CoordinateState:
        return _apply(self, state, jnp.asarray(draw, jnp.int32))

    def update(self, carry: CoordinateState, draw: Index) -> CoordinateState:
        return self.step_at(carry, draw, by_mask=False)

    def run(
        self, state: CoordinateState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[CoordinateState, Work]:
        return member_by_member(lambda: Stepper.run(self, state, key, steps, start))

    def step_at(self, state: CoordinateState, index: Index, by_mask: bool) -> CoordinateState:
        """The step that draws this coordinate: first all of its reads, then all of its writes."""

        def look(index: Index, found: tuple) -> tuple:
            pick, pairs = (
                Pick(index, by_mask),
                zip(self.couplings, state.duals, found[2], strict=True),
            )
            proposals = [term.propose(own._replace(change=room), pick) for term, own, room in pairs]
            v = self._forward(state, pick, [slope for slope, _ in proposals])
            changes = [change for _, change in proposals]
            return read(state.point, index), self._entry_prox(state, pick, v), changes

        zero = jnp.zeros((), state.point.dtype)
        found = (zero, zero, [duals.change for duals in state.duals])
        old, new, changes = look(index, found) if by_mask else fenced(look, index, found)
        move = Move(Pick(index, by_mask), old, new)
        pairs = zip(self.terms, state.caches, strict=True)
        terms = [(term, term.moved(cache, move)) for term, cache in pairs]
        triples = zip(self.couplings, state.duals, changes, strict=True)
        couplings = [(c, c.moved(own._replace(change=room), move)) for c, own, room in triples]
        level = state.level
        if self.plane is not None and level is not None:
            level += self.plane.shift(terms, couplings, move)
        return CoordinateState(
            point=with_entry(state.point, index, new),
            caches=tuple(cache for _, cache in terms),
            duals=tuple(duals for _, duals in couplings),
            level=level,
            spaces=state.spaces,
        )

    def trial_point(self, state: CoordinateState) -> Flat:
        """All of xbar, raveled."""
        v = self._forward(state, None)
        return jnp.concatenate([p.prox(p.part(v), p.part(self.steps)) for p in self.pieces])

    def _forward(
        self, state: CoordinateState, pick: Pick | None, pulls: list[Scalar] | None = None
    ) -> Array:
        """One entry of x - gamma (grad f(x) + 2 K'ubar - w), or all if `pick` is None."""
        if pulls is None:
            pulls = [c.slope(own, pick) for c, own in zip(self.couplings, state.duals, strict=True)]
        pairs = zip(self.terms, state.caches, strict=True)
        slope = sum([term.slope(state.point, cache, pick) for term, cache in pairs] + pulls)
        index = None if pick is None else pick.column
        return read(state.point, index) - read(self.steps, index) * slope

    def _entry_prox(self, state: CoordinateState, pick: Pick, v: Scalar) -> Scalar:
        """One entry of xbar, given that of the forward step."""
        if self.plane is not None and state.level is not None:
            return self.plane.entry_prox(pick.column, v, state.level)
        dear = Entire | Groups if pick.by_mask else Entire
        if any(isinstance(piece, dear) for piece in self.pieces):
            return read(self.trial_point(state), pick.column)

        def add_square(total: Scalar, member: Entry) -> Scalar:
            assert member.row is not None
            return total + member.sum(self._forward(state, Pick(member.row)) ** 2)

        new, step = v, read(self.steps, pick.column)
        for piece, members in zip(self.pieces, self.members, strict=True):
            own, inside = piece.locate(pick.column)
            if isinstance(piece, Separable):
                new = jnp.where(inside, piece.at(own).prox(v, step), new)
                continue
            assert isinstance(piece, Groups)
            assert members is not None
            label = read(piece.labels, own)
            group = Pick(jnp.where(inside, label, len(piece.radii)))
            square = members.fold(group, add_square, jnp.zeros_like(v))
            new = jnp.where(inside, piece.entry_prox(label, v, step, square), new)
        return new

    def work(self, draw: Index) -> Work:
        """The entries of the prox of h* and of the gradient of f that the step uses."""
        entries = sum(coupling.matrix.length(draw) for coupling in self.couplings)
        return Work(entries, int(bool(self.terms)))

    @property
    def steps_per_pass(self) -> float:
        return float(len(self.steps))

    def trial_steps(self, state: CoordinateState) -> tuple[Step, Step]:
        gamma, tau = unravel(self.safe_steps, self.problem.like), self.tau
        return (
            gamma if self.problem.g.is_separable else tree.smallest(gamma),
            tau if self.problem.h.is_separable else tree.smallest(tau),
        )

    def guarantee(self, solution: Pair) -> CoordinateGuarantee:
        return CoordinateGuarantee.of(self, *self.problem.start(solution.x, solution.u))


_apply = differentiated_as(
    functools.partial(CoordinatePrimalDualStepper.step_at, by_mask=True),
    CoordinatePrimalDualStepper.update,
)
