"""Products with a list of entries, at the speed of a compiled loop over rows.

XLA's scatter waits for the last write whenever two entries in turn have the same target, as those
of a row do. So entries are first summed in tiles of a fixed length, by unrolled gathers.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

Values = Inexact[Array, " entries"]
Places = Int[Array, " entries"]

# Below this many entries, tiles take longer to compile than they save.
_FEW_ENTRIES = 1 << 13
# From this many on, the terms of a scatter are formed a block at a time, which saves their memory.
_MANY_ENTRIES, _BLOCK = 1 << 22, 1 << 16


def bucket(entries: int) -> int:
    """The next of eight sizes in each octave. Lists of like length then share their programs."""
    step = 1 << max(0, int(entries).bit_length() - 4)
    return max(1, -(-int(entries) // step) * step)


@functools.partial(jax.jit, static_argnames="length")
def scattered_product(
    values: Values, sources: Places, targets: Places, x: Array, length: int
) -> Array:
    """The sums of values * x[sources] by target. A target beyond `length` is left out."""

    def add(total: Array, entries: tuple[Values, Places, Places]) -> tuple[Array, None]:
        values, sources, targets = entries
        terms = values.reshape(-1, *(1,) * (x.ndim - 1)) * _read(x, sources)
        return _added(total, targets, terms), None

    zero = jnp.zeros((length, *x.shape[1:]), jnp.result_type(values, x))
    entries = values, sources, targets
    if len(values) < _MANY_ENTRIES or len(values) % _BLOCK:
        return add(zero, entries)[0]
    return lax.scan(add, zero, jax.tree.map(lambda own: own.reshape(-1, _BLOCK), entries))[0]


@jax.jit
def sorted_product(
    values: Values, sources: Places, targets: Places, starts: Int[Array, " rows_and_one"], x: Array
) -> Array:
    """`scattered_product`, where target i has the entries from starts[i] to starts[i + 1]."""
    rows = len(starts) - 1
    width = _tile_width(len(values), rows)
    if x.ndim > 1 or width == 1:
        return scattered_product(values, sources, targets, x, rows)
    # A tile belongs to the row of its last entry. What a row has beyond its last tile is its tail.
    tiled_values, tiled_sources = values.reshape(-1, width), sources.reshape(-1, width)
    owners = targets.reshape(-1, width)[:, -1]
    foreign = _read(starts, owners) - width * lax.iota(starts.dtype, len(owners))
    tiles = _total(
        jnp.where(at >= foreign, tiled_values[:, at] * _read(x, tiled_sources[:, at]), 0)
        for at in range(width)
    )
    stops = starts[1:]
    first = jnp.maximum(starts[:-1], stops & -width)
    tails = _total(
        jnp.where(at < stops, _read(values, at) * _read(x, _read(sources, at)), 0)
        for at in (first + offset for offset in range(width - 1))
    )
    return _added(tails, owners, tiles)


def _tile_width(entries: int, rows: int) -> int:
    """Each row pays for a whole tail, so short rows get narrow tiles or none."""
    if entries < _FEW_ENTRIES or entries % 8:
        return 1
    return 8 if entries >= 32 * rows else 4 if entries >= 8 * rows else 1


def _total(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)


def _read(array: Array, at: Array) -> Array:
    return array.at[at].get(mode="clip", wrap_negative_indices=False)


def _added(array: Array, at: Array, terms: Array) -> Array:
    return array.at[at].add(terms, mode="drop", wrap_negative_indices=False)
