"""The convex conjugate of a function that has no closed form for it."""

import math

import jax.numpy as jnp

from ..._core import tree
from ..._core.numerics import safe_divide
from ..._core.types import Constant, Scalar, Step, Vector
from .._base import RULES, Function
from ._rule import Rule


def inverse(constant: Constant) -> Constant:
    """1 / constant, with 1 / 0 = inf: how the two constants of a conjugate pair are related."""
    if isinstance(constant, float):
        return 1 / constant if constant else math.inf
    return safe_divide(1.0, jnp.asarray(constant), math.inf)


class Conjugate(Rule):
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
    def strong_convexity(self) -> Constant:
        return inverse(self.function.smoothness)

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def is_indicator(self) -> bool:
        return False


RULES["conjugate"] = Conjugate
