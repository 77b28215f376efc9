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
from ..._core.types import Constant, Like, Numbers, Scalar, Step, Vector
from ...operators import Diagonal, Operator
from .._base import Function, Piece, Summand, full_pieces, require_function
from .._numerics._scalar import times
from ._elementary import Linear
from ._rule import Rule, combine, is_scalar, value_despite_rounding, with_better_digits


class ChangedArgument(Rule):
    """fun(y), where y is computed from x, and its rounding may push it out of the domain."""

    _sums_parts = True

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

    @property
    def constant_hessian(self) -> Operator | None:
        return self.function.constant_hessian

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        def shifted(phi: Function, L: Operator) -> Summand:
            if L.matrix_kind == "identity":
                return Translated(phi, self.center), L
            return Translated(phi, L(tree.add(tree.zeros(like), tree.spread(self.center, like)))), L

        return tuple(shifted(*pair) for pair in self.function.as_summands(like))

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        if (pieces := full_pieces(self.function, like)) is None:
            return None
        shift = tree.spread(self.center, like)
        return tuple((low, high, tree.add(center, shift), m) for low, high, center, m in pieces)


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

    def as_summands(self, like: Like) -> tuple[Summand, ...]:
        def dilated(phi: Function, L: Operator) -> Summand:
            if L.matrix_kind == "identity":
                return Dilated(phi, self.scale), L
            ones = jax.tree.map(jnp.ones_like, tree.zeros(like))
            return phi, L @ Diagonal(tree.divide(ones, self.scale))

        return tuple(dilated(*pair) for pair in self.function.as_summands(like))

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        if (pieces := full_pieces(self.function, like)) is None:
            return None

        def dilated(lower: Vector, upper: Vector, center: Vector, curvature: Vector) -> Piece:
            ends = tree.divide(lower, self.scale), tree.divide(upper, self.scale)
            lower, upper = (jax.tree.map(pick, *ends) for pick in (jnp.minimum, jnp.maximum))
            squares = jax.tree.map(jnp.square, self.scale)
            return lower, upper, tree.scale(self.scale, center), tree.scale(squares, curvature)

        return tuple(dilated(*piece) for piece in pieces)
