"""Quadratic forms."""

from typing import Any

from .._core import tree
from .._core.dtypes import as_inexact
from .._core.types import Constant, Like, Numbers, Scalar, Vector
from ..operators import Operator, as_operator
from ._base import Function


class Quadratic(Function):
    """<x, Px> / 2 + <q, x>, for a positive semidefinite P."""

    operator: Operator
    q: Vector

    def __init__(self, P: Any, q: Numbers = 0.0):
        P = as_operator(P)
        self.operator, self.q = 0.5 * (P + P.T), as_inexact(q)

    def __call__(self, x: Vector) -> Scalar:
        return tree.inner(x, tree.add_scaled(tree.spread(self.q, x), 0.5, self.operator(x)))

    def grad(self, x: Vector) -> Vector:
        return tree.add(self.operator(x), tree.spread(self.q, x))

    @property
    def smoothness(self) -> Constant:
        return self.operator.norm()

    @property
    def strong_convexity(self) -> Constant:
        return self.operator.spectrum().smallest_input ** 0.5

    def domain(self) -> Like | None:
        return self.operator.domain()
