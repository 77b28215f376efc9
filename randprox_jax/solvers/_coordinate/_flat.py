"""Vectors as one flat array, in which a coordinate is an index."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import tree
from ..._core.types import Like, Vector
from ..._core.xla.tables import entry, take_rows

Flat = Float[Array, " entries"]


def ravel(numbers: Vector, like: Like) -> Flat:
    """Numbers that broadcast against a vector, with one for each of its entries."""
    full = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), tree.spread(numbers, like), like)
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(full)])


def unravel(flat: Array, like: Like) -> Vector:
    """The vector whose entries lie along the last axis."""
    leaves = jax.tree.leaves(like)
    parts = jax.lax.split(flat, [math.prod(leaf.shape) for leaf in leaves], flat.ndim - 1)
    shaped = [
        a.reshape(flat.shape[:-1] + leaf.shape) for a, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(like), shaped)


def read(array: Array, at: Array | None) -> Array:
    """array[at], for one index, for many, or for all of them if `at` is None."""
    if at is None:
        return array
    return entry(array, at) if at.ndim == 0 else take_rows(array, at)
