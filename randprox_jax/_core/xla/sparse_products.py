"""Products with a list of entries, at the speed of a compiled loop over rows.

XLA's scatter waits for the last write whenever two entries in turn have the same target, as those
of a row do. So entries are first summed in tiles of a fixed length, by unrolled gathers.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from ..types import Index

Starts = Int[Array, " rows_and_one"]

# Below this many entries, tiles take longer to compile than they save.
_FEW_ENTRIES = 1 << 13
# From this many on, the terms of a scatter are formed a block at a time, which saves their memory.
_MANY_ENTRIES, _BLOCK = 1 << 22, 1 << 16
# A run of rows reads whole blocks of at most this many entries.
_RUN_BLOCK = 1 << 13


class Listed(NamedTuple):
    """The map that adds values * x[sources] at the targets. One out of range is left out."""

    values: Inexact[Array, " entries"]
    sources: Int[Array, " entries"]
    targets: Int[Array, " entries"]


def bucket(entries: int) -> int:
    """The next of eight sizes in each octave. Lists of like length then share their programs."""
    step = 1 << max(0, int(entries).bit_length() - 4)
    return max(1, -(-int(entries) // step) * step)


def tile_width(entries: int, rows: int) -> int:
    """How many entries to take at once. Each row pays for a whole tile, so short ones get none."""
    if entries < _FEW_ENTRIES:
        return 1
    return 8 if entries >= 32 * rows else 4 if entries >= 8 * rows else 1


def stored(x: Array) -> Array:
    """x, computed once. XLA would else compute an entry anew for each gather that reads it.

    Before JAX 0.11 it also does so across an optimization barrier, but never across a scatter.
    """
    return added(x, jnp.full(2, len(x)), jnp.zeros_like(x, shape=(2, *x.shape[1:])))


def read(array: Array, at: Array) -> Array:
    """array[at], or the nearest entry."""
    return array.at[at].get(mode="clip", wrap_negative_indices=False)


def added(array: Array, at: Array, terms: Array) -> Array:
    """The array with the terms added at those places that it has."""
    return array.at[at].add(terms, mode="drop", wrap_negative_indices=False)


def total(terms: Iterable[Array]) -> Array:
    """A sum that is written out, which XLA fuses with its terms."""
    return functools.reduce(operator.add, terms)


@functools.partial(jax.jit, static_argnames=("length", "squared"))
def scattered_product(entries: Listed, x: Array, length: int, squared: bool = False) -> Array:
    """The product, with `length` targets. Real values can be `squared` without being stored so."""

    def add(sums: Array, block: Listed) -> Array:
        return _scattered(sums, block._replace(values=block.values**2) if squared else block, x)

    size, zero = len(entries.values), _zeros(entries, x, length)
    x = x if size < _FEW_ENTRIES else stored(x)
    if size < _MANY_ENTRIES or size % _BLOCK:
        return add(zero, entries)
    blocks = jax.tree.map(lambda own: own.reshape(-1, _BLOCK), entries)
    return lax.scan(lambda sums, block: (add(sums, block), None), zero, blocks)[0]


@jax.jit
def sorted_product(entries: Listed, starts: Starts, x: Array) -> Array:
    """The product, where target i has the entries from starts[i] to starts[i + 1]."""
    width = _width(entries, starts, x)
    if width == 1:
        return scattered_product(entries, x, len(starts) - 1)
    x = stored(x)
    return _with_tiles(_tails(entries, starts, x, width), entries, starts, x, width)


@functools.partial(jax.jit, static_argnames="count")
def run_product(entries: Listed, starts: Starts, x: Array, first: Index, count: int) -> Array:
    """`count` targets of `sorted_product` from the `first` on, at the cost of their entries."""
    width, x = _width(entries, starts, x), stored(x)
    starts = lax.dynamic_slice_in_dim(starts, first, count + 1)

    def add(sums: Array, block: Listed, offset: Index) -> Array:
        block = block._replace(targets=block.targets - first)
        if width == 1:
            return _scattered(sums, block, x)
        return _with_tiles(sums, block, starts - offset, x, width)

    sums = _zeros(entries, x, count) if width == 1 else _tails(entries, starts, x, width)
    return _over_blocks(add, sums, entries, starts[0], starts[-1])


@functools.partial(jax.jit, static_argnames="length")
def run_adjoint(entries: Listed, starts: Starts, u: Array, first: Index, length: int) -> Array:
    """The adjoint of `run_product`, onto `length` sources."""
    framed = stored(jnp.pad(u, [(1, 1)] + [(0, 0)] * (u.ndim - 1)))

    def add(sums: Array, block: Listed, offset: Index) -> Array:
        adjoint = Listed(block.values.conj(), block.targets - (first - 1), block.sources)
        return _scattered(sums, adjoint, framed)

    zero = _zeros(entries, u, length)
    return _over_blocks(add, zero, entries, starts[first], starts[first + len(u)])


def _over_blocks(
    add: Callable[[Array, Listed, Index], Array],
    sums: Array,
    entries: Listed,
    start: Index,
    stop: Index,
) -> Array:
    """sums = add(sums, block, its first place) for the blocks that meet these places."""
    size = math.gcd(len(entries.values), _RUN_BLOCK)

    def turn(number: Index, sums: Array) -> Array:
        block = (
            lax.dynamic_slice_in_dim(own, number * size, size, allow_negative_indices=False)
            for own in entries
        )
        return add(sums, Listed(*block), number * size)

    return lax.fori_loop(start // size, -(-stop // size), turn, sums)


def _zeros(entries: Listed, x: Array, length: int) -> Array:
    return jnp.zeros((length, *x.shape[1:]), jnp.result_type(entries.values, x))


def _scattered(sums: Array, entries: Listed, x: Array) -> Array:
    terms = entries.values.reshape(-1, *(1,) * (x.ndim - 1)) * read(x, entries.sources)
    return added(sums, entries.targets, terms)


def _width(entries: Listed, starts: Starts, x: Array) -> int:
    size = len(entries.values)
    return 1 if size % 8 or x.ndim > 1 else tile_width(size, len(starts) - 1)


def _with_tiles(sums: Array, entries: Listed, starts: Starts, x: Array, width: int) -> Array:
    """Each tile adds to the row of its last entry what it holds of that row."""
    values, sources, targets = (own.reshape(-1, width) for own in entries)
    owners = targets[:, -1]
    foreign = read(starts, owners) - width * lax.iota(starts.dtype, len(owners))
    terms = (
        jnp.where(at >= foreign, values[:, at] * read(x, sources[:, at]), 0) for at in range(width)
    )
    return added(sums, owners, total(terms))


def _tails(entries: Listed, starts: Starts, x: Array, width: int) -> Array:
    """The sum of what each row has beyond its last tile."""
    stops = starts[1:]
    first = jnp.maximum(starts[:-1], stops & -width)
    return total(
        jnp.where(at < stops, read(entries.values, at) * read(x, read(entries.sources, at)), 0)
        for at in (first + offset for offset in range(width - 1))
    )
