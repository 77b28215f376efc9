"""The entries of a banded matrix and of its dense columns, from the terms of its sum."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core.flat import flat
from ..._core.sizes import full
from ..._core.types import Index, Vector
from ...operators import Sparse
from ...problem import Band
from ._band_kernels import Bands
from ._part import Part

# The band, and the dense columns.
Formed = tuple[Bands, Float[Array, "columns d"]]


def formed(parts: Sequence[Part], diagonal: Vector, band: Band) -> Formed:
    """The sum of the parts and a diagonal, in the band's order."""
    entries = ordered(flat(diagonal), band.order)
    core, listed, others = len(entries) - band.columns, [], []
    for part in parts:
        K = part.coupling
        if isinstance(K.matrix, Sparse) and not callable(part.weights):
            listed.append((K.matrix, flat(full(part.weights, K.operator.image(K.space.like)))))
        else:
            others.append(part)
    total = (
        jnp.pad(entries[:core, None], ((0, 0), (0, band.width))),
        jnp.eye(band.columns, len(entries), core, entries.dtype) * entries[None],
    )
    if others:
        total = jax.tree.map(jnp.add, total, _by_probes(others, diagonal, band))
    for matrix, weights in listed:
        total = _with_pairs(total, matrix, weights, band)
    return total


def ordered(values: Array, order: Array | None) -> Array:
    return values if order is None else jnp.take(values, order, axis=0, mode="clip")


def restored(values: Array, order: Array | None) -> Array:
    return values if order is None else jnp.zeros_like(values).at[order].set(values)


def _with_pairs(total: Formed, K: Sparse, weights: Array, band: Band) -> Formed:
    """Plus K' diag(weights) K.

    Each row lies in a ring as long as the longest. Turn s pairs each nonzero with the one that is s
    places further in its ring, so half a round meets every pair.
    """
    (core, reach), size = total[0].shape, K.shape[1]
    places = ordered(restored(jnp.arange(size, dtype=jnp.int32), band.order), K.column_indices)
    lengths = jnp.diff(K.row_starts)
    # Longer rows are in the border, and have no weight here.
    lengths = jnp.where(lengths > band.longest, 0, lengths)
    ring, count = jnp.max(lengths), len(places)
    starts, lengths, weights = (
        ordered(own, K.row_indices) for own in (K.row_starts, lengths, weights)
    )
    ranks, factors = jnp.arange(count, dtype=jnp.int32) - starts, weights * K.values
    padded = [jnp.pad(own, band.longest) for own in (places, K.values)]

    def add_turn(turn: Index, total: Formed) -> Formed:
        is_ahead = ranks + turn < lengths
        # Exactly half way around, the other end has met the pair already.
        is_behind = (ranks + turn >= ring) & (2 * turn < ring) & (ranks < lengths)
        others, values = (
            jnp.where(
                is_ahead,
                lax.dynamic_slice_in_dim(own, band.longest + turn, count),
                lax.dynamic_slice_in_dim(own, band.longest + turn - ring, count),
            )
            for own in padded
        )
        first, last = jnp.minimum(places, others), jnp.maximum(places, others)
        terms = jnp.where(is_ahead | is_behind, factors * values, 0)
        terms = jnp.where((first == last) & (turn > 0), 2 * terms, terms)
        bands, columns = total
        at = jnp.where((last < core) & (last - first < reach), first * reach + last - first, -1)
        bands = bands.ravel().at[at].add(terms, mode="drop", wrap_negative_indices=False)
        if band.columns:
            for column, row, own in ((last, first, terms), (first, last, terms * (first < last))):
                place = column - core, row
                columns = columns.at[place].add(own, mode="drop", wrap_negative_indices=False)
        return bands.reshape(core, reach), columns

    return lax.fori_loop(jnp.int32(0), ring // 2 + 1, add_turn, total)


def _by_probes(parts: Sequence[Part], like: Vector, band: Band) -> Formed:
    """From products with 2 width + 1 probes, each of which holds unknowns that share no row."""
    entries, unflatten = ravel_pytree(like)
    size, period = len(entries), 2 * band.width + 1
    core, places = size - band.columns, jnp.arange(size)

    def product(probe: Array) -> Array:
        return functools.reduce(jnp.add, (flat(part.apply(unflatten(probe))) for part in parts))

    numbers = restored(
        jnp.where(places < core, places % period, period + places - core), band.order
    )
    probes = jax.nn.one_hot(numbers, period + band.columns, dtype=entries.dtype)
    products = ordered(jax.vmap(product, 1, 1)(probes), band.order)
    ahead = places[:core, None] + jnp.arange(band.width + 1)[None]
    bands = jnp.take_along_axis(products[:core], ahead % period, axis=1, mode="promise_in_bounds")
    return jnp.where(ahead < core, bands, 0), products[:, period:].T
