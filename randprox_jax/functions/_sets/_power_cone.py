"""The power cone.

The projection is the root of one equation in the norm of z, after Hien, "Differential properties
of Euclidean projection onto power cone" (2015).
"""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.checks import Requirement, positive
from ..._core.dtypes import as_inexact, epsilon
from ..._core.roots import increasing_root
from ..._core.shapes import broadcasts_to
from ..._core.types import Indices, Like, Numbers
from ..._core.xla.tables import take_rows
from .._base import Function
from .._numerics._scalar import magnitude
from ._cone import Column, CurvedCone, Mask, Points, joined, squares

Pairs = Float[Array, "... 2"]


def _two_numbers(difference: Pairs, mean: Pairs) -> tuple[Pairs, Pairs, Pairs]:
    """A unit, and in it the larger and the smaller of two positive numbers with this difference
    and this geometric mean. The unit keeps higher derivatives in range."""
    half = magnitude(difference) / 2
    unit = lax.stop_gradient(jnp.maximum(half, mean))
    half, product = half / unit, jnp.square(mean / unit)
    larger = half + jnp.sqrt(half * half + product)
    return unit, larger, product / larger


def _share(odds: Column) -> Column:
    """The sigmoid, with a slope that is still accurate where its value rounds to 1."""
    return jnp.exp(jax.nn.log_sigmoid(odds))


class PowerCone(CurvedCone):
    """The indicator of |z| <= x^exponent y^(1 - exponent) with x, y >= 0, for each (x, y, z) along
    the last axis.

    z has one entry or more. The exponent lies in (0, 1), and may differ from cone to cone.
    """

    exponent: Array
    lengths: ClassVar[tuple[int, float]] = (3, math.inf)

    def __init__(self, exponent: Numbers):
        self.exponent = as_inexact(exponent)

    def requirements(self) -> Iterator[Requirement]:
        yield from positive("PowerCone: exponent", self.exponent)
        message = "PowerCone: exponent must be below 1, got {}"
        yield Requirement(self.exponent < 1, message, self.exponent)

    def _exponents(self, v: Points) -> Pairs:
        if not broadcasts_to(self.exponent.shape, v.shape[:-1]):
            raise ValueError(
                f"PowerCone: exponent has shape {self.exponent.shape}, "
                f"which does not fit cones of shape {v.shape[:-1]}"
            )
        return jnp.stack([self.exponent, 1 - self.exponent], -1)

    def locate(self, v: Points) -> tuple[Mask, Mask]:
        pair, radius = v[..., :2], jnp.sqrt(squares(v[..., 2:]))
        exponents = lax.stop_gradient(self._exponents(v))

        def holds(pair: Pairs) -> Mask:
            mean = jnp.prod(jnp.abs(pair) ** exponents, -1, keepdims=True)
            return jnp.all(pair >= 0, -1, keepdims=True) & (radius <= mean)

        return holds(pair), holds(-pair / exponents)

    def split(self, v: Points) -> tuple[Points, Points]:
        pair, z, exponents = v[..., :2], v[..., 2:], self._exponents(v)
        # A floor on |z| is lost in rounding, and keeps the share of z, its slope, defined at 0.
        floor = epsilon(v) ** 2
        radius = jnp.sqrt(jnp.where(squares(z) < floor, floor, squares(z)))
        size = lax.stop_gradient(radius)

        # The cone takes the share sigmoid(odds) of z, and its polar the rest. Each entry of the
        # pair is then a difference of two numbers whose product is known.
        def geometric_mean(odds: Column) -> Pairs:
            return jnp.sqrt(exponents) * radius / (2 * jnp.cosh(odds / 2))

        def equation(odds: Column) -> Column:
            unit, larger, _ = _two_numbers(pair, geometric_mean(odds))
            excess = jnp.log(larger) + jnp.log(unit / size) - jnp.log(radius / size)
            terms = jnp.where(
                pair < 0,
                excess - jnp.log(exponents) - jax.nn.log_sigmoid(-odds),
                jax.nn.log_sigmoid(odds) - excess,
            )
            return jnp.sum(exponents * terms, -1, keepdims=True)

        limit = jnp.full_like(radius, -math.log(floor))
        odds = increasing_root(equation, -limit, limit, tolerance=4 * epsilon(v))
        unit, larger, smaller = _two_numbers(pair, geometric_mean(odds))
        return (
            joined(unit * jnp.where(pair < 0, smaller, larger), _share(odds) * z),
            joined(-unit * jnp.where(pair < 0, larger, smaller), _share(-odds) * z),
        )

    def rows(self, indices: Indices, like: Like) -> Function:
        if self.exponent.ndim < like.ndim - 1 or len(self.exponent) == 1:
            return self
        return eqx.tree_at(lambda cone: cone.exponent, self, take_rows(self.exponent, indices))
