"""Indicators of boxes."""

import abc
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement
from ..._core.dtypes import as_inexact, is_complex
from ..._core.shapes import describe
from ..._core.types import Numbers, Vector
from .._base import Function, Piece
from .._calculus._paired import Paired
from .._numerics._scalar import confine, indicator, shrink, times


class Intervals(Paired):
    """The indicator of a product of intervals."""

    takes_complex = False

    @abc.abstractmethod
    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The lower and the upper ends."""

    def entry_values(self, x: Array) -> Array:
        lower, upper = self.bounds()
        return indicator((x >= lower) & (x <= upper))

    def entry_prox(self, v: Array, step: Array) -> Array:
        return confine(v, *self.bounds())

    def conjugate_values(self, u: Array) -> Array:
        lower, upper = self.bounds()
        farthest = jnp.where(u < 0, lower, upper)
        unbounded = jnp.isinf(farthest)
        return jnp.where(unbounded, indicator(u == 0), jnp.where(unbounded, 0, farthest) * u)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return shrink(v, *(times(step, bound) for bound in self.bounds()))

    @property
    def is_indicator(self) -> bool:
        return True


class Box(Intervals):
    """The indicator of lower <= x <= upper. Bounds may be infinite, and may be equal."""

    lower: Vector
    upper: Vector

    def __init__(self, lower: Numbers = -math.inf, upper: Numbers = math.inf):
        self.lower, self.upper = as_inexact(lower), as_inexact(upper)

    def requirements(self) -> Iterator[Requirement]:
        if is_complex(self):
            raise ValueError("Box: lower and upper must be real, got a complex number")
        message = "Box: lower must be at most upper, with a finite number between, got {} and {}"
        for lower, upper in self._matched_bounds():
            holds = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
            yield Requirement(holds, message, lower, upper)

    def _matched_bounds(self) -> list[tuple[Array, Array]]:
        try:
            model = self.upper if eqx.is_array(self.lower) else self.lower
            lower, upper = (jax.tree.leaves(tree.spread(b, model)) for b in self.bounds())
            pairs = list(zip(lower, upper, strict=True))
            for low, high in pairs:
                jnp.broadcast_shapes(low.shape, high.shape)
        except ValueError as error:
            raise ValueError(
                "Box: lower and upper must broadcast together, "
                f"got shapes {describe(self.lower)} and {describe(self.upper)}"
            ) from error
        return pairs

    def bounds(self) -> tuple[Vector, Vector]:
        return self.lower, self.upper

    def entry_pieces(self) -> tuple[Piece, ...]:
        is_equation = self.lower == self.upper
        has_upper, has_lower = self.upper < math.inf, (self.lower > -math.inf) & ~is_equation
        above = jnp.where(is_equation, -math.inf, 0), jnp.where(has_upper, math.inf, 0)
        below = jnp.where(has_lower, -math.inf, 0), 0.0
        return (
            (*above, jnp.where(has_upper, self.upper, 0), 0.0),
            (*below, jnp.where(has_lower, self.lower, 0), 0.0),
        )


class NonNegative(Intervals):
    """The indicator of x >= 0."""

    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    def conjugate(self) -> Function:
        return NonPositive()

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((-math.inf, 0.0, 0.0, 0.0),)


class NonPositive(Intervals):
    """The indicator of x <= 0."""

    def bounds(self) -> tuple[float, float]:
        return -math.inf, 0.0

    def conjugate(self) -> Function:
        return NonNegative()

    def entry_pieces(self) -> tuple[Piece, ...]:
        return ((0.0, math.inf, 0.0, 0.0),)
