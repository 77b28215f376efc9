"""The distance to a set."""

import jax.numpy as jnp

from ..._core import tree
from ..._core.dtypes import epsilon
from ..._core.types import Like, Scalar, Step, Vector
from .._base import Function, require_function
from .._numerics._scalar import indicator


class Distance(Function):
    """min over y in C of |x - y|, for the indicator of a set C.

    Half its square is `MoreauEnvelope(C)`, and the support function of the set is `C.conjugate()`.
    """

    region: Function

    def __init__(self, region: Function):
        self.region = require_function("Distance: region", region)
        if not (region.is_indicator and region.has_prox):
            raise ValueError(
                "Distance: region must be an indicator with a prox, such as Box or L2Ball, "
                f"got {type(region).__name__}"
            )

    def __call__(self, x: Vector) -> Scalar:
        return tree.norm(tree.subtract(x, self.region.prox(x)))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        nearest = self.region.prox(v)
        gap = tree.subtract(v, nearest)
        distance = tree.norm(gap)
        arrives = distance <= step
        direction = tree.divide(gap, jnp.where(arrives, 1, distance))
        return tree.where(arrives, nearest, tree.subtract_scaled(v, step, direction))

    def conjugate(self) -> Function:
        return BoundedSupport(self.region)

    def domain(self) -> Like | None:
        return self.region.domain()


class BoundedSupport(Function):
    """sup over y in C of <u, y>, for |u| <= 1: the conjugate of the distance to C."""

    region: Function

    def __call__(self, x: Vector) -> Scalar:
        slack = (8 + tree.size(x) ** 0.5) * epsilon(x)
        return indicator(tree.norm(x) <= 1 + slack) + self.region.conjugate()(x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        # Shortening a vector keeps its subgradients of a support function, so the proxes compose.
        u = self.region.conjugate().prox(v, step)
        length = tree.norm(u)
        return tree.divide(u, jnp.where(length <= 1, 1, length))

    def conjugate(self) -> Function:
        return Distance(self.region)

    def domain(self) -> Like | None:
        return self.region.domain()
