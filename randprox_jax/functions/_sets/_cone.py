"""What all cones share: scaling, membership and the polar cone, from Moreau's decomposition."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.dtypes import epsilon
from ..._core.shapes import describe
from ..._core.types import Like, Scalar, Step, Vector
from .._base import Function
from .._numerics._scalar import indicator

Points = Float[Array, "... n"]
Column = Float[Array, "... 1"]
Mask = Bool[Array, "... 1"]


def binary_unit(size: Array) -> Array:
    """A power of two near the size, or 1 for 0: dividing by it is exact. It has no derivative."""
    numbers = jnp.finfo(size.dtype)
    size = jnp.minimum(lax.stop_gradient(size), numbers.max / 16)
    return jnp.where(size >= numbers.tiny, lax.reduce_precision(size, numbers.nexp, 0), 1)


def squares(x: Points) -> Column:
    """The squared norm of each point."""
    return jnp.sum(x * x, -1, keepdims=True)


def joined(*parts: Array) -> Points:
    """Points from their leading and trailing entries."""
    return jnp.concatenate(parts, -1)


def require_points(name: str, x: Vector, least: int, most: float = math.inf) -> None:
    """Raise unless x is one real array, with a last axis whose length is in this range."""
    if not eqx.is_array(x) or x.ndim == 0 or not least <= x.shape[-1] <= most:
        length = least if least == most else f"at least {least}"
        raise ValueError(
            f"{name}: x must be one array whose last axis has length {length}, "
            f"got shape {describe(x)}"
        )
    if jnp.iscomplexobj(x):
        raise ValueError(f"{name}: x must be real, got {x.dtype}")


def has_batch_axis(like: Like) -> bool:
    """Whether x is one array with an axis before the last."""
    return getattr(like, "ndim", 0) > 1


class Cone(Function):
    """The indicator of a closed convex cone that holds every vector along the last axis of x."""

    @abc.abstractmethod
    def decompose(self, v: Points) -> tuple[Points, Points]:
        """The projections on the cone and on its polar, each accurate at its own size."""

    def __call__(self, x: Vector) -> Scalar:
        inner, outer = self.decompose(lax.stop_gradient(x))
        # The power cone goes through logarithms, whose rounding is some tens of epsilons.
        slack = 64 * epsilon(x) * jnp.max(jnp.abs(inner), -1) + 8 * jnp.finfo(x.dtype).tiny
        return indicator(jnp.all(jnp.max(jnp.abs(outer), -1) <= slack))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self.decompose(v)[0]

    def conjugate(self) -> Function:
        return PolarCone(self)

    @property
    def is_indicator(self) -> bool:
        return True

    def splits_by_rows(self, like: Like) -> bool:
        return has_batch_axis(like)


class PolarCone(Cone):
    """The indicator of the u with <u, x> <= 0 for every x in a cone."""

    cone: Cone

    def decompose(self, v: Points) -> tuple[Points, Points]:
        inner, outer = self.cone.decompose(v)
        return outer, inner

    def conjugate(self) -> Function:
        return self.cone


class CurvedCone(Cone):
    """A cone given by two inequalities and by the decomposition of the points that meet neither.

    Both see points whose largest entry is near 1.
    """

    lengths: eqx.AbstractClassVar[tuple[int, float]]
    # The place of a unit vector that lies in neither cone.
    outside: ClassVar[int] = -1

    @abc.abstractmethod
    def locate(self, v: Points) -> tuple[Mask, Mask]:
        """Whether each point lies in the cone, and whether in its polar."""

    @abc.abstractmethod
    def split(self, v: Points) -> tuple[Points, Points]:
        """The two projections of points that lie in neither."""

    def decompose(self, v: Points) -> tuple[Points, Points]:
        require_points(type(self).__name__, v, *self.lengths)
        return _decompose(self, v)


# Without `jit`, each call outside of one would compile its root search again.
@jax.jit
def _decompose(cone: CurvedCone, v: Points) -> tuple[Points, Points]:
    unit = binary_unit(jnp.max(jnp.abs(v), -1, keepdims=True))
    inside, opposite = cone.locate(lax.stop_gradient(v / unit))
    # The branch that is not taken gets a harmless point, or its NaN would reach derivatives.
    harmless = jnp.arange(v.shape[-1]) == cone.outside % v.shape[-1]
    inner, outer = cone.split(jnp.where(inside | opposite, harmless, v / unit))
    return (
        jnp.where(inside, v, jnp.where(opposite, 0, unit * inner)),
        jnp.where(inside, 0, jnp.where(opposite, v, unit * outer)),
    )
