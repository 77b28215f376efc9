"""Reading and writing a few rows of a large array inside a loop, without copying it."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from . import tree
from .types import Flag, Index, Indices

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
        if indices.shape == (1,):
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

    A step that reads a row and then writes it can make XLA copy the whole array. Here the write
    waits for the next step and lands before that step's read, which XLA does in place.
    """

    stored: PyTree[Array]
    pending_indices: Indices
    pending_rows: PyTree[Array]

    @classmethod
    def of(cls, arrays: PyTree[Array], rows_per_step: int) -> "Table":
        indices = jnp.arange(rows_per_step, dtype=jnp.int32)
        return cls(arrays, indices, jax.tree.map(lambda array: array[:rows_per_step], arrays))

    def settled(self) -> PyTree[Array]:
        """The arrays with the pending write made. Read from these, then call `Table` again."""
        return put_rows(self.stored, self.pending_indices, self.pending_rows)


def keep_if(active: Flag, new: Tree, old: Tree) -> Tree:
    """The state after one step, or the state before it, at no cost in the size of its tables."""

    def choose(after: PyTree, before: PyTree) -> PyTree:
        if isinstance(after, Table):
            # A step only settles the old write, and settling twice changes nothing.
            before = Table(after.stored, before.pending_indices, before.pending_rows)
        return tree.where(active, after, before)

    return jax.tree.map(choose, new, old, is_leaf=lambda node: isinstance(node, Table))
