"""A function of a linear image."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.derivatives import constant
from ..._core.dtypes import epsilon, precision
from ..._core.numerics import safe_divide, safe_sqrt, squared_magnitude
from ..._core.types import Constant, Like, Scalar, Step, Vector
from ...operators import Operator, as_operator, chained
from .._base import Function, Summand, require_function
from .._numerics._refinement import refined
from .._numerics._scalar import times
from ._rule import combine, is_scalar, value_despite_rounding, widest


class Composed(Function):
    """fun(Kx).

    It has a prox if fun has one and KK' is a multiple of the identity, as for an orthogonal
    transform, a selection of distinct entries or a single row; or if fun has a weighted prox and K
    is diagonal.
    """

    function: Function
    operator: Operator

    _sums_parts = True

    def __init__(self, fun: Function, K: Any):
        self.function, self.operator = require_function("Composed: fun", fun), as_operator(K)

    def __call__(self, x: Vector) -> Scalar:
        y = self.operator(x)
        if not self.has_prox:
            return self.function(y)
        if self._is_diagonal:
            return value_despite_rounding(self.function, y, jax.tree.map(jnp.abs, y))
        size = 2 * _reach(self.operator, x)
        return value_despite_rounding(self.function, y, tree.spread(size, y))

    def finite_part(self, x: Vector) -> Scalar:
        value = self.function.finite_part(self.operator(x))
        return jnp.where(value == jnp.inf, self(x), value)

    def grad(self, x: Vector) -> Vector:
        return self.operator.adjoint(self.function.grad(self.operator(x)))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        if self._is_diagonal:
            return self._diagonal_prox(v, step)
        if self.operator.frame_bound is None:
            raise NotImplementedError(
                f"Composed has no prox for {type(self.function).__name__} and this K: it needs a "
                "tight frame, or a diagonal and a weighted prox. Use h=fun and K=K in the problem."
            )
        return self._frame_prox(v, step)

    def _diagonal_prox(self, v: Vector, step: Step) -> Vector:
        weights = jax.tree.map(jnp.asarray, self.operator.diagonal)
        inner_step = combine(lambda step, d: step * squared_magnitude(d), step, weights, v)
        y = self.function.prox(self.operator(v), inner_step)
        if self.is_smooth:
            # This equals v where a weight is 0, and has the right derivative in that weight.
            v = tree.subtract_scaled(v, step, self.operator.adjoint(self.function.grad(y)))
        return jax.tree.map(safe_divide, y, tree.spread(weights, v), v)

    def _frame_prox(self, v: Vector, step: Step) -> Vector:
        K, bound = self.operator, jnp.asarray(self.operator.frame_bound)
        y = self.function.prox(K(v), bound * step)
        if K.isometry_bound is not None:
            x = jax.tree.map(lambda a, b: safe_divide(a, bound, b), K.adjoint(y), v)
        else:
            x = _with_image(K, y, v)
        if self.is_smooth or K.isometry_bound is not None:
            return x
        K, y = constant((K, y))

        def is_off(x: Vector) -> Array:
            gap = tree.largest(jax.tree.map(jnp.abs, tree.subtract(K(x), y)))
            return (gap > 4 * epsilon(x) * _reach(K, x)) & (K.frame_bound > 0)

        return refined(lambda x: _with_image(K, y, x), is_off, x)

    def conjugate(self) -> Function:
        K = self.operator
        if K.frame_bound is None or K.isometry_bound is None:
            return super().conjugate()
        return Composed(self.function.conjugate(), (1 / K.frame_bound) * K)

    @property
    def smoothness(self) -> Constant:
        if not self.is_smooth:
            return math.inf
        return times(self.operator.spectrum().largest, self.function.smoothness)

    @property
    def strong_convexity(self) -> Constant:
        modulus = self.function.strong_convexity
        if isinstance(modulus, float) and modulus == 0:
            return 0.0
        return times(self.operator.spectrum().smallest_input, modulus)

    @property
    def _is_diagonal(self) -> bool:
        diagonal = self.operator.diagonal
        return diagonal is not None and (is_scalar(diagonal) or self.function.has_weighted_prox)

    @property
    def is_smooth(self) -> bool:
        return self.function.is_smooth

    @property
    def has_prox(self) -> bool:
        is_simple = self._is_diagonal or self.operator.frame_bound is not None
        return self.function.has_prox and is_simple

    @property
    def has_weighted_prox(self) -> bool:
        return self._is_diagonal and self.function.has_weighted_prox

    @property
    def is_indicator(self) -> bool:
        return self.function.is_indicator

    def domain(self) -> Like | None:
        return widest([self.operator.domain(self.function.domain()), self.operator.domain()])

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        inner = self.function.as_summands(self.operator.image(like))
        return tuple((phi, chained(L, self.operator)) for phi, L in inner)


def _with_image(frame: Operator, y: Vector, v: Vector) -> Vector:
    """The x nearest to v that the tight frame maps to y."""
    move = frame.adjoint(tree.subtract(y, frame(v)))
    return tree.add_scaled(v, safe_divide(1, jnp.asarray(frame.frame_bound)), move)


def _reach(frame: Operator, x: Vector) -> Scalar:
    """The size of the terms whose rounding errors reach an entry of Kx."""
    floor = jnp.finfo(precision(x)).tiny / epsilon(x) ** 2
    return safe_sqrt(jnp.asarray(frame.frame_bound)) * (tree.norm(x) + floor) + floor
