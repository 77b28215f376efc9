"""A vector as one flat array of real numbers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .types import Vector


def ravel_real(x: Vector) -> tuple[Float[Array, " n"], Callable[[Array], Vector]]:
    """The entries of x, any imaginary parts following the real ones, and the way back."""
    flat, unflatten = ravel_pytree(x)
    if not jnp.iscomplexobj(flat):
        return flat, unflatten
    parts = jnp.concatenate([flat.real, flat.imag])
    return parts, lambda parts: unflatten(jax.lax.complex(*jnp.split(parts, 2)))


def flat(x: Vector) -> Array:
    """All entries in one row."""
    return ravel_pytree(x)[0]


def product(a: Array, b: Array) -> Array:
    """a @ b, in full precision on any device."""
    return jnp.dot(a, b, precision=lax.Precision.HIGHEST)
