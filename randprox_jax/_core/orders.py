"""Random orders without a sort, which would cost more than a pass over sparse data."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from .types import Index, Indices

_MULTIPLIERS = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)


def shuffled_cycles(seed: UInt32[Array, ""], count: Index, length: int) -> Indices:
    """`length` indices below `count`, such that each run of `count` of them is a permutation.

    A keyed bijection mixes the numbers below a power of two, and is repeated on those that land
    beyond `count` (Black and Rogaway, 2002). That looks random, but is not exactly uniform.
    """
    count = count.astype(jnp.uint32)
    bits = 32 - lax.clz(count - 1)
    mask = (jnp.uint32(1) << bits) - 1
    cycles, places = jnp.divmod(jnp.arange(length, dtype=jnp.uint32), count)
    offsets = [_mixed(seed + jnp.uint32(m) * (cycles + 1)) for m in _MULTIPLIERS]

    def mix(numbers: Array) -> Array:
        for offset, multiplier in zip(offsets, _MULTIPLIERS, strict=True):
            numbers = ((numbers + offset) * jnp.uint32(multiplier)) & mask
            numbers ^= numbers >> (bits // 2 + 1)
        return numbers

    def walk(numbers: Array) -> Array:
        return jnp.where(numbers < count, numbers, mix(numbers))

    return lax.while_loop(lambda at: jnp.any(at >= count), walk, mix(places)).astype(jnp.int32)


def _mixed(words: Array) -> Array:
    for multiplier in _MULTIPLIERS[1:]:
        words = (words ^ (words >> 16)) * jnp.uint32(multiplier)
    return words ^ (words >> 16)


def draw_seed(key: Array) -> UInt32[Array, ""]:
    """The randomness of `shuffled_cycles`."""
    return jax.random.bits(key, (), jnp.uint32)
