"""Fixed vectors that pass for noise, and compile far faster."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import dtypes, tree
from .types import Index, Like, Vector


def scrambled(x: Vector) -> Vector:
    """x times `irregular` factors, so that K shows the size of what it sums."""
    return tree.scale(irregular(x), x)


def irregular(like: Like, seed: Index | int = 0) -> Vector:
    """A fixed, irregular number in (-1, 1) for every entry."""
    leaves, structure = jax.tree.flatten(like)
    offset = 1 + jnp.asarray(seed, jnp.uint32) * 104729

    def factors(number: int, leaf: Array) -> Array:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape) + offset + 7919 * number
        for multiplier in (0x9E3779B1, 0x85EBCA6B):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        return (bits >> 8).astype(dtypes.precision(leaf)) / 2**23 - 1

    return jax.tree.unflatten(structure, [factors(*pair) for pair in enumerate(leaves)])
