"""Hyperplanes, halfspaces and slabs: bounds on one inner product."""

import abc
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, require_scalar
from ..._core.dtypes import as_inexact, epsilon, is_complex, precision
from ..._core.numerics import safe_divide
from ..._core.shapes import like_of
from ..._core.types import Constant, Flag, Like, Numbers, Scalar, Step, Vector
from .._base import Function
from .._entrance import fitted
from .._numerics._refinement import refined
from .._numerics._scalar import confine, indicator, shrink, times
from ._cone import binary_unit


def _unit(x: Vector) -> Scalar:
    return binary_unit(tree.largest(jax.tree.map(jnp.abs, x)))


def _rounding(x: Vector) -> float:
    """A bound on the relative error of an inner product with x, as it comes in practice."""
    return (4 + 2 * math.log2(1 + tree.size(x))) * epsilon(x)


def _is_between(normal: Vector, x: Vector, lower: Constant, upper: Constant) -> Flag:
    """Whether lower <= <normal, x> <= upper, up to the rounding of the terms of that sum."""
    level = tree.inner(normal, x)
    terms = tree.inner(*jax.tree.map(jnp.abs, (normal, x)))
    slack = _rounding(x) * terms + jnp.finfo(precision(x)).tiny / epsilon(x)
    return (level >= lower - slack) & (level <= upper + slack) & jnp.isfinite(level)


def _direction(normal: Vector, step: Step = 1.0) -> Vector:
    """The shortest move that raises <normal, x> by 1, in the metric of these steps."""
    leaning = normal if _is_uniform(step) else tree.scale(tree.divide(step, _unit(step)), normal)
    return tree.scale(safe_divide(1, tree.inner(normal, leaning)), leaning)


def _onto_plane(normal: Vector, direction: Vector, level: Scalar, x: Vector) -> Vector:
    return tree.subtract_scaled(x, tree.inner(normal, x) - level, direction)


@jax.jit
def _refined(normal: Vector, direction: Vector, level: Scalar, x: Vector, active: Flag) -> Vector:
    """x projected again while it is off the plane: a far point leaves its rounding error behind."""
    normal, direction, level = lax.stop_gradient((normal, direction, level))
    return refined(
        lambda x: _onto_plane(normal, direction, level, x),
        lambda x: active & ~_is_between(normal, x, level, level),
        x,
    )


class LevelBounds(Function):
    """The indicator of lower <= <normal, x> <= upper."""

    normal: eqx.AbstractVar[Vector]

    @abc.abstractmethod
    def bounds(self) -> tuple[Constant, Scalar]:
        """The lower and the upper bound."""

    def requirements(self) -> Iterator[Requirement]:
        name, (lower, upper) = type(self).__name__, self.bounds()
        if is_complex((lower, upper)):
            raise ValueError(f"{name}: the bounds on <normal, x> must be real, got complex numbers")
        is_zero = True
        for leaf in jax.tree.leaves(self.normal):
            message = f"{name}: normal must be finite, got an entry of size {{}}"
            yield Requirement(abs(leaf) < math.inf, message, abs(leaf))
            is_zero = (leaf == 0).all() & is_zero
        holds = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
        message = f"{name} is empty: no number lies between the lower bound {{}} and the upper {{}}"
        yield Requirement(holds, message, lower, upper)
        message = f"{name} is empty: normal is 0, and 0 does not lie between {{}} and {{}}"
        yield Requirement(((lower <= 0) & (upper >= 0)) | (is_zero ^ True), message, lower, upper)

    def normalized(self, x: Vector) -> tuple[Vector, Constant, Scalar]:
        """The normal, shaped like x, and the bounds, in units where its squares are in range."""
        normal = fitted(f"{type(self).__name__}: normal", self.normal, x)
        normal = jax.tree.map(lambda own, leaf: jnp.broadcast_to(own, leaf.shape), normal, x)
        normal = tree.conform(normal, x)
        unit, (lower, upper) = _unit(normal), self.bounds()
        return tree.divide(normal, unit), lower / unit, upper / unit

    def __call__(self, x: Vector) -> Scalar:
        normal, lower, upper = self.normalized(x)
        return indicator(_is_between(normal, x, lower, upper))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        normal, lower, upper = self.normalized(v)
        direction = _direction(normal, step)
        level = tree.inner(normal, v)
        target, inside = confine(level, lower, upper), (level > lower) & (level < upper)
        x = _refined(normal, direction, target, _onto_plane(normal, direction, target, v), ~inside)
        return tree.where(inside, v, x)

    def conjugate(self) -> Function:
        return LevelSupport(self)

    @property
    def has_weighted_prox(self) -> bool:
        return True

    @property
    def is_indicator(self) -> bool:
        return True

    def domain(self) -> Like | None:
        return like_of(self.normal) if all(map(jnp.ndim, jax.tree.leaves(self.normal))) else None


def _is_uniform(step: Step) -> bool:
    return eqx.is_array_like(step) and jnp.ndim(step) == 0


def _scalar(name: str, value: ArrayLike) -> Scalar:
    number = as_inexact(value)
    require_scalar(name, number)
    return number


class Slab(LevelBounds):
    """The indicator of lower <= <normal, x> <= upper. Bounds may be infinite, and may be equal."""

    normal: Vector
    lower: Scalar
    upper: Scalar

    def __init__(self, normal: Numbers, lower: ArrayLike, upper: ArrayLike):
        self.normal = as_inexact(normal)
        self.lower, self.upper = _scalar("Slab: lower", lower), _scalar("Slab: upper", upper)

    def bounds(self) -> tuple[Scalar, Scalar]:
        return self.lower, self.upper


class Hyperplane(LevelBounds):
    """The indicator of <normal, x> = offset.

    The normal broadcasts against x, so `Hyperplane(1, total)` fixes the sum of the entries.
    """

    normal: Vector
    offset: Scalar

    def __init__(self, normal: Numbers, offset: ArrayLike = 0.0):
        self.normal, self.offset = as_inexact(normal), _scalar("Hyperplane: offset", offset)

    def bounds(self) -> tuple[Scalar, Scalar]:
        return self.offset, self.offset


class Halfspace(LevelBounds):
    """The indicator of <normal, x> <= offset."""

    normal: Vector
    offset: Scalar

    def __init__(self, normal: Numbers, offset: ArrayLike = 0.0):
        self.normal, self.offset = as_inexact(normal), _scalar("Halfspace: offset", offset)

    def bounds(self) -> tuple[float, Scalar]:
        return -math.inf, self.offset


class LevelSupport(Function):
    """max(t lower, t upper) at u = t normal, and `inf` off that line."""

    slab: LevelBounds

    def __call__(self, x: Vector) -> Scalar:
        normal, lower, upper = self.slab.normalized(x)
        multiple = tree.inner(_direction(normal), x)
        aside = tree.norm(tree.subtract_scaled(x, multiple, normal))
        farthest = jnp.where(multiple == 0, 0, jnp.where(multiple < 0, -lower, upper))
        return times(jnp.abs(multiple), farthest) + indicator(aside <= _rounding(x) * tree.norm(x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        normal, lower, upper = self.slab.normalized(v)
        if _is_uniform(step):
            weighted, lower, upper = normal, times(step, lower), times(step, upper)
        else:
            weighted = tree.divide(normal, step)
        excess = shrink(tree.inner(weighted, v), lower, upper)
        return tree.scale(safe_divide(excess, tree.inner(weighted, normal)), normal)

    def conjugate(self) -> Function:
        return self.slab

    @property
    def has_weighted_prox(self) -> bool:
        return True

    def domain(self) -> Like | None:
        return self.slab.domain()
