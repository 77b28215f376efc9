"""The point (xbar, ubar) that a full step would reach, computed only where it is read."""

from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.types import Index, Scalar
from ._columns import Entry, Pick
from ._flat import Flat, read
from ._pieces import Entire, Groups, Separable

if TYPE_CHECKING:
    from ._kernel import CoordinatePrimalDualStepper, CoordinateState

LastGroups: TypeAlias = list[tuple[Index, Scalar]]
"""For each piece of g, the label and the squared norm of the last group that was read."""


class Proposal:
    """The reads of one step. What only a whole vector gives is computed once, on construction."""

    def __init__(
        self,
        stepper: "CoordinatePrimalDualStepper",
        state: "CoordinateState",
        by_mask: bool = False,
    ):
        self.stepper, self.state = stepper, state
        terms = zip(stepper.terms, state.caches, strict=True)
        self.terms = [(term, term.prepared(state.point, cache)) for term, cache in terms]
        self.ubar = [c.prox(own) for c, own in zip(stepper.couplings, state.duals, strict=True)]
        self.couplings = list(zip(stepper.couplings, state.duals, self.ubar, strict=True))
        expensive = Entire | Groups if by_mask else Entire
        needs_whole = stepper.plane is None and any(
            isinstance(p, expensive) for p in stepper.pieces
        )
        self.xbar = self.whole() if needs_whole else None

    @property
    def no_groups(self) -> LastGroups:
        """What `at` starts from."""
        return [(jnp.int32(-1), jnp.zeros((), self.state.point.dtype)) for _ in self.stepper.pieces]

    def whole(self) -> Flat:
        """All of xbar."""
        v, steps = self.forward(None), self.stepper.steps
        return jnp.concatenate([p.prox(p.part(v), p.part(steps)) for p in self.stepper.pieces])

    def at(
        self, pick: Pick, changes: list[Flat], groups: LastGroups
    ) -> tuple[Scalar, Scalar, list[Flat], LastGroups]:
        """One entry of x and of xbar, with the changes of its dual variables written down."""
        pairs = zip(self.couplings, changes, strict=True)
        proposals = [c.propose(own, ubar, pick, room) for (c, own, ubar), room in pairs]
        new, groups = self._prox(pick, self.forward(pick, [s for s, _ in proposals]), groups)
        return read(self.state.point, pick.column), new, [room for _, room in proposals], groups

    def forward(self, pick: Pick | None, of_duals: list[Scalar] | None = None) -> Array:
        """One entry of x - gamma (grad f(x) + 2 K'ubar - w), or all if `pick` is None."""
        if of_duals is None:
            of_duals = [c.slope(own, ubar, pick) for c, own, ubar in self.couplings]
        x, index = self.state.point, None if pick is None else pick.column
        slope = sum([term.slope(x, cache, pick) for term, cache in self.terms] + of_duals)
        return read(x, index) - read(self.stepper.steps, index) * slope

    def _prox(self, pick: Pick, v: Scalar, groups: LastGroups) -> tuple[Scalar, LastGroups]:
        """One entry of xbar, given that of the forward step."""
        stepper, level = self.stepper, self.state.level
        if stepper.plane is not None and level is not None:
            return stepper.plane.entry_prox(pick.column, v, level), groups
        if self.xbar is not None:
            return read(self.xbar, pick.column), groups

        def add_square(total: Scalar, member: Entry) -> Scalar:
            assert member.row is not None
            return total + member.sum(self.forward(Pick(member.row)) ** 2)

        new, step, groups = v, read(stepper.steps, pick.column), list(groups)
        for k, (piece, members) in enumerate(zip(stepper.pieces, stepper.members, strict=True)):
            own, inside = piece.locate(pick.column)
            if isinstance(piece, Separable):
                new = jnp.where(inside, piece.at(own).prox(v, step), new)
                continue
            assert isinstance(piece, Groups)
            assert members is not None
            label, (last, square) = read(piece.labels, own).astype("int32"), groups[k]
            is_new = inside & (label != last)
            group = Pick(jnp.where(is_new, label, len(piece.radii)))
            square = members.fold(group, add_square, jnp.where(is_new, 0, square))
            groups[k] = jnp.where(is_new, label, last), square
            new = jnp.where(inside, piece.entry_prox(label, v, step, square), new)
        return new, groups
