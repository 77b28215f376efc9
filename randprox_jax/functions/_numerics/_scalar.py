"""Maps of one number, from which the entrywise proxes are made. All of them pass NaN on."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def indicator(inside: Array) -> Array:
    """0 where `inside` holds, and `inf` elsewhere."""
    return jnp.where(inside, 0.0, jnp.inf)


def confine(v: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """v moved into [lower, upper].

    At a bound the derivative is that of the outside, which is also right if the bounds meet.
    """
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def shrink(v: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """v - confine(v, lower, upper). At a bound the derivative is 0, unless the bounds meet."""
    held = (lower <= v) & (v <= upper) & jnp.less(lower, upper)
    return jnp.where(held, 0, v - jnp.where(v <= lower, lower, upper))


def magnitude(x: Array) -> Array:
    """|x|, with finite derivatives at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.where(x < 0, -x, x)
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def radially(resize: Callable[[Array], Array], v: Array) -> Array:
    """v with its magnitude r changed to resize(r), where resize(0) = 0, and its sign kept."""
    if not jnp.iscomplexobj(v):
        size = resize(magnitude(v))
        return jnp.where(v < 0, -size, size)
    radius = magnitude(v)
    size, slope = jax.jvp(resize, (radius,), (jnp.ones_like(radius),))
    unit = jnp.where(v == 0, 1, radius)
    return jnp.where(v == 0, slope * v, size * jax.lax.complex(v.real / unit, v.imag / unit))


def x_log_ratio(x: Array, y: ArrayLike) -> Array:
    """x log(x / y) where both are above 0, and 0 elsewhere."""
    vanishes = (x <= 0) | jnp.less_equal(y, 0)
    x, y = jnp.where(vanishes, 1, x), jnp.where(vanishes, 1, y)
    return x * jnp.log(x / y)


def times(factor: ArrayLike, bound: ArrayLike) -> Array:
    """factor * bound for a factor of at least 0, where an infinite bound stays as it is."""
    infinite = jnp.isinf(bound)
    return jnp.where(infinite, bound, factor * jnp.where(infinite, 0, bound))


def divisible_step(step: Array, size: Array) -> Array:
    """The step plus too little to matter beside `size`, so that size / step cannot overflow."""
    numbers = jnp.finfo(step.dtype)
    return step + jax.lax.stop_gradient(float(numbers.eps) ** 2 * size + float(numbers.tiny))
