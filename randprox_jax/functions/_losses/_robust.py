"""Losses of a residual that are linear or quadratic by pieces."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.checks import Requirement, nonnegative, positive
from ..._core.dtypes import as_inexact
from ..._core.numerics import squared_magnitude
from ..._core.types import Constant, Numbers, Vector
from .._base import Function, Piece
from .._calculus._entrywise import Entrywise
from .._calculus._paired import Paired
from .._norms._l1 import limit_magnitude, soft_threshold, within_radius
from .._numerics._scalar import confine, magnitude, radially, shrink
from .._sets._boxes import Box


class Huber(Paired):
    """sum of |x_i|^2 / 2 where |x_i| <= delta, and of delta (|x_i| - delta / 2) elsewhere."""

    delta: Vector

    def __init__(self, delta: Numbers = 1.0):
        self.delta = as_inexact(delta)

    def requirements(self) -> Iterator[Requirement]:
        return positive("Huber: delta", self.delta)

    def entry_values(self, x: Array) -> Array:
        size = magnitude(x)
        inside = size <= self.delta
        quadratic = squared_magnitude(jnp.where(inside, x, 0)) / 2
        return jnp.where(inside, quadratic, self.delta * (size - self.delta / 2))

    def grad(self, x: Vector) -> Vector:
        return self.map_leaves(lambda part, leaf: limit_magnitude(leaf, part.delta), x)

    def entry_prox(self, v: Array, step: Array) -> Array:
        inside = jnp.abs(v) <= self.delta * (1 + step)
        return jnp.where(inside, v / (1 + step), soft_threshold(v, step * self.delta))

    def conjugate_values(self, u: Array) -> Array:
        return within_radius(u, self.delta) + squared_magnitude(u) / 2

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return limit_magnitude(v / (1 + step), self.delta)

    @property
    def smoothness(self) -> Constant:
        return 1.0

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((-self.delta, self.delta, 0.0, 1.0),)


class Berhu(Paired):
    """sum of |x_i| where |x_i| <= delta, and of (|x_i|^2 + delta^2) / (2 delta) elsewhere."""

    delta: Vector

    def __init__(self, delta: Numbers = 1.0):
        self.delta = as_inexact(delta)

    def requirements(self) -> Iterator[Requirement]:
        return positive("Berhu: delta", self.delta)

    def entry_values(self, x: Array) -> Array:
        size = magnitude(x)
        return size + confine(size - self.delta, 0, jnp.inf) ** 2 / (2 * self.delta)

    def entry_prox(self, v: Array, step: Array) -> Array:
        knee = self.delta + step
        return jnp.where(jnp.abs(v) <= knee, soft_threshold(v, step), self.delta / knee * v)

    def conjugate_values(self, u: Array) -> Array:
        size = magnitude(u)
        return self.delta / 2 * confine(size - 1, 0, jnp.inf) * (size + 1)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        knee = 1 + step * self.delta
        return jnp.where(jnp.abs(v) <= knee, limit_magnitude(v, jnp.ones_like(knee)), v / knee)

    def entry_pieces(self) -> tuple[Piece, ...]:
        delta = self.delta
        return (-1.0, 1.0, 0.0, 0.0), (0.0, math.inf, delta, delta), (-math.inf, 0.0, -delta, delta)


class EpsilonInsensitive(Paired):
    """sum of max(0, |x_i| - epsilon)."""

    epsilon: Vector

    def __init__(self, epsilon: Numbers):
        self.epsilon = as_inexact(epsilon)

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("EpsilonInsensitive: epsilon", self.epsilon)

    def entry_values(self, x: Array) -> Array:
        return confine(magnitude(x) - self.epsilon, 0, jnp.inf)

    def entry_prox(self, v: Array, step: Array) -> Array:
        def resize(size: Array) -> Array:
            return jnp.where(size < self.epsilon, size, confine(size - step, self.epsilon, jnp.inf))

        return radially(resize, v)

    def conjugate_values(self, u: Array) -> Array:
        return within_radius(u, jnp.ones_like(self.epsilon)) + self.epsilon * magnitude(u)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return limit_magnitude(soft_threshold(v, step * self.epsilon), jnp.ones_like(step))

    def entry_pieces(self) -> tuple[Piece, ...]:
        return (0.0, 1.0, self.epsilon, 0.0), (-1.0, 0.0, -self.epsilon, 0.0)


class Pinball(Entrywise):
    """sum of max(quantile x_i, (quantile - 1) x_i), for a quantile in [0, 1].

    For quantile regression, x is the observation minus the prediction. `Pinball(1)` is the sum of
    the positive parts.
    """

    quantile: Vector
    takes_complex = False

    def __init__(self, quantile: Numbers):
        self.quantile = as_inexact(quantile)

    def requirements(self) -> Iterator[Requirement]:
        yield from nonnegative("Pinball: quantile", self.quantile)
        for leaf in jax.tree.leaves(self.quantile):
            yield Requirement(leaf <= 1, "Pinball: quantile must be at most 1, got {}", leaf)

    def entry_values(self, x: Array) -> Array:
        return jnp.where(x < 0, self.quantile - 1, self.quantile) * x

    def entry_prox(self, v: Array, step: Array) -> Array:
        return shrink(v, step * (self.quantile - 1), step * self.quantile)

    def conjugate(self) -> Function:
        return Box(jax.tree.map(lambda quantile: quantile - 1, self.quantile), self.quantile)

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((self.quantile - 1, self.quantile, 0.0, 0.0),)
