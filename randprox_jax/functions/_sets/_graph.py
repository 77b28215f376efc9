"""The graph of a linear map."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from ..._core import tree
from ..._core.dtypes import epsilon, precision, with_precision
from ..._core.types import Like, Scalar, Step, Vector
from ...operators import Operator, as_operator, require_parts, require_shapes
from .._base import Function
from .._numerics._resolvent import NormalEquations, normal_equations, with_field
from .._numerics._scalar import indicator
from ._affine import is_negligible


class Graph(Function):
    """The indicator of the pairs (x, y) with y = Ax, for a matrix or any operator A.

    The projection costs what the prox of `LeastSquares` does.
    """

    operator: Operator
    equations: NormalEquations | None

    def __init__(self, A: Any):
        self.operator, self.equations = as_operator(A), None

    def _parts(self, pair: Vector) -> tuple[Vector, Vector]:
        require_parts(self, pair, 2)
        require_shapes(self, pair[1], self.operator.image(pair[0]))
        return pair

    def __call__(self, x: Vector) -> Scalar:
        x, y = self._parts(x)
        size = self.operator.norm() * tree.norm(x)
        rounding = math.sqrt(tree.size(x)) * epsilon(x)
        return indicator(is_negligible(tree.subtract(y, self.operator(x)), size, rounding))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        A, (x, y) = self.operator, self._parts(v)
        x = normal_equations(A, x, self.equations).prox(A, y, A.adjoint(y), x, 1.0)
        return x, A(x)

    def factorized(self) -> Self:
        if (like := self.operator.domain()) is None:
            return self
        zero = with_precision(tree.zeros(like), precision(self, like))
        return with_field(self, equations=normal_equations(self.operator, zero, self.equations))

    def conjugate(self) -> Function:
        return GraphComplement(Graph(self.operator.T))

    @property
    def is_indicator(self) -> bool:
        return True

    def domain(self) -> Like | None:
        like = self.operator.domain()
        return None if like is None else (like, self.operator.image(like))


class GraphComplement(Function):
    """The indicator of the pairs (u, w) with u = -A'w, given the graph of A'."""

    graph: Graph

    def _turned(self, pair: Vector) -> Vector:
        require_parts(self, pair, 2)
        return pair[1], jax.tree.map(jnp.negative, pair[0])

    def __call__(self, x: Vector) -> Scalar:
        return self.graph(self._turned(x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        w, image = self.graph.prox(self._turned(v))
        return jax.tree.map(jnp.negative, image), w

    def conjugate(self) -> Function:
        return Graph(self.graph.operator.T)

    @property
    def is_indicator(self) -> bool:
        return True

    def domain(self) -> Like | None:
        like = self.graph.domain()
        return like and like[::-1]
