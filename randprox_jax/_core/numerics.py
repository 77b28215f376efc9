"""Delicate scalar arithmetic, with derivatives that stay finite."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def safe_divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """numerator / denominator, and `otherwise` where the denominator is 0."""
    vanishes = jnp.equal(denominator, 0)
    return jnp.where(vanishes, otherwise, numerator / jnp.where(vanishes, 1, denominator))


def safe_sqrt(square: ArrayLike) -> Array:
    """The square root, with value and derivatives 0 at and below 0. NaN stays NaN."""
    vanishes = jnp.less_equal(square, 0)
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def squared_magnitude(x: Array) -> Array:
    """|x|^2, entry by entry; smooth at 0 for complex x too."""
    return jnp.real(jnp.conj(x) * x)


def clip(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """x moved into [lower, upper]. At a bound the derivative is that of the inside."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
