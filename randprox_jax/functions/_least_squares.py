"""Least squares."""

from typing import Any

from .._core import tree
from .._core.dtypes import as_inexact
from .._core.shapes import like_of
from .._core.types import Constant, Like, Numbers, Scalar, Vector
from ..operators import Operator, as_operator
from ._base import Function


class LeastSquares(Function):
    """|Ax - b|^2 / 2, for a matrix or any operator A."""

    operator: Operator
    b: Vector

    def __init__(self, A: Any, b: Numbers):
        self.operator, self.b = as_operator(A), as_inexact(b)

    def __call__(self, x: Vector) -> Scalar:
        return tree.squared_norm(tree.subtract(self.operator(x), self.b)) / 2

    def grad(self, x: Vector) -> Vector:
        return self.operator.adjoint(tree.subtract(self.operator(x), self.b))

    @property
    def smoothness(self) -> Constant:
        return self.operator.spectrum().largest

    @property
    def strong_convexity(self) -> Constant:
        return self.operator.spectrum().smallest_input

    def domain(self) -> Like | None:
        return self.operator.domain(like_of(self.b))
