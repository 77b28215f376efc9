"""Zero, linear and squared-norm functions, and the point that is their conjugate."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.checks import Requirement, nonnegative
from ..._core.dtypes import as_inexact
from ..._core.numerics import safe_divide, squared_magnitude
from ..._core.types import Constant, Like, Numbers, Vector
from .._base import Piece, Summand
from .._numerics._scalar import indicator
from ._entrywise import Entrywise
from ._paired import Paired


class Zero(Entrywise):
    """0."""

    def entry_values(self, x: Array) -> Array:
        return jnp.zeros_like(jnp.real(x))

    def entry_prox(self, v: Array, step: Array) -> Array:
        return v

    def conjugate(self) -> "Point":
        return Point(0.0)

    @property
    def smoothness(self) -> Constant:
        return 0.0

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ()

    @property
    def is_isotropic(self) -> bool:
        return True

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        return ()


class Linear(Entrywise):
    """<c, x>."""

    c: Vector

    def __init__(self, c: Numbers):
        self.c = as_inexact(c)

    def entry_values(self, x: Array) -> Array:
        return jnp.real(jnp.conj(self.c) * x)

    def entry_prox(self, v: Array, step: Array) -> Array:
        return v - step * self.c

    def conjugate(self) -> "Point":
        return Point(self.c)

    @property
    def smoothness(self) -> Constant:
        return 0.0

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((self.c, self.c, 0.0, 0.0),)

    @property
    def is_isotropic(self) -> bool:
        return True

    @property
    def is_bounded_below(self) -> bool:
        return False


class Point(Entrywise):
    """The indicator of {b}."""

    b: Vector

    def __init__(self, b: Numbers):
        self.b = as_inexact(b)

    def entry_values(self, x: Array) -> Array:
        return indicator(x == self.b)

    def entry_prox(self, v: Array, step: Array) -> Array:
        return jnp.broadcast_to(self.b, v.shape).astype(jnp.result_type(v, self.b))

    def conjugate(self) -> Linear:
        return Linear(self.b)

    @property
    def is_indicator(self) -> bool:
        return True

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((-math.inf, math.inf, self.b, 0.0),)


class SquaredNorm(Paired):
    """sum of weight_i |x_i - center_i|^2 / 2."""

    weight: Vector
    center: Vector
    conjugate_is_smooth = True

    def __init__(self, weight: Numbers = 1.0, center: Numbers = 0.0):
        self.weight, self.center = as_inexact(weight), as_inexact(center)

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("SquaredNorm: weight", self.weight)

    def entry_values(self, x: Array) -> Array:
        return self.weight * squared_magnitude(x - self.center) / 2

    def entry_prox(self, v: Array, step: Array) -> Array:
        strength = step * self.weight
        return v / (1 + strength) + strength / (1 + strength) * self.center

    def conjugate_values(self, u: Array) -> Array:
        quadratic = safe_divide(squared_magnitude(u), 2 * self.weight, indicator(u == 0))
        return quadratic + jnp.real(jnp.conj(self.center) * u)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return safe_divide(self.weight, self.weight + step) * (v - step * self.center)

    def grad(self, x: Vector) -> Vector:
        return self.map_leaves(lambda part, leaf: part.weight * (leaf - part.center), x)

    @property
    def smoothness(self) -> Constant:
        return tree.largest(self.weight)

    @property
    def strong_convexity(self) -> Constant:
        return tree.smallest(self.weight)

    def entry_pieces(self) -> tuple[Piece, ...]:
        bound = jnp.where(self.weight > 0, math.inf, 0)
        return ((-bound, bound, self.center, safe_divide(1, self.weight)),)

    @property
    def is_quadratic(self) -> bool:
        return True

    @property
    def is_isotropic(self) -> bool:
        return isinstance(self.weight, jax.Array) and self.weight.ndim == 0
