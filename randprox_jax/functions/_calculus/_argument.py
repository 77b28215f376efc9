"""Functions of a translated or a rescaled argument."""

import abc
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import tree
from ..._core.checks import Requirement
from ..._core.dtypes import as_inexact, is_complex
from ..._core.numerics import squared_magnitude
from ..._core.types import Constant, Numbers, Scalar, Step, Vector
from .._base import Function, require_function
from .._numerics._scalar import times
from ._elementary import Linear
from ._rule import Rule, combine, is_scalar, value_despite_rounding, with_better_digits


class ChangedArgument(Rule):
    """fun(y), where y is computed from x, and its rounding may push it out of the domain."""

    @abc.abstractmethod
    def _argument(self, x: Vector) -> Vector:
        """y."""

    @abc.abstractmethod
    def _rounded_sizes(self, x: Vector) -> Vector:
        """The sizes to which the error in the entries of y is proportional."""

    def __call__(self, x: Vector) -> Scalar:
        return value_despite_rounding(self.function, self._argument(x), self._rounded_sizes(x))

    def finite_part(self, x: Vector) -> Scalar:
        y, sizes = self._argument(x), self._rounded_sizes(x)
        return value_despite_rounding(self.function, y, sizes, finite_part=True)


class Translated(ChangedArgument):
    """fun(x - center)."""

    function: Function
    center: Vector

    def __init__(self, fun: Function, center: Numbers):
        self.function = require_function("Translated: fun", fun)
        self.center = as_inexact(center)

    def numbers(self) -> Vector:
        return self.center

    def _argument(self, x: Vector) -> Vector:
        return tree.subtract(x, self.fitted_numbers("center", x))

    def _rounded_sizes(self, x: Vector) -> Vector:
        return jax.tree.map(lambda a, b: abs(a) + abs(b), x, self.fitted_numbers("center", x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        def move_back(v: Array, before: Array, after: Array, center: Array) -> Array:
            # An entry that the prox leaves alone keeps its digits, however far the center is.
            return with_better_digits(after + center, after == before, v)

        y = self._argument(v)
        return jax.tree.map(
            move_back, v, y, self.function.prox(y, step), tree.spread(self.center, v)
        )

    def grad(self, x: Vector) -> Vector:
        return self.function.grad(self._argument(x))

    def conjugate(self) -> Function:
        return self.function.conjugate() + Linear(self.center)

    @property
    def smoothness(self) -> Constant:
        return self.function.smoothness

    @property
    def strong_convexity(self) -> Constant:
        return self.function.strong_convexity


class Dilated(ChangedArgument):
    """fun(x / scale), entry by entry: composition with a diagonal matrix that has no zero.

    For an array of scales, the prox exists if fun has a weighted prox.
    """

    function: Function
    scale: Vector

    def __init__(self, fun: Function, scale: Numbers):
        self.function = require_function("Dilated: fun", fun)
        self.scale = as_inexact(scale)

    def requirements(self) -> Iterator[Requirement]:
        if is_complex(self.scale):
            raise ValueError("Dilated: scale must be real, got a complex number")
        for leaf in jax.tree.leaves(self.scale):
            message = "Dilated: scale must be finite and not 0, got {}"
            yield Requirement((leaf != 0) & (abs(leaf) < np.inf), message, leaf)

    def numbers(self) -> Vector:
        return self.scale

    def _argument(self, x: Vector) -> Vector:
        return tree.divide(x, self.fitted_numbers("scale", x))

    def _rounded_sizes(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.abs, self._argument(x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        y = self._argument(v)
        if self.function.has_prox and not self.has_prox:
            raise NotImplementedError(
                f"{type(self.function).__name__} has no weighted prox, so with an array of scales "
                "it has no prox. Use it as the term h, with a diagonal K."
            )
        inner_step = combine(lambda step, scale: step / scale / scale, step, self.scale, v)
        return tree.scale(self.scale, self.function.prox(y, inner_step))

    def grad(self, x: Vector) -> Vector:
        return self._argument(self.function.grad(self._argument(x)))

    def conjugate(self) -> Function:
        return Dilated(self.function.conjugate(), tree.reciprocal(self.scale))

    @property
    def smoothness(self) -> Constant:
        squares = jax.tree.map(squared_magnitude, self.scale)
        return times(1 / tree.smallest(squares), self.function.smoothness)

    @property
    def strong_convexity(self) -> Constant:
        squares = jax.tree.map(squared_magnitude, self.scale)
        return times(1 / tree.largest(squares), self.function.strong_convexity)

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox and (is_scalar(self.scale) or self.function.has_weighted_prox)
