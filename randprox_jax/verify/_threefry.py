"""JAX's default random stream, in a form that the CPU vectorizes over many keys.

On the CPU JAX runs the rounds of Threefry as a loop, each a pass over memory. Written out they are
one pass. The cipher is Threefry-2x32-20 of Salmon, Moraes, Dror and Shaw (2011).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _encrypt(key: Array, counter: Array) -> tuple[Array, Array]:
    """The two words that encrypt the block (0, counter)."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = schedule[0], counter + schedule[1]
    for turn in range(20):
        left, rotation = left + right, _ROTATIONS[turn % 8]
        right = left ^ ((right << rotation) | (right >> (32 - rotation)))
        if (turn + 1) % 4 == 0:
            number = (turn + 1) // 4
            left, right = left + schedule[number % 3], right + schedule[(number + 1) % 3] + number
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _fold_in(key: Array, data: Array) -> Array:
    left, right = _encrypt(key, jnp.asarray(data, jnp.uint32))
    # A stack would stop this cipher from fusing with the next.
    return jnp.where(_counters((1,) * left.ndim + (2,)) == 0, left[..., None], right[..., None])


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _encrypt(key, _counters(shape))
    if width == 64:
        return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


_WRITTEN_OUT = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=lambda key, shape: _fold_in(key, _counters(shape)),
    random_bits=_bits,
    fold_in=_fold_in,  # type: ignore[arg-type]
    name="threefry2x32_written_out",
)


def written_out(keys: PRNGKeyArray) -> PRNGKeyArray:
    """Keys that give the same numbers, faster where that is possible."""
    if jax.random.key_impl(keys) != "threefry2x32" or not jax.threefry_partitionable.value:
        return keys
    return jax.random.wrap_key_data(jax.random.key_data(keys), impl=_WRITTEN_OUT)
