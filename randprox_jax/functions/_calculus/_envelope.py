"""The Moreau envelope."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.checks import Requirement, nonnegative
from ..._core.dtypes import as_inexact
from ..._core.numerics import safe_divide, squared_magnitude
from ..._core.shapes import describe
from ..._core.types import Constant, Numbers, Scalar, Step, Vector
from .._base import Function, require_function
from .._numerics._scalar import indicator
from ._conjugate import inverse
from ._elementary import SquaredNorm
from ._rule import Rule, combine, is_scalar


class MoreauEnvelope(Rule):
    """min over y of fun(y) + |x - y|^2 / (2 smoothing): a smooth function below fun.

    The smoothing may be an array if fun has a weighted prox. At 0 it leaves fun as it is, with no
    gradient.
    """

    function: Function
    smoothing: Vector

    def __init__(self, fun: Function, smoothing: Numbers = 1.0):
        self.function = require_function("MoreauEnvelope: fun", fun)
        self.smoothing = as_inexact(smoothing)
        name = type(fun).__name__
        if not fun.has_prox:
            raise ValueError(f"MoreauEnvelope needs a function with a prox, and {name} has none")
        if not (is_scalar(self.smoothing) or fun.has_weighted_prox):
            raise ValueError(
                f"MoreauEnvelope: {name} has no weighted prox, so smoothing must be a scalar, "
                f"got shape {describe(self.smoothing)}"
            )

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("MoreauEnvelope: smoothing", self.smoothing)

    def numbers(self) -> Vector:
        return self.smoothing

    def __call__(self, x: Vector) -> Scalar:
        return _value(self, x)

    def grad(self, x: Vector) -> Vector:
        # This equals (x - prox(x)) / smoothing, which would cancel if the smoothing is small.
        scaled = tree.divide(x, self.fitted_numbers("smoothing", x))
        return self.function.conjugate().prox(scaled, tree.reciprocal(self.smoothing))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        def blend(v: Array, far: Array, step: Array, smoothing: Array) -> Array:
            total = step + smoothing
            return safe_divide(smoothing, total) * v + safe_divide(step, total, 1) * far

        smoothing = self.fitted_numbers("smoothing", v)
        far = self.function.prox(v, combine(jnp.add, step, self.smoothing, v))
        return jax.tree.map(blend, v, far, tree.spread(step, v), smoothing)

    def conjugate(self) -> Function:
        return self.function.conjugate() + SquaredNorm(self.smoothing)

    @property
    def smoothness(self) -> Constant:
        return inverse(tree.smallest(self.smoothing) + inverse(self.function.smoothness))

    @property
    def strong_convexity(self) -> Constant:
        return inverse(tree.largest(self.smoothing) + inverse(self.function.strong_convexity))

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def is_indicator(self) -> bool:
        return False


def _least_value(envelope: MoreauEnvelope, x: Vector) -> Scalar:
    def penalty(gap: Array, smoothing: Array) -> Array:
        return safe_divide(squared_magnitude(gap), 2 * smoothing, indicator(gap == 0))

    smoothing = envelope.fitted_numbers("smoothing", x)
    nearest = envelope.function.prox(x, envelope.smoothing)
    penalties = jax.tree.map(penalty, tree.subtract(x, nearest), smoothing)
    return envelope.function.finite_part(nearest) + tree.total(penalties)


_value = eqx.filter_custom_jvp(_least_value)


@_value.def_jvp
def _value_jvp(primals: tuple[MoreauEnvelope, Vector], tangents: Any) -> tuple[Scalar, Scalar]:
    # The envelope is smooth in x even where fun and its prox have kinks, which the chain rule
    # through them would not see.
    (envelope, x), (moved_numbers, moved_x) = primals, tangents
    if jax.tree.leaves(moved_numbers):
        value, change = eqx.filter_jvp(lambda e: _least_value(e, x), (envelope,), (moved_numbers,))
    else:
        value, change = _value(envelope, x), None

    def along(slope: Array, shift: Array | None) -> Scalar | None:
        return None if shift is None else tree.inner(slope, shift)

    changes = [jnp.zeros_like(value), change, jax.tree.map(along, envelope.grad(x), moved_x)]
    return value, tree.total(changes)
