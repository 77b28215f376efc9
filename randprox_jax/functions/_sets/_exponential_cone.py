"""The exponential cone and its dual.

The projection is the root of one equation in rho = x / y, after Friberg, "Projection onto the
exponential cone: a univariate root-finding problem" (2021).
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from ..._core.dtypes import epsilon
from ..._core.roots import increasing_root
from ._cone import Column, Cone, CurvedCone, Mask, Points, joined, require_points, squares


def _coordinates(v: Points) -> tuple[Column, Column, Column]:
    return v[..., :1], v[..., 1:2], v[..., 2:]


def _along(ray: Points, v: Points) -> Points:
    """The projection on a ray."""
    length = jnp.sum(ray * v, -1, keepdims=True)
    return jnp.where(length < 0, 0, length) / squares(ray) * ray


def _on_curved_part(v: Points, limit: float) -> tuple[Points, Points]:
    """The projections on the ray (rho, 1, exp(rho)) and on its normal, whose plane holds v."""
    x, y, z = _coordinates(v)

    def equation(rho: Column) -> Column:
        # exp(rho) is written as high / low, and the equation is scaled so that nothing overflows.
        high, low = jax.nn.sigmoid(rho), jax.nn.sigmoid(-rho)
        on_ray, on_normal = (rho - 1) * x + y, x - rho * y
        return on_ray * high**2 - on_normal * low**2 - z * (rho * (rho - 1) + 1) * high * low

    # Between these ends both coefficients are positive, and there is one root.
    lower = jnp.clip(jnp.where(x > 0, 1 - y / x, -jnp.inf), -limit - 1, limit + 1)
    upper = jnp.clip(jnp.where(y > 0, x / y, jnp.inf), lower, limit + 1)
    start = jnp.clip(0.5, lower, upper)
    rho = increasing_root(equation, lower, upper, start, tolerance=epsilon(v))
    high, low = jax.nn.sigmoid(rho), jax.nn.sigmoid(-rho)
    ray, normal = joined(rho * low, low, high), joined(high, (1 - rho) * high, -low)
    return _along(ray, v), _along(normal, v)


class ExponentialCone(CurvedCone):
    """The indicator of the closure of y exp(x / y) <= z with y > 0, for each (x, y, z) along the
    last axis."""

    lengths: ClassVar[tuple[int, float]] = (3, 3)
    outside: ClassVar[int] = 0

    def locate(self, v: Points) -> tuple[Mask, Mask]:
        x, y, z = _coordinates(v)
        return (
            jnp.where(y == 0, (x <= 0) & (z >= 0), (y > 0) & (z > 0) & (y * jnp.exp(x / y) <= z)),
            jnp.where(
                x == 0, (y <= 0) & (z <= 0), (x > 0) & (z < 0) & (x * jnp.exp(y / x - 1) <= -z)
            ),
        )

    def split(self, v: Points) -> tuple[Points, Points]:
        x, y, z = _coordinates(v)
        # Beyond this |rho| the boundary is flat to within rounding, and so it is near x, y <= 0.
        limit = 12 - math.log(epsilon(v))
        far_below, far_above = (x < -limit * y) & (y > 0), (y < (1 - limit) * x) & (x > 0)
        is_flat = far_below | far_above | (jnp.maximum(x, y) <= epsilon(v))
        inner, outer = _on_curved_part(jnp.where(is_flat, 1, v), limit)
        return (
            jnp.where(is_flat, jnp.where(joined(x <= 0, far_below, z >= 0), v, 0), inner),
            jnp.where(is_flat, jnp.where(joined(far_above, y <= 0, z < 0), v, 0), outer),
        )


class DualExponentialCone(Cone):
    """The indicator of the closure of -x exp(y / x - 1) <= z with x < 0, for each (x, y, z) along
    the last axis."""

    def decompose(self, v: Points) -> tuple[Points, Points]:
        require_points("DualExponentialCone", v, 3, 3)
        inner, outer = ExponentialCone().decompose(-v)
        return -outer, -inner
