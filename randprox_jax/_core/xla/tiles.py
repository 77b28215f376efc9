"""A sparse matrix laid out for many products.

Each row is cut into tiles of a few entries. A product is then a few unrolled gathers over
contiguous memory, and a scatter of one sum a tile.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .sparse_products import added, read, stored, total

# Tiles of so many distant rows take turns, so that the scatter never waits for its last write.
_STREAMS = 4


class Tiles(eqx.Module):
    """Row owners[t] has values[:, t] at positions[:, t]. A negative position holds nothing."""

    values: Inexact[Array, "width tiles"]
    positions: Int[Array, "width tiles"]
    owners: Int[Array, " tiles"]
    rows: int = eqx.field(static=True)

    @classmethod
    def of(cls, values: Array, positions: Array, starts: Int[Array, " rows_and_one"]) -> "Tiles":
        """The matrix whose row i has the entries from starts[i] to starts[i + 1]."""
        return _tiled(values, positions, starts)

    def times(self, x: Inexact[Array, " columns"]) -> Inexact[Array, " rows"]:
        return _product(self, x)


def owners_of(ends: Int[Array, " rows"], slots: int) -> Int[Array, " slots"]:
    """For each slot, how many of the sorted ends it has reached."""
    reached = jnp.zeros(slots, jnp.int32).at[ends].add(1, mode="drop")
    return jnp.cumsum(reached, dtype=jnp.int32)


@jax.jit
def _tiled(values: Array, positions: Array, starts: Array) -> Tiles:
    rows = len(starts) - 1
    width = 4 if len(values) >= 4 * rows else 1
    # Room for any pattern, so that the shapes follow from those of the arguments.
    count = -(-(len(values) + rows * (width - 1)) // (width * _STREAMS))
    ends = jnp.cumsum(jnp.pad((jnp.diff(starts) + width - 1) // width, (1, 0)), dtype=jnp.int32)
    owners = owners_of(ends[1:], count * _STREAMS)
    firsts = (starts - width * ends)[owners] + width * jnp.arange(len(owners), dtype=jnp.int32)
    owners, firsts = (own.reshape(_STREAMS, -1).T.ravel() for own in (owners, firsts))
    at = firsts[None] + jnp.arange(width, dtype=jnp.int32)[:, None]
    is_stored = at < starts[owners + 1][None]
    return Tiles(
        jnp.where(is_stored, values[at], 0), jnp.where(is_stored, positions[at], -1), owners, rows
    )


@jax.jit
def _product(tiles: Tiles, x: Array) -> Array:
    x = stored(x)
    sums = total(
        values * jnp.where(at >= 0, read(x, at), 0)
        for values, at in zip(tiles.values, tiles.positions, strict=True)
    )
    return added(jnp.zeros(tiles.rows, sums.dtype), tiles.owners, sums)
