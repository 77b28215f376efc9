"""Describing, comparing and remembering the shapes of vectors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .dtypes import as_inexact
from .types import Like


def array_like(*shape: int, dtype: Any = float) -> jax.ShapeDtypeStruct:
    """The description of one array. Without a dtype it leaves the precision open."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(dtype), weak_type=dtype in (float, complex))


def like_of(value: Any) -> Like:
    """The description of a vector, given a vector, a description, a shape or a length."""
    if isinstance(value, int | np.integer):
        return array_like(int(value))
    if isinstance(value, tuple) and all(isinstance(n, int | np.integer) for n in value):
        return array_like(*map(int, value))

    def describe_leaf(leaf: Any) -> jax.ShapeDtypeStruct:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            leaf = as_inexact(leaf)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)

    return jax.tree.map(describe_leaf, value)


def same_shapes(first: Like, second: Like) -> bool:
    """Whether two vectors have one structure and the same shapes."""
    one, other = (
        (jax.tree.structure(x), [leaf.shape for leaf in jax.tree.leaves(x)])
        for x in (first, second)
    )
    return one == other


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts against `target` without enlarging it."""
    trailing = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in trailing)


def leading_length(like: Like) -> int | None:
    """The length of the leading axis, if all leaves have one and agree on it."""
    lengths = {leaf.shape[0] if leaf.shape else None for leaf in jax.tree.leaves(like)}
    return lengths.pop() if len(lengths) == 1 else None


def describe(like: Like) -> str:
    """The shapes of a vector, for an error message."""
    return str(jax.tree.map(lambda leaf: str(jnp.shape(leaf)), like)).replace("'", "")


@dataclasses.dataclass(frozen=True, repr=False)
class Space:
    """A description of vectors in hashable form, to be kept in a static field."""

    leaves: tuple[jax.ShapeDtypeStruct, ...]
    structure: Any

    @classmethod
    def of(cls, value: Any) -> "Space":
        leaves, structure = jax.tree.flatten(like_of(value))
        return cls(tuple(leaves), structure)

    @property
    def like(self) -> Like:
        return self.structure.unflatten(self.leaves)

    def __repr__(self) -> str:
        return describe(self.like)
