"""The convex conjugate of a function that has no closed form for it."""

import math

import jax.numpy as jnp

from .._core import tree
from .._core.numerics import safe_divide
from .._core.types import Constant, Indices, Like, Scalar, Step, Vector
from ._base import Function


class Conjugate(Function):
    """u -> sup over x of <u, x> - fun(x), with its prox by Moreau's identity."""

    function: Function

    def __call__(self, x: Vector) -> Scalar:
        raise NotImplementedError(
            f"The conjugate of {type(self.function).__name__} has a prox but no closed-form value. "
            "At u = prox(v, 1) it equals <u, v - u> - fun(v - u)."
        )

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        primal = self.function.prox(tree.divide(v, step), tree.reciprocal(step))
        return tree.subtract_scaled(v, step, primal)

    def conjugate(self) -> Function:
        return self.function

    @property
    def smoothness(self) -> Constant:
        return safe_divide(1.0, self.function.strong_convexity, math.inf)

    @property
    def strong_convexity(self) -> Constant:
        return safe_divide(1.0, jnp.asarray(self.function.smoothness), math.inf)

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    @property
    def has_weighted_prox(self) -> bool:
        return self.function.has_weighted_prox

    @property
    def is_separable(self) -> bool:
        return self.function.is_separable

    def domain(self) -> Like | None:
        return self.function.domain()

    def splits_by_rows(self, like: Like) -> bool:
        return self.function.splits_by_rows(like)

    def rows(self, indices: Indices, like: Like) -> Function:
        return Conjugate(self.function.rows(indices, like))
