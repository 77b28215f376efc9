"""Norms and cones that are known through the projection on their dual set."""

import abc
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, is_concrete, nonnegative, require_scalar
from ..._core.concrete import staying_concrete
from ..._core.dtypes import as_inexact, epsilon, is_complex
from ..._core.shapes import describe
from ..._core.types import Flag, Scalar, Step, Vector
from .._base import Function
from .._numerics._scalar import indicator
from ._rule import Rule


class Sublinear(Function):
    """x -> sup over u in C of <u, x>, for a closed convex set C: a norm, or a cone's indicator."""

    @abc.abstractmethod
    def dual_contains(self, u: Vector) -> Flag:
        """Whether u lies in C, up to rounding."""

    @abc.abstractmethod
    def dual_projection(self, v: Vector, step: Step) -> Vector:
        """The point of C nearest to v, computed directly: Moreau's identity would cancel digits."""

    def conjugate(self) -> Function:
        return DualSet(self)


class DualSet(Rule):
    """The indicator of the set C of which a function is x -> sup over u in C of <u, x>."""

    function: Sublinear
    _forwards_steps = False

    def __call__(self, x: Vector) -> Scalar:
        return indicator(self.function.dual_contains(x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self.function.dual_projection(v, step)

    def conjugate(self) -> Function:
        return self.function

    @property
    def is_indicator(self) -> bool:
        return True


def rounding(x: Vector, terms: int | None = None) -> float:
    """The relative error to forgive in a sum of this many terms; by default, of all entries."""
    terms = tree.size(x) if terms is None else terms
    return (16 + 2 * math.sqrt(terms)) * epsilon(x)


def at_most(size: Array, bound: ArrayLike, slack: float) -> Flag:
    """Whether size is finite and <= bound in every entry, forgiving this relative error."""
    return jnp.all((size <= bound * (1 + slack)) & (size < jnp.inf))


def one_nonnegative(name: str, value: Array) -> Iterator[Requirement]:
    """The value is one number, finite and at least 0."""
    require_scalar(name, value)
    return nonnegative(name, value)


def inner_parameter(
    name: str, value: ArrayLike, condition: Callable[..., Iterator[Requirement]] = nonnegative
) -> Array:
    """One number for an inner function, checked first under the name the user knows."""
    number = as_inexact(value)
    require_scalar(name, number)
    if is_concrete(number):
        with staying_concrete():
            for requirement in condition(name, np.asarray(number)):
                requirement.enforce()
    return number


def require_real(function: Function, x: Vector) -> Vector:
    """x, which must be real."""
    if is_complex(x):
        raise ValueError(f"{type(function).__name__} is defined for real x, got a complex one")
    return x


def require_rank(function: Function, x: Vector, *ranks: int) -> Array:
    """x, which must be one array with one of these numbers of axes."""
    if not isinstance(x, jax.Array) or x.ndim not in ranks:
        kinds = " or ".join({1: "a vector", 2: "a matrix"}[rank] for rank in ranks)
        raise ValueError(f"{type(function).__name__} takes {kinds}, got shape {describe(x)}")
    return x
