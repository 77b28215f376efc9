"""The second half of a RandProx step: u moves by R of its residual, and x follows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core import tree
from ..._core.derivatives import differentiated_as
from ..._core.draws import Draw
from ..._core.types import Index, Indices, Scalar, Step, Vector
from ..._core.xla.batching import when
from ..._core.xla.loops import repeat
from ..._core.xla.tables import Table, entry, take_rows
from ...functions import Function, SeparableSum
from ...operators import Operator, Replicate
from ...problem import Blocks
from ...randomizers import Randomizer, Selection, Shared, is_flags
from ._primal import LazyPrimal, Primal

Flags = Bool[Array, " blocks"]


class Iterates(NamedTuple):
    """x with v, and u. Where a step samples a fixed number of rows, u is a table."""

    primal: Primal | LazyPrimal
    dual: Vector | Table


class DualStep(NamedTuple):
    """d = R(prox_{tau h*}(u + tau K xh) - u), u <- u + d / (1 + omega), x <- xh - gamma K'd.

    Attributes:
        growth: 1 + omega.
    """

    blocks: Blocks
    conjugate: Function
    randomizer: Randomizer
    gamma: Scalar
    tau: Float[Array, "*blocks"]
    growth: Float[Array, "*blocks"]

    @property
    def feedback(self) -> Float[Array, "*blocks"]:
        """How far a change of u moves x."""
        return self.gamma * self.growth

    def take(self, draw: Draw, iterates: Iterates) -> Iterates:
        """The step from xh and u, with only the proxes that this draw needs."""
        selection = self.randomizer.selection(draw)
        if self.randomizer.keeps_or_drops:
            return self._renew(selection, iterates)
        primal, u = iterates
        if isinstance(self.randomizer, Shared):
            d = self._exchange(self.randomizer, draw, iterates)
        else:
            renewed = self._renew(selection, Iterates(primal, as_dual(u, selection, self.blocks)))
            d = self.randomizer.apply(draw, tree.subtract(settled(renewed.dual), u), self.blocks)
        new = tree.add(u, tree.divide(d, self.blocks.spread(self.growth)))
        # x and v follow what u really gained, so that a change lost to rounding moves nothing.
        return Iterates(self._absorb(primal, tree.subtract(new, u)), new)

    def _renew(self, selection: Selection | None, iterates: Iterates) -> Iterates:
        """The step in which the selected blocks of u take their prox, and the others stay."""
        if selection is None:
            return self._renew_all(iterates)
        if self.blocks.are_terms:
            return self._renew_terms(selection, iterates)
        if is_flags(selection):
            return differentiated_as(_renew_masked, _renew_in_turn)(self, selection, iterates)
        return self._renew_rows(selection, iterates.primal, iterates)

    def _renew_all(self, iterates: Iterates) -> Iterates:
        primal, u = iterates
        assert isinstance(primal, Primal)
        u = self._whole_prox(iterates)
        v = self.blocks.problem.K.adjoint(u)
        x = tree.subtract_scaled(primal.x, self.feedback, tree.subtract(v, primal.v))
        return Iterates(Primal(x, v), u)

    def _renew_rows(
        self, indices: Indices, trial: Primal | LazyPrimal, iterates: Iterates
    ) -> Iterates:
        u, K = iterates.dual.settled(), self.blocks.row_operator(indices)
        old = take_rows(u, indices)
        new = self._row_prox(indices, old, trial.image(K))
        feedback = tree.scale(self.gamma, self._at_rows(self.growth, indices, old))
        primal = iterates.primal.absorb(K, tree.subtract(new, old), feedback)
        return Iterates(primal, Table.pending(u, indices, new))

    def _renew_terms(self, selection: Selection, iterates: Iterates) -> Iterates:
        assert isinstance(self.conjugate, SeparableSum)
        trial, conjugates, n = iterates.primal, self.conjugate.functions, self.blocks.count
        taus, feedbacks = jnp.broadcast_to(self.tau, n), jnp.broadcast_to(self.feedback, n)

        def renew(i: int, K: Operator, own: Iterates) -> Iterates:
            new = _dual_prox(conjugates[i], own.dual, trial.image(K), taus[i])
            return Iterates(own.primal.absorb(K, tree.subtract(new, own.dual), feedbacks[i]), new)

        primal, u = trial, list(settled(iterates.dual))
        for i, K in enumerate(self.blocks.term_operators):
            is_drawn = selection[i] if is_flags(selection) else jnp.any(selection == i)
            primal, u[i] = when(is_drawn, partial(renew, i, K), Iterates(primal, u[i]))
        return Iterates(primal, tuple(u))

    def _exchange(self, shared: Shared, draw: Draw, iterates: Iterates) -> Vector:
        """d for h = Consensus, whose dual prox takes off the mean: R commutes with that."""
        primal, u = iterates
        assert isinstance(primal, Primal)
        sent = shared.apply(draw, tree.add_scaled(u, self.tau, primal.x), self.blocks)
        mean = Replicate(len(jax.tree.leaves(u)[0]))(shared.mean(draw, sent))
        return tree.subtract(tree.subtract(sent, mean), shared.apply(draw, u, self.blocks))

    def _whole_prox(self, iterates: Iterates) -> Vector:
        image = iterates.primal.image(self.blocks.problem.K)
        return _dual_prox(self.conjugate, iterates.dual, image, self.blocks.spread(self.tau))

    def _row_prox(self, indices: Indices, old: Vector, image: Vector) -> Vector:
        tau = self._at_rows(self.tau, indices, old)
        return _dual_prox(self.conjugate.rows(indices, self.blocks.like), old, image, tau)

    def _at_rows(self, values: Float[Array, "*blocks"], indices: Indices, rows: Vector) -> Step:
        return self.blocks.spread(take_rows(values, indices) if values.ndim else values, rows)

    def _absorb(self, primal: Primal | LazyPrimal, change: Vector) -> Primal | LazyPrimal:
        return primal.absorb(self.blocks.problem.K, change, self.blocks.spread(self.feedback))


def _renew_in_turn(step: DualStep, flags: Flags, iterates: Iterates) -> Iterates:
    """The flagged rows one after another, since their number varies."""
    (trial, u), K = iterates, step.blocks.problem.K
    order = jnp.nonzero(flags, size=len(flags))[0].astype(jnp.int32)[:, None]
    turns = jnp.int32(0), jnp.sum(flags, dtype=jnp.int32)
    if K.has_rows:
        start = Iterates(trial, Table.of(u, 1))
        end = repeat(lambda t, own: step._renew_rows(entry(order, t), trial, own), start, *turns)
        return Iterates(end.primal, end.dual.settled())
    image = trial.image(K)

    def renew(t: Index, table: Table) -> Table:
        row = entry(order, t)
        new = step._row_prox(row, take_rows(u, row), take_rows(image, row))
        return Table.pending(table.settled(), row, new)

    renewed = repeat(renew, Table.of(u, 1), *turns).settled()
    return Iterates(step._absorb(trial, tree.subtract(renewed, u)), renewed)


def _renew_masked(step: DualStep, flags: Flags, iterates: Iterates) -> Iterates:
    primal, u = iterates
    renewed = jax.tree.map(jnp.where, step.blocks.spread(flags), step._whole_prox(iterates), u)
    return Iterates(step._absorb(primal, tree.subtract(renewed, u)), renewed)


def samples_rows(selection: Selection | None, blocks: Blocks) -> bool:
    """Whether a step takes a fixed number of rows of u."""
    return selection is not None and not is_flags(selection) and blocks.are_rows


def as_dual(u: Vector, selection: Selection | None, blocks: Blocks) -> Vector | Table:
    """u in the form that steps with such a selection take."""
    if selection is None or not samples_rows(selection, blocks):
        return u
    return Table.of(u, len(selection))


def settled(dual: Vector | Table) -> Vector:
    """The inverse of `as_dual`."""
    return dual.settled() if isinstance(dual, Table) else dual


def _dual_prox(conjugate: Function, u: Vector, image: Vector, tau: Step) -> Vector:
    """prox_{tau h*}(u + tau Kx)."""
    return conjugate.prox(tree.add_scaled(u, tau, image), tau)
