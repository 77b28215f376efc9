"""Reading and writing a few rows of a large array inside a loop, without copying it."""

from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .. import tree
from ..derivatives import differentiated_as
from ..devices import is_spread
from ..types import Flag, Index, Indices

Tree = TypeVar("Tree")


def entry(array: Array, index: Index) -> Array:
    """array[index], for an index known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Index, value: Array) -> Array:
    """The array with array[index] replaced, for an index known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def take_rows(arrays: Tree, indices: Indices) -> Tree:
    """array[indices] for each leaf. One row is a slice, which XLA runs faster than a gather."""

    def take(array: Array) -> Array:
        # To slice an array that is split over devices, XLA would first gather all of it.
        if indices.shape == (1,) and not is_spread(array):
            return entry(array, indices[0])[None]
        return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(take, arrays)


def put_rows(arrays: Tree, indices: Indices, rows: Tree) -> Tree:
    """Each leaf with array[indices] replaced; the indices are distinct."""

    def put(array: Array, new: Array) -> Array:
        if indices.shape == (1,):
            return with_entry(array, indices[0], new[0])
        return array.at[indices].set(
            new, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        )

    return jax.tree.map(put, arrays, rows)


class Table(eqx.Module):
    """Arrays whose last write is still pending.

    A step that reads a row and then writes it makes XLA copy the whole array. Here the write waits
    for the next step and lands before that step's read, which XLA does in place:

        arrays = table.settled()
        ...  # read rows of arrays
        table = Table.pending(arrays, indices, rows)
    """

    stored: PyTree[Array]
    indices: Indices
    rows: PyTree[Array]
    count: Index

    @classmethod
    def of(cls, arrays: PyTree[Array], rows_per_step: int) -> "Table":
        """A table with nothing to write."""
        indices = jnp.arange(rows_per_step, dtype=jnp.int32)
        return cls(arrays, indices, jax.tree.map(lambda a: a[:rows_per_step], arrays), jnp.int32(0))

    @classmethod
    def pending(cls, arrays: PyTree[Array], indices: Indices, rows: PyTree[Array]) -> "Table":
        """A table in which arrays[indices] is about to become `rows`."""
        return cls(arrays, indices.astype(jnp.int32), rows, jnp.int32(len(indices)))

    def settled(self) -> PyTree[Array]:
        """The arrays with the pending write made."""
        return differentiated_as(_settle_at_once, _settle)(self)


def _settle(table: Table) -> PyTree[Array]:
    return lax.platform_dependent(table, cpu=_settle_by_loop, default=_settle_at_once)


def _settle_at_once(table: Table) -> PyTree[Array]:
    return put_rows(table.stored, table.indices, table.rows)


def _settle_by_loop(table: Table) -> PyTree[Array]:
    # XLA repeats a lone write inside each of its readers, and copies the array for that. It cannot
    # see into a loop of unknown length. Unlike a scatter, the loop also fits in one kernel.
    def write(row: Index, arrays: PyTree[Array]) -> PyTree[Array]:
        at = entry(table.indices, row)
        return jax.tree.map(lambda a, new: with_entry(a, at, entry(new, row)), arrays, table.rows)

    return lax.fori_loop(jnp.int32(0), eqxi.unvmap_max(table.count), write, table.stored)


def keep_if(active: Flag, new: Tree, old: Tree) -> Tree:
    """The state after one step, or the state before it, at no cost in the size of its tables."""

    def choose(after: PyTree, before: PyTree) -> PyTree:
        if isinstance(after, Table):
            # A step only settles the old write, and settling twice changes nothing.
            before = Table(after.stored, before.indices, before.rows, before.count)
        return tree.where(active, after, before)

    return jax.tree.map(choose, new, old, is_leaf=lambda node: isinstance(node, Table))
