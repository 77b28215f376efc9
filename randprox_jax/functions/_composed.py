"""A function of a linear image."""

from typing import Any

from .._core.types import Constant, Like, Scalar, Vector
from ..operators import Operator, as_operator
from ._base import Function


class Composed(Function):
    """fun(Kx)."""

    function: Function
    operator: Operator

    def __init__(self, fun: Function, K: Any):
        self.function, self.operator = fun, as_operator(K)

    def __call__(self, x: Vector) -> Scalar:
        return self.function(self.operator(x))

    def grad(self, x: Vector) -> Vector:
        return self.operator.adjoint(self.function.grad(self.operator(x)))

    @property
    def smoothness(self) -> Constant:
        return self.function.smoothness * self.operator.spectrum().largest

    @property
    def strong_convexity(self) -> Constant:
        return self.function.strong_convexity * self.operator.spectrum().smallest_input

    @property
    def is_smooth(self) -> bool:
        return self.function.is_smooth

    def domain(self) -> Like | None:
        return self.operator.domain(self.function.domain())
