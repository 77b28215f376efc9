"""A positive multiple of a function."""

from collections.abc import Iterator

from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, positive, require_scalar
from ..._core.dtypes import as_inexact
from ..._core.types import Constant, Indices, Like, Scalar, Step, Vector
from ...operators import Operator
from .._base import RULES, Function, Piece, Summand, full_pieces, require_function
from .._numerics._scalar import times
from ._argument import Dilated
from ._rule import Rule


class Scaled(Rule):
    """factor * fun(x), for a scalar factor above 0. Written `factor * fun`."""

    function: Function
    factor: Scalar

    _sums_parts = True

    def __init__(self, fun: Function, factor: ArrayLike):
        require_scalar("Scaled: factor", factor)
        self.function = require_function("Scaled: fun", fun)
        self.factor = as_inexact(factor)

    def requirements(self) -> Iterator[Requirement]:
        return positive("Scaled: factor", self.factor)

    def __call__(self, x: Vector) -> Scalar:
        value = self.function(x)
        return value if self.is_indicator else self.factor * value

    def finite_part(self, x: Vector) -> Scalar:
        return self.factor * self.function.finite_part(x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self.function.prox(v, tree.scale(self.factor, step))

    def grad(self, x: Vector) -> Vector:
        return tree.scale(self.factor, self.function.grad(x))

    def conjugate(self) -> Function:
        return Scaled(Dilated(self.function.conjugate(), self.factor), self.factor)

    @property
    def smoothness(self) -> Constant:
        return times(self.factor, self.function.smoothness)

    @property
    def strong_convexity(self) -> Constant:
        return times(self.factor, self.function.strong_convexity)

    @property
    def is_isotropic(self) -> bool:
        return self.function.is_isotropic

    @property
    def constant_hessian(self) -> Operator | None:
        hessian = self.function.constant_hessian
        return None if hessian is None else self.factor * hessian

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        return tuple((Scaled(phi, self.factor), L) for phi, L in self.function.as_summands(like))

    def restricted(self, indices: Indices, like: Like) -> Function | None:
        inner = self.function.restricted(indices, like)
        return None if inner is None else Scaled(inner, self.factor)

    def pooled(self, sizes: Array) -> Array:
        return self.function.pooled(sizes)

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        if (pieces := full_pieces(self.function, like)) is None:
            return None
        return tuple(
            (*tree.scale(self.factor, (lower, upper)), center, tree.divide(curvature, self.factor))
            for lower, upper, center, curvature in pieces
        )


RULES["multiple"] = Scaled
