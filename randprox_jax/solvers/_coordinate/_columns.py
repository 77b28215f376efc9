"""Matrices that are read one column at a time.

Work on a column is written once, as a function of an `Entry`. A sparse column hands it one number
after another, and a dense column all at once.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.types import Index, Indices
from ..._core.xla.batching import true_unless_batched
from ..._core.xla.tables import entry, with_entry
from ._flat import Flat, read

Carry = TypeVar("Carry")

# Sums over long columns take this many entries a turn, which saves the overhead of the loop.
_STRIDE = 8


class Pick(NamedTuple):
    """One column. `by_mask` finds it by masking the whole matrix, which has a reverse mode.

    It is not `present` if it only fills a batch whose blocks differ in size.
    """

    column: Index
    by_mask: bool = False
    present: Array | bool = True


class Entry(NamedTuple):
    """One or more entries of a matrix. Indices are as for `read`.

    Attributes:
        place: the index into arrays that are laid out like the values.
        present: false for what only fills a mask, or a batch whose columns differ in length.
    """

    value: Array
    row: Array | None
    column: Array
    place: Array | None
    present: Array | bool = True

    def add(self, array: Array, at: Array | None, amount: Array) -> Array:
        """The array with array[at] += amount."""
        amount = jnp.where(self.present, amount, 0)
        if at is None:
            return array + amount
        if at.ndim == 0:
            return with_entry(array, at, entry(array, at) + amount)
        return array.at[at].add(amount)

    def put(self, array: Array, new: Array) -> Array:
        """The array with array[row] = new."""
        if self.row is None:
            return new
        if self.row.ndim == 0:
            return with_entry(array, self.row, jnp.where(self.present, new, entry(array, self.row)))
        return array.at[jnp.where(self.present, self.row, len(array))].set(new, mode="drop")

    def sum(self, terms: Array) -> Array:
        """The sum of one term for each entry."""
        return jnp.sum(jnp.where(self.present, terms, 0))


class Columns(eqx.Module):
    """A matrix stored by columns."""

    values: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def fold(self, pick: Pick, visit: Callable[[Carry, Entry], Carry], carry: Carry) -> Carry:
        """carry = visit(carry, entry) over one column."""

    @abc.abstractmethod
    def map(self, term: Callable[[Entry], Array]) -> Array:
        """term(entry) for all entries, laid out like the values."""

    @abc.abstractmethod
    def column_sums(self, terms: Array) -> Flat:
        """The sum over each column of an array that is laid out like the values."""

    @abc.abstractmethod
    def row_sums(self, terms: Array) -> Flat:
        """The sum over each row."""

    @abc.abstractmethod
    def length(self, index: Index) -> Index | int:
        """The number of entries that a column stores."""

    @abc.abstractmethod
    def leaders(self, labels: Indices) -> Indices:
        """For each place, the first one in the same row whose column has the same label."""

    def block_gram(self, leaders: Indices, weights: Array) -> Callable[[Flat], Flat]:
        """x -> the products K_i' W K_i x_i, for the blocks K_i of columns that share leaders.

        The weights are laid out like the values, and are equal where the leaders are.
        """

        def apply(x: Flat) -> Flat:
            terms = self.map(lambda e: e.value * read(x, e.column))
            images = jax.ops.segment_sum(terms, leaders, len(leaders))
            return self.column_sums(self.values * weights * images[leaders])

        return apply

    def times(self, x: Flat) -> Flat:
        """The product of the matrix with x."""
        return self.row_sums(self.map(lambda e: e.value * read(x, e.column)))

    def total(self, pick: Pick | None, term: Callable[[Entry], Array]) -> Array:
        """The sum of term(entry) over one column, or over each if `pick` is None."""
        if pick is None:
            return self.column_sums(self.map(term))
        zero = jnp.zeros((), self.values.dtype)
        return self.fold(pick, lambda total, e: total + e.sum(term(e)), zero)


class DenseColumns(Columns):
    """values[i] is column i."""

    values: Float[Array, "columns rows"]

    def fold(self, pick: Pick, visit: Callable[[Carry, Entry], Carry], carry: Carry) -> Carry:
        column = pick.column
        return visit(carry, Entry(entry(self.values, column), None, column, column, pick.present))

    def map(self, term: Callable[[Entry], Array]) -> Array:
        indices = jnp.arange(len(self.values), dtype=jnp.int32)
        return jax.vmap(lambda value, i: term(Entry(value, None, i, i)))(self.values, indices)

    def column_sums(self, terms: Array) -> Flat:
        return jnp.sum(terms, axis=1)

    def row_sums(self, terms: Array) -> Flat:
        return jnp.sum(terms, axis=0)

    def length(self, index: Index) -> int:
        return self.values.shape[1]

    def leaders(self, labels: Indices) -> Indices:
        return first_alike(labels)

    def times(self, x: Flat) -> Flat:
        return jnp.matmul(x, self.values, precision="highest")


class SparseColumns(Columns):
    """Column i holds values[starts[i]:starts[i + 1]], in distinct rows. Zeros fill the end."""

    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    starts: Int[Array, " columns_and_one"]
    height: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, values: Array, rows: Array, columns: Array, shape: tuple[int, int]
    ) -> "SparseColumns":
        """The matrix of these triples. Repeats add up, and those outside the shape are left out."""
        height, width = shape
        # Without the barrier, XLA would sort the indices of a stencil while it compiles.
        rows, columns = lax.optimization_barrier((rows.astype("int32"), columns.astype("int32")))
        inside = (rows >= 0) & (rows < height) & (columns < width)
        rows, columns = jnp.where(inside, rows, 0), jnp.where(inside, columns, width)
        columns, rows, order = lax.sort((columns, rows, lax.iota("int32", len(rows))), num_keys=2)
        is_first = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
        places = jnp.cumsum(is_first, dtype="int32") - 1
        values = jnp.zeros_like(values).at[places].add(jnp.where(inside, values, 0)[order])
        rows = jnp.zeros_like(rows).at[places].set(rows)
        columns = jnp.full_like(columns, width).at[places].set(columns)
        starts = jnp.searchsorted(columns, jnp.arange(width + 1)).astype("int32")
        return cls(values, rows, jnp.minimum(columns, width - 1), starts, height)

    def _between(self, start: Index | int, stop: Index) -> Entry:
        places = jnp.arange(len(self.values))
        present = (start <= places) & (places < stop)
        return Entry(self.values, self.rows, self.columns, None, present)

    def fold(self, pick: Pick, visit: Callable[[Carry, Entry], Carry], carry: Carry) -> Carry:
        start, stop = entry(self.starts, pick.column), entry(self.starts, pick.column + 1)
        if pick.by_mask:
            return visit(carry, self._between(start, stop))

        def body(offset: Index, carry: Carry) -> Carry:
            at = start + offset
            value, row = entry(self.values, at), entry(self.rows, at)
            present = true_unless_batched(at < stop) & pick.present
            return visit(carry, Entry(value, row, pick.column, at, present))

        return lax.fori_loop(jnp.int32(0), eqxi.unvmap_max(stop - start), body, carry)

    def total(self, pick: Pick | None, term: Callable[[Entry], Array]) -> Array:
        are_short = len(self.values) < _STRIDE * (len(self.starts) - 1)
        if pick is None or pick.by_mask or are_short:
            return super().total(pick, term)
        start, stop = entry(self.starts, pick.column), entry(self.starts, pick.column + 1)

        def body(turn: Index, total: Array) -> Array:
            wanted = start + turn * _STRIDE
            first = jnp.minimum(wanted, len(self.values) - _STRIDE)
            places = first + jnp.arange(_STRIDE, dtype=jnp.int32)
            values, rows = (
                lax.dynamic_slice_in_dim(array, first, _STRIDE, allow_negative_indices=False)
                for array in (self.values, self.rows)
            )
            present = (wanted <= places) & (places < stop) & pick.present
            e = Entry(values, rows, pick.column, places, present)
            return total + e.sum(term(e))

        turns = eqxi.unvmap_max(lax.div(stop - start + _STRIDE - 1, jnp.int32(_STRIDE)))
        return lax.fori_loop(jnp.int32(0), turns, body, jnp.zeros((), self.values.dtype))

    def map(self, term: Callable[[Entry], Array]) -> Array:
        stored = self._between(0, self.starts[-1])
        terms = term(stored)
        return jnp.where(stored.present, terms, jnp.zeros_like(terms))

    def column_sums(self, terms: Array) -> Flat:
        return jax.ops.segment_sum(terms, self.columns, len(self.starts) - 1)

    def row_sums(self, terms: Array) -> Flat:
        return jax.ops.segment_sum(terms, self.rows, self.height)

    def length(self, index: Index) -> Index:
        return entry(self.starts, index + 1) - entry(self.starts, index)

    def leaders(self, labels: Indices) -> Indices:
        return first_alike(self.rows, self.labels_of(labels))

    def labels_of(self, labels: Indices) -> Indices:
        """The label of each entry's column, and -1 for the zeros that fill the end."""
        return jnp.where(self._between(0, self.starts[-1]).present, labels[self.columns], -1)


def first_alike(*keys: Indices) -> Indices:
    """For each position, the first one at which all keys have the same values."""
    positions = lax.iota("int32", len(keys[0]))
    *keys_in_order, order = lax.sort((*keys, positions), num_keys=len(keys), is_stable=True)
    is_first = jnp.any(jnp.diff(jnp.stack(keys_in_order), prepend=-2) != 0, axis=0)
    return jnp.zeros_like(order).at[order].set(order[lax.cummax(positions * is_first)])
