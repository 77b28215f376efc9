"""What the weighted prox of g needs, beside one entry of its argument, to give that entry."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.numerics import clip, safe_divide
from ..._core.types import Scalar
from ...functions import LevelBounds
from ._columns import SparseColumns
from ._coupling import Coupling, Duals
from ._flat import Flat, ravel, read, unravel
from ._pieces import Entire, Groups, Piece, Separable, unscaled
from ._smooth import LocalTerm, Move, Term


def members(piece: Piece, n: int) -> SparseColumns | None:
    """For groups, a matrix whose columns list the coordinates of each. A last one is empty."""
    if not isinstance(piece, Groups):
        return None
    coordinates = jnp.arange(piece.span.start, piece.span.stop)
    ones = jnp.ones(len(coordinates), piece.radii.dtype)
    return SparseColumns.of(ones, coordinates, piece.labels, (n, len(piece.radii) + 1))


class Plane(eqx.Module):
    """g = the indicator of lower <= <normal, x> <= upper.

    Its prox at v needs only the level <normal, v>, which each step corrects along its column.

    Attributes:
        weights: gamma * normal.
        reach: 1 / <normal, weights>.
        probes: what each term of f, and then of h, knows of the weights.
    """

    normal: Flat
    weights: Flat
    reach: Scalar
    lower: Scalar
    upper: Scalar
    probes: tuple[tuple[Any, ...], tuple[Flat, ...]]

    @classmethod
    def of(
        cls,
        pieces: Sequence[Piece],
        gamma: Flat,
        terms: Sequence[Term],
        couplings: Sequence[Coupling],
    ) -> "Plane | None":
        """The plane, if g is one and a step changes the level only through its own columns."""
        piece, *others = pieces
        if others or not isinstance(piece, Entire):
            return None
        g, like = unscaled(piece.function)[0], piece.space.like
        local = [term for term in terms if isinstance(term, LocalTerm)]
        is_local = all(isinstance(c.conjugate, Separable) and c.sharing is None for c in couplings)
        if not (isinstance(g, LevelBounds) and len(local) == len(terms) and is_local):
            return None
        normal, lower, upper = g.normalized(unravel(gamma, like))
        normal = ravel(normal, like)
        weights = gamma * normal
        probes = (
            tuple(term.probe(weights) for term in local),
            tuple(coupling.matrix.times(weights) for coupling in couplings),
        )
        reach = safe_divide(1, jnp.sum(normal * weights))
        return cls(normal, weights, reach, jnp.asarray(lower), jnp.asarray(upper), probes)

    def entry_prox(self, index: Array, v: Scalar, level: Scalar) -> Scalar:
        """One entry of the prox, from that of v."""
        excess = level - clip(level, self.lower, self.upper)
        return v - read(self.weights, index) * self.reach * excess

    def shift(
        self,
        terms: Sequence[tuple[Any, Any]],
        couplings: Sequence[tuple[Coupling, Duals]],
        move: Move,
    ) -> Scalar:
        """How much a step changed the level, given each term with its cache after that step."""
        rise = read(self.normal, move.pick.column) * move.size
        for (term, cache), probe in zip(terms, self.probes[0], strict=True):
            rise -= term.shift(probe, cache, move)
        for (coupling, duals), probe in zip(couplings, self.probes[1], strict=True):
            rise -= coupling.shift(self.weights, probe, duals, move)
        return rise
