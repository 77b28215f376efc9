"""Least squares."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from ..._core import tree
from ..._core.concrete import staying_concrete
from ..._core.derivatives import differentiated_as
from ..._core.dtypes import as_inexact, epsilon, is_weak, precision
from ..._core.shapes import describe, same_shapes
from ..._core.types import Constant, Like, Numbers, Scalar, Step, Vector
from ...operators import Operator, as_operator, result_shape
from .._base import Function, Summand
from .._calculus._elementary import SquaredNorm
from .._calculus._rule import is_scalar
from .._numerics._resolvent import NormalEquations, normal_equations, pseudosolve, with_field
from ._quadratic import QuadraticConjugate

# A'b as computed before, but with its derivatives in A and b.
_remembered_right_side = differentiated_as(
    lambda A, b, right_side: A.adjoint(b), lambda A, b, right_side: right_side
)


class LeastSquares(Function):
    """|Ax - b|^2 / 2, for a matrix or any operator A, and a b shaped like Ax.

    The prox is in closed form for diagonals, selections, tight frames, first differences,
    gradients and periodic convolutions. A dense matrix is factorized, and so is any operator with
    at most 1024 rows or columns. For the rest it takes conjugate gradients to working precision.
    """

    operator: Operator
    b: Vector
    equations: NormalEquations | None
    right_side: Vector | None

    def __init__(self, A: Any, b: Numbers):
        self.operator, b = as_operator(A), as_inexact(b)
        if is_scalar(b) and (like := self.operator.domain()) is not None:
            with staying_concrete():
                image = self.operator.image(like)
                b = jax.tree.map(lambda leaf, b=b: jnp.broadcast_to(b, leaf.shape), image)
        self.b, self.equations, self.right_side = b, None, None
        try:
            self.domain()
        except ValueError as error:
            raise ValueError(f"LeastSquares: b must be shaped like Ax. {error}") from None

    def _residual(self, x: Vector) -> Vector:
        if not same_shapes(image := self.operator(x), self.b):
            raise ValueError(
                f"LeastSquares: b has shape {describe(self.b)}, but Ax has {describe(image)}"
            )
        return tree.subtract(image, self.b)

    def __call__(self, x: Vector) -> Scalar:
        return tree.squared_norm(self._residual(x)) / 2

    def grad(self, x: Vector) -> Vector:
        return self.operator.adjoint(self._residual(x))

    def _right_side(self) -> Vector:
        if self.right_side is None:
            return self.operator.adjoint(self.b)
        return _remembered_right_side(self.operator, self.b, self.right_side)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        jax.eval_shape(lambda v: self._residual(v), v)
        equations = normal_equations(self.operator, v, self.equations)
        right_side = None if equations.on_outputs else self._right_side()
        return equations.prox(self.operator, self.b, right_side, v, step)

    def factorized(self) -> Self:
        if self.equations is not None:
            return self
        right_side = jax.lax.stop_gradient(self._right_side())
        return with_field(
            self, equations=normal_equations(self.operator, right_side, None), right_side=right_side
        )

    def conjugate(self) -> Function:
        return QuadraticConjugate(self)

    def conjugate_value(self, u: Vector) -> Scalar:
        """The least |y|^2 / 2 + <b, y> over all y with A'y = u."""
        A, right_side = self.operator, self._right_side()
        equations, target = normal_equations(A, u, self.equations), tree.add(u, right_side)
        if equations.on_outputs:
            z, largest = pseudosolve(equations.gram(A), equations.factors, A(target))
            reach = jnp.sqrt(largest) * tree.norm(z)
        else:
            x, largest = pseudosolve(equations.gram(A), equations.factors, target)
            z, reach = A(x), largest * tree.norm(x)
        slack = (
            math.sqrt(epsilon(u)) * (tree.norm(u) + tree.norm(right_side)) + 16 * epsilon(u) * reach
        )
        is_outside = tree.norm(tree.subtract(A.adjoint(z), target)) > slack
        value = tree.inner(tree.subtract(z, self.b), tree.add(z, self.b)) / 2
        return jnp.where(is_outside, jnp.inf, value)

    @property
    def smoothness(self) -> Constant:
        return self.operator.spectrum().largest

    @property
    def strong_convexity(self) -> Constant:
        return self.operator.spectrum().smallest_input

    def domain(self) -> Like:
        like = result_shape(type(self.operator).adjoint, self.operator, self.b)
        weak = is_weak((self.operator, self.b))
        return jax.tree.map(lambda leaf: leaf.update(weak_type=weak), like)

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def is_quadratic(self) -> bool:
        return True

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        return ((SquaredNorm(jnp.ones((), precision(like)), self.b), self.operator),)
