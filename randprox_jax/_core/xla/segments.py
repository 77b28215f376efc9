"""Products with a few sparse rows, at the cost of their nonzeros."""

from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from ..derivatives import differentiated_as
from ..types import Index, Indices
from .batching import true_unless_batched
from .tables import entry, with_entry


class Segments(eqx.Module):
    """Row j holds values[starts[j]:stops[j]], at positions[starts[j]:stops[j]].

    A turn of a loop costs as much as a few entries, so each takes `stride` of them.
    """

    values: Inexact[Array, " nonzeros"]
    positions: Int[Array, " nonzeros"]
    starts: Indices
    stops: Indices
    stride: int = eqx.field(static=True, default=1)

    def fold(
        self, row: Index, visit: Callable[[Array, Index, Array], Array], carry: Array
    ) -> Array:
        """carry = visit(carry, position, value) over the nonzeros of one row."""
        start, stop = entry(self.starts, row), entry(self.stops, row)

        def body(turn: Index, carry: Array) -> Array:
            for offset in range(self.stride):
                at = start + turn * self.stride + offset
                # A batch runs to its longest row. Past its end, a row sees zeros at its last place.
                is_inside = at < stop if offset else true_unless_batched(at < stop)
                at = jnp.minimum(at, stop - 1) if offset else at
                value = jnp.where(is_inside, entry(self.values, at), 0)
                carry = visit(carry, entry(self.positions, at), value)
            return carry

        turns = lax.div(stop - start + (self.stride - 1), jnp.full_like(start, self.stride))
        return lax.fori_loop(jnp.zeros_like(start, shape=()), eqxi.unvmap_max(turns), body, carry)

    def membership(self) -> Bool[Array, "k nonzeros"]:
        """Which nonzeros belong to each row."""
        at = jnp.arange(len(self.values))[None]
        return (self.starts[:, None] <= at) & (at < self.stops[:, None])


def _dot_by_loop(segments: Segments, x: Array) -> Array:
    zero = jnp.zeros(x.shape[1:], jnp.result_type(x, segments.values))

    def dot(row: Index) -> Array:
        return segments.fold(row, lambda total, at, value: total + value * entry(x, at), zero)

    if len(segments.starts) == 1:
        return dot(jnp.int32(0))[None]
    return lax.map(dot, jnp.arange(len(segments.starts)))


def _add_by_loop(segments: Segments, x: Array, weights: Array) -> Array:
    def add_row(row: Index, x: Array) -> Array:
        weight = entry(weights, row)

        def add(x: Array, at: Index, value: Array) -> Array:
            return with_entry(x, at, entry(x, at) + jnp.conj(value) * weight)

        return segments.fold(row, add, x)

    if len(segments.starts) == 1:
        return add_row(jnp.int32(0), x)
    return lax.fori_loop(0, len(segments.starts), add_row, x)


def _dot_by_mask(segments: Segments, x: Array) -> Array:
    rows = jnp.where(segments.membership(), segments.values[None], 0)
    return jnp.tensordot(rows, x[segments.positions], 1, precision="highest")


def _add_by_mask(segments: Segments, x: Array, weights: Array) -> Array:
    rows = jnp.where(segments.membership(), jnp.conj(segments.values)[None], 0)
    return x.at[segments.positions].add(jnp.tensordot(rows, weights, (0, 0), precision="highest"))


segment_dot = differentiated_as(_dot_by_mask, _dot_by_loop)
"""(segments, x) -> the product of each row with x, along the leading axis of x."""

segment_add = differentiated_as(_add_by_mask, _add_by_loop)
"""(segments, x, weights) -> x plus the conjugated rows, each times its weight."""
