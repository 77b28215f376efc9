"""The 1-norm, and the ball of the max-norm that is its conjugate."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.checks import Requirement, nonnegative
from ..._core.dtypes import as_inexact, epsilon
from ..._core.types import Numbers, Vector
from .._base import Function, Piece
from .._calculus._entrywise import Entrywise
from .._numerics._scalar import confine, indicator, magnitude, radially, shrink


def soft_threshold(v: Array, threshold: Array) -> Array:
    """v moved toward 0 by the threshold, and no further than 0."""
    if jnp.iscomplexobj(v):
        return radially(lambda r: shrink(r, -threshold, threshold), v)
    return shrink(v, -threshold, threshold)


def limit_magnitude(v: Array, radius: Array) -> Array:
    """The nearest point with |x| <= radius."""
    if jnp.iscomplexobj(v):
        return jnp.where(jnp.abs(v) < radius, v, radially(lambda r: radius * (r > 0), v))
    return confine(v, -radius, radius)


def within_radius(x: Array, radius: Array) -> Array:
    """The indicator of |x| <= radius, forgiving the rounding in the modulus of a complex x."""
    slack = 8 * epsilon(x) if jnp.iscomplexobj(x) else 0
    return indicator(jnp.abs(x) <= radius * (1 + slack))


class L1Norm(Entrywise):
    """sum of weight_i |x_i|."""

    weight: Vector

    def __init__(self, weight: Numbers = 1.0):
        self.weight = as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("L1Norm: weight", self.weight)

    def entry_values(self, x: Array) -> Array:
        return self.weight * magnitude(x)

    def entry_prox(self, v: Array, step: Array) -> Array:
        return soft_threshold(v, step * self.weight)

    def conjugate(self) -> Function:
        return LInfBall(self.weight)

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((-self.weight, self.weight, 0.0, 0.0),)


class LInfBall(Entrywise):
    """The indicator of |x_i| <= radius_i for every i."""

    radius: Vector

    def __init__(self, radius: Numbers = 1.0):
        self.radius = as_inexact(radius)

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("LInfBall: radius", self.radius)

    def entry_values(self, x: Array) -> Array:
        return within_radius(x, self.radius)

    def entry_prox(self, v: Array, step: Array) -> Array:
        return limit_magnitude(v, self.radius)

    def conjugate(self) -> Function:
        return L1Norm(self.radius)

    @property
    def is_indicator(self) -> bool:
        return True

    def entry_pieces(self) -> tuple[Piece, ...]:
        return (0.0, math.inf, self.radius, 0.0), (-math.inf, 0.0, -self.radius, 0.0)
