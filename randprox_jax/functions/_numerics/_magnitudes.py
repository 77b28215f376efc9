"""Applying a map of vectors to all entries of a pytree, or to their magnitudes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._core.dtypes import is_complex
from ..._core.types import Vector
from ._scalar import magnitude


def flat(x: Vector) -> Array:
    """All entries of a real x, as one vector."""
    return ravel_pytree(x)[0]


def magnitudes(x: Vector) -> Array:
    """The magnitudes of all entries, as one vector."""
    return flat(jax.tree.map(magnitude, x))


def map_entries(mapping: Callable[[Array], Array], v: Vector) -> Vector:
    """A map of vectors, applied to all entries of a real pytree."""
    entries, restore = ravel_pytree(v)
    return restore(mapping(entries))


def map_magnitudes(mapping: Callable[[Array], Array], v: Vector) -> Vector:
    """v with its signs kept and its magnitudes mapped. The map keeps zeros."""
    sizes, restore = ravel_pytree(jax.tree.map(magnitude, v))
    if not is_complex(v):
        return jax.tree.map(lambda a, b: jnp.where(a < 0, -b, b), v, restore(mapping(sizes)))
    # A complex 0 has no sign, and the slope of the map stands in for its ratio.
    new, slopes = jax.jvp(mapping, (sizes,), ((sizes == 0).astype(sizes.dtype),))

    def signed(leaf: Array, old: Array, new: Array, slope: Array) -> Array:
        unit = jnp.where(old == 0, 1, old)
        sign = jax.lax.complex(leaf.real / unit, leaf.imag / unit)
        sign = sign if jnp.iscomplexobj(leaf) else sign.real
        return jnp.where(old == 0, slope, new) * sign

    return jax.tree.map(signed, v, restore(sizes), restore(new), restore(slopes))
