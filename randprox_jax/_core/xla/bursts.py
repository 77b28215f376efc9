"""Pulling the rows of the next steps into the CPU's cache.

A step waits for memory at each row that it draws. XLA has no prefetch, but loads that do not depend
on each other overlap, so a burst that touches many rows costs far less than their waits.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..devices import is_spread
from ..types import Flag, Index, Indices
from .tables import entry

_ROWS_IN_A_BURST = 32
_LINE_BYTES = 64
# Less data than this stays in the cache, and the hardware fetches ahead along a longer row.
_LEAST_BYTES, _LONGEST_ROW_BYTES = 1 << 22, 1 << 12


class Reads(eqx.Module):
    """Each step reads the next `rows` of these indices in each array."""

    arrays: list[Array]
    indices: Indices
    rows: int = eqx.field(static=True)


def reads_of(data: PyTree, length: int, indices: Int[Array, "steps rows"]) -> list[Reads]:
    """The reads of those arrays that have this length, if touching them ahead pays."""
    leaves = {id(leaf): leaf for leaf in jax.tree.leaves(data) if eqx.is_inexact_array(leaf)}
    arrays = [leaf for leaf in leaves.values() if leaf.shape[:1] == (length,)]
    size = sum(array.size * array.dtype.itemsize for array in arrays)
    pays = _LEAST_BYTES <= size <= length * _LONGEST_ROW_BYTES
    if not pays or is_spread(data):
        return []
    return [Reads(lax.stop_gradient(arrays), indices.ravel(), indices.shape[1])]


def after_touching(reads: Reads, t: Index) -> Index:
    """t, in a form that keeps the compiler from dropping the loads."""
    is_negative = lax.platform_dependent(
        reads, t, cpu=_is_touched_negative, default=lambda *_: jnp.array(False)
    )
    return t - is_negative.astype(t.dtype)


@jax.custom_batching.custom_vmap
def _is_touched_negative(reads: Reads, t: Index) -> Flag:
    indices, rows = reads.indices, reads.rows
    steps, burst = len(indices) // rows, max(1, _ROWS_IN_A_BURST // rows)

    def touch(at: Index, total: Array) -> Array:
        for array in reads.arrays:
            row = entry(array, entry(indices, at)).ravel()
            lines = lax.slice(row, (0,), row.shape, (_LINE_BYTES // row.dtype.itemsize,))
            total += jnp.sum(abs(lines)).astype(total.dtype)
        return total

    stop = jnp.where(lax.rem(t, jnp.int32(burst)) == 0, jnp.minimum(t + burst, steps), t)
    return lax.fori_loop(t * rows, stop * rows, touch, jnp.float32(0)) < 0


@_is_touched_negative.def_vmap
def _touch_nothing(size: int, batched: Any, reads: Reads, t: Index) -> tuple[Flag, bool]:
    # The members of a batch already load their rows side by side.
    return jnp.array(False), False
