"""One term h_k(K_k x): its dual variables, and what a coordinate step does to them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax.ops import segment_sum
from jaxtyping import Array, Bool, Float

from ..._core.types import Index, Indices, Scalar
from ._columns import Columns, Entry, Pick
from ._flat import Flat, read
from ._pieces import Groups, Piece, Separable
from ._sharing import Sharing
from ._smooth import Move

DualProx: TypeAlias = Callable[[Array | None], Array]
"""rows -> those entries of ubar = prox_{tau h*}(u + tau Kx)."""


class SharedChange(NamedTuple):
    """What a step adds to the copies of other blocks, and through those to u."""

    copies: Array
    u: Flat


class Duals(NamedTuple):
    """The dual variables of one term, and its caches.

    Attributes:
        u: the dual vector, which is the mean of the copies if there are any.
        copies: U, laid out like the entries of K.
        image: Kx.
        squares: the squared norm of each group of u + tau Kx.
        change: room for the change of U between the two halves of a step. No later step reads it.
        shared_change: the same for the copies of other blocks.
    """

    u: Flat
    copies: Array | None
    image: Flat
    squares: Float[Array, " groups"] | None
    change: Flat
    shared_change: SharedChange | None = None


class Coupling(eqx.Module):
    """A piece of h* with its rows of K.

    Where a block of x has several entries in one row, the first of them leads: it stands for K_ji
    in `counts`, and holds the copy U_ji.

    Attributes:
        counts: the entries (j, i) at which a draw of i moves u_j.
        share: 1 over the number of those in each row.
        nonzeros: m_j, and 1 for a row of zeros.
        leaders: the place of each entry's leader; None if every block is one coordinate.
        sharing: the copies of other blocks that a draw moves; None if there are none.
        has_copies: whether each K_ji has a dual variable of its own.
    """

    conjugate: Piece
    matrix: Columns
    counts: Bool[Array, "..."]
    share: Flat
    nonzeros: Flat
    tau: Flat
    leaders: Indices | None
    sharing: Sharing | None
    has_copies: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        conjugate: Piece,
        matrix: Columns,
        counts: Array,
        leaders: Indices | None,
        sharing: Sharing | None,
        has_copies: bool,
    ) -> "Coupling":
        """The term with tau = 1."""

        def at_leaders(marks: Array) -> Array:
            marks = marks.astype("int32")
            return (
                marks if leaders is None else segment_sum(marks, leaders, len(leaders)).clip(0, 1)
            )

        dtype, counts = matrix.values.dtype, at_leaders(counts)
        share = 1 / matrix.row_sums(counts).astype(dtype)
        nonzeros = jnp.maximum(matrix.row_sums(at_leaders(matrix.values != 0)), 1).astype(dtype)
        tau = jnp.ones_like(share)
        return cls(
            conjugate, matrix, counts > 0, share, nonzeros, tau, leaders, sharing, has_copies
        )

    def pi(self, e: Entry) -> Array:
        """The part of the way to ubar_j that an entry's dual variable goes when it is drawn."""
        if self.sharing is not None:
            return read(self.sharing.pi, self._leader(e))
        return jnp.ones_like(e.value) if self.has_copies else read(self.share, e.row)

    def weights(self, factor: Callable[[Array], Array]) -> Array:
        """factor(pi_ji) m_j tau_j, laid out like the entries."""
        return self.matrix.map(lambda e: factor(self.pi(e)) * read(self.nonzeros * self.tau, e.row))

    def spread(self, u: Flat) -> Array | None:
        """Copies that all equal u, if there are copies."""
        return self.matrix.map(lambda e: read(u, e.row)) if self.has_copies else None

    def duals(self, x: Flat, u: Flat, copies: Array | None) -> Duals:
        """These variables with fresh caches. If there are copies, u is a guess at their mean."""
        if copies is not None:
            # Summing only what the guess lacks keeps the digits of a long row's mean.
            excess = self.matrix.map(lambda e: read(copies, e.place) - read(u, e.row))
            u = u + self.share * self.matrix.row_sums(jnp.where(self.counts, excess, 0))
        image, piece = self.matrix.times(x), self.conjugate
        squares = piece.squares(u + self.tau * image) if isinstance(piece, Groups) else None
        room = jnp.zeros_like(u)
        shared = None if self.sharing is None else SharedChange(0 * self.sharing.pi, room)
        return Duals(u, copies, image, squares, room, shared)

    def held(self, duals: Duals, e: Entry) -> Array:
        """The dual variable that belongs to an entry."""
        return read(duals.u, e.row) if duals.copies is None else read(duals.copies, self._leader(e))

    def prox(self, duals: Duals) -> DualProx:
        """ubar, to be read entry by entry."""
        piece = self.conjugate
        if not isinstance(piece, Separable | Groups):
            whole = piece.prox(self._ascent(duals, None), self.tau)
            return lambda row: read(whole, row)

        def entries(row: Array | None) -> Array:
            v, tau = self._ascent(duals, row), read(self.tau, row)
            if isinstance(piece, Separable):
                return piece.at(row).prox(v, tau)
            assert duals.squares is not None
            label = read(piece.labels, row)
            return piece.entry_prox(label, v, tau, read(duals.squares, label))

        return entries

    def slope(self, duals: Duals, ubar: DualProx, pick: Pick | None) -> Array:
        """One entry of 2 K'ubar - w, or all of them if `pick` is None."""
        return self.matrix.total(pick, lambda e: e.value * (2 * ubar(e.row) - self.held(duals, e)))

    def propose(self, duals: Duals, ubar: DualProx, pick: Pick, room: Flat) -> tuple[Scalar, Flat]:
        """`slope`, and the `change` that `moved` will make."""

        def visit(carry: tuple[Scalar, Flat], e: Entry) -> tuple[Scalar, Flat]:
            new, old = ubar(e.row), self.held(duals, e)
            change = new - old if self.sharing is None else self.pi(e) * (new - old)
            return carry[0] + e.sum(e.value * (2 * new - old)), e.put(carry[1], change)

        return self.matrix.fold(pick, visit, (jnp.zeros((), duals.u.dtype), room))

    def propose_shared(
        self, duals: Duals, ubar: DualProx, pick: Pick, room: SharedChange | None
    ) -> SharedChange | None:
        """The change that `moved_shared` will make, for a column of the `places`."""
        sharing, copies = self.sharing, duals.copies
        if sharing is None or room is None or copies is None:
            return None

        def visit(room: SharedChange, e: Entry) -> SharedChange:
            row = sharing.row(e)
            change = read(sharing.pi, e.row) * (ubar(row) - read(copies, e.row))
            cleared = e._replace(row=row).put(room.u, jnp.zeros_like(change))
            return SharedChange(e.put(room.copies, change), cleared)

        def add(u: Flat, e: Entry) -> Flat:
            return e.add(u, sharing.row(e), self._shared_rise(change, e))

        change = sharing.places.fold(pick, visit, room)
        return change._replace(u=sharing.places.fold(pick, add, change.u))

    def moved_shared(self, duals: Duals, block: Index) -> Duals:
        """The variables and caches after the proposed change of other blocks' copies."""
        sharing, change, piece = self.sharing, duals.shared_change, self.conjugate
        if sharing is None or change is None:
            return duals

        def visit(arrays: tuple[Flat, Any], e: Entry) -> tuple[Flat, Any]:
            u = e.add(arrays[0], sharing.row(e), self._shared_rise(change, e))
            return u, e.add(arrays[1], e.row, read(change.copies, e.row))

        u, copies = sharing.places.fold(Pick(block), visit, duals[:2])
        after = duals._replace(u=u, copies=copies)
        if not isinstance(piece, Groups) or after.squares is None:
            return after

        # Several copies of one row may have moved. Each adds its part of what their sum does.
        def grow(squares: Array, e: Entry) -> Array:
            row = sharing.row(e)
            slope = 2 * self._ascent(after, row) - read(change.u, row)
            return e.add(squares, read(piece.labels, row), self._shared_rise(change, e) * slope)

        return after._replace(squares=sharing.places.fold(Pick(block), grow, after.squares))

    def renewed(self, duals: Duals, block: Index, in_block: Array) -> tuple[Flat, Array | None]:
        """u and the copies after a draw of the block with these coordinates, from whole arrays."""
        ubar = self.prox(duals)(None)
        is_drawn = self.matrix.map(lambda e: read(in_block, e.column) & read(self.counts, e.place))
        gaps = self.matrix.map(lambda e: read(ubar, e.row) - self.held(duals, e))
        if self.sharing is not None:
            is_drawn, gaps = is_drawn | self.sharing.marks(block), self.sharing.pi * gaps
        change = jnp.where(is_drawn, gaps, 0)
        u = duals.u + self.share * self.matrix.row_sums(change)
        return u, None if duals.copies is None else duals.copies + change

    def moved(self, duals: Duals, move: Move) -> Duals:
        """The variables and caches after the proposed change and a move of x."""

        def visit(arrays: tuple[Flat, Array | None, Flat], e: Entry) -> tuple:
            u, copies, image = arrays
            if copies is not None:
                copies = e.add(copies, e.place, read(duals.change, e.row))
            u = e.add(u, e.row, self._u_change(duals, e))
            return u, copies, e.add(image, e.row, e.value * move.size)

        u, copies, image = self.matrix.fold(move.pick, visit, duals[:3])
        after, piece = duals._replace(u=u, copies=copies, image=image), self.conjugate
        if not isinstance(piece, Groups) or after.squares is None:
            return after

        # In the loop above, reading u and Kx would make XLA copy them.
        def grow(squares: Array, e: Entry) -> Array:
            v, rise = self._ascent(after, e.row), self._ascent_change(after, e, move)
            return e.add(squares, read(piece.labels, e.row), rise * (2 * v - rise))

        return after._replace(squares=self.matrix.fold(move.pick, grow, after.squares))

    def shift(self, weights: Flat, probe: Flat, after: Duals, move: Move) -> Scalar:
        """How much a step changed <weights, slope>, for separable h and probe = K weights."""
        piece = self.conjugate
        assert isinstance(piece, Separable)

        def term(e: Entry) -> Array:
            function, v, tau = piece.at(e.row), self._ascent(after, e.row), read(self.tau, e.row)
            before = v - self._ascent_change(after, e, move)
            rise = 2 * (function.prox(v, tau) - function.prox(before, tau))
            if not self.has_copies:
                return read(probe, e.row) * (rise - self._u_change(after, e))
            own = read(weights, e.column) * e.value * read(after.change, e.row)
            return read(probe, e.row) * rise - own

        return self.matrix.total(move.pick, term)

    def _leader(self, e: Entry) -> Array | None:
        return e.place if self.leaders is None else read(self.leaders, e.place)

    def _shared_rise(self, change: SharedChange, e: Entry) -> Array:
        assert self.sharing is not None
        return read(self.share, self.sharing.row(e)) * read(change.copies, e.row)

    def _ascent(self, duals: Duals, row: Array | None) -> Array:
        return read(duals.u, row) + read(self.tau, row) * read(duals.image, row)

    def _u_change(self, duals: Duals, e: Entry) -> Array:
        change = read(self.share, e.row) * read(duals.change, e.row)
        return jnp.where(read(self.counts, e.place), change, 0)

    def _ascent_change(self, duals: Duals, e: Entry, move: Move) -> Array:
        return self._u_change(duals, e) + read(self.tau, e.row) * e.value * move.size
