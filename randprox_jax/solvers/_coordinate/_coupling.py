"""One term h_k(K_k x): its dual variables, and what a coordinate step does to them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.types import Scalar
from ._columns import Columns, Entry, Pick
from ._flat import Flat, read
from ._pieces import Groups, Piece, Separable
from ._smooth import Move


class Duals(NamedTuple):
    """The dual variables of one term, and its caches.

    Attributes:
        u: the dual vector, which is the mean of the copies if there are any.
        copies: U, laid out like the entries of K.
        image: Kx.
        squares: the squared norm of each group of u + tau Kx.
        change: room for ubar - U between the two halves of a step. No later step reads it.
    """

    u: Flat
    copies: Array | None
    image: Flat
    squares: Float[Array, " groups"] | None
    change: Flat


class Coupling(eqx.Module):
    """A piece of h* with its rows of K.

    Attributes:
        counts: the entries (j, i) at which a draw of i moves u_j.
        share: 1 over the number of those in each row.
        nonzeros: m_j, and 1 for a row of zeros.
        has_copies: whether each entry has a dual variable of its own.
    """

    conjugate: Piece
    matrix: Columns
    counts: Bool[Array, "..."]
    share: Flat
    nonzeros: Flat
    tau: Flat
    has_copies: bool = eqx.field(static=True)

    @classmethod
    def of(cls, conjugate: Piece, matrix: Columns, counts: Array, has_copies: bool) -> "Coupling":
        """The term with tau = 1."""
        dtype = matrix.values.dtype
        drawn = matrix.row_sums(counts.astype("int32")).astype(dtype)
        nonzeros = jnp.maximum(matrix.row_sums((matrix.values != 0).astype("int32")), 1)
        tau = jnp.ones_like(drawn)
        return cls(conjugate, matrix, counts, 1 / drawn, nonzeros.astype(dtype), tau, has_copies)

    @property
    def pi(self) -> Flat:
        """The part of the way to ubar_j that a dual variable goes when it is drawn."""
        return jnp.ones_like(self.share) if self.has_copies else self.share

    def load(self, factors: Flat) -> Flat:
        """The sum over j of factors_j m_j tau_j K_ji^2, for each i. It is R_i for 2 - pi."""
        weights = factors * self.nonzeros * self.tau
        return self.matrix.total(None, lambda e: read(weights, e.row) * e.value**2)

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
        return Duals(u, copies, image, squares, jnp.zeros_like(u))

    def held(self, duals: Duals, e: Entry) -> Array:
        """The dual variable that belongs to an entry."""
        return read(duals.u, e.row) if duals.copies is None else read(duals.copies, e.place)

    def trial(self, duals: Duals) -> Callable[[Array | None], Array]:
        """rows -> those entries of ubar = prox_{tau h*}(u + tau Kx)."""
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

    def slope(self, duals: Duals, pick: Pick | None) -> Array:
        """One entry of 2 K'ubar - w, or all of them if `pick` is None."""
        trial = self.trial(duals)
        return self.matrix.total(pick, lambda e: e.value * (2 * trial(e.row) - self.held(duals, e)))

    def propose(self, duals: Duals, pick: Pick) -> tuple[Scalar, Flat]:
        """`slope`, and the `change` that `moved` will make."""
        trial = self.trial(duals)

        def visit(carry: tuple[Scalar, Flat], e: Entry) -> tuple[Scalar, Flat]:
            new, old = trial(e.row), self.held(duals, e)
            return carry[0] + e.sum(e.value * (2 * new - old)), e.put(carry[1], new - old)

        return self.matrix.fold(pick, visit, (jnp.zeros((), duals.u.dtype), duals.change))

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

    def _ascent(self, duals: Duals, row: Array | None) -> Array:
        return read(duals.u, row) + read(self.tau, row) * read(duals.image, row)

    def _u_change(self, duals: Duals, e: Entry) -> Array:
        change = read(self.share, e.row) * read(duals.change, e.row)
        return jnp.where(read(self.counts, e.place), change, 0)

    def _ascent_change(self, duals: Duals, e: Entry, move: Move) -> Array:
        return self._u_change(duals, e) + read(self.tau, e.row) * e.value * move.size
