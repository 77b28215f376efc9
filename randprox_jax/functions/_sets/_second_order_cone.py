"""The second-order cone and its rotation."""

import math
from typing import ClassVar

import jax.numpy as jnp

from ._cone import Column, CurvedCone, Mask, Points, joined, squares


def _plus_and_minus(radius: Column, shift: Column, product: Column) -> tuple[Column, Column]:
    """radius + shift and radius - shift. The one that would cancel comes from their product."""
    large = radius + jnp.where(shift < 0, -shift, shift)
    small = product / large
    return jnp.where(shift < 0, small, large), jnp.where(shift < 0, large, small)


class SecondOrderCone(CurvedCone):
    """The indicator of |z| <= t, for each vector (t, z) along the last axis."""

    lengths: ClassVar[tuple[int, float]] = (2, math.inf)

    def locate(self, v: Points) -> tuple[Mask, Mask]:
        t, radius = v[..., :1], jnp.sqrt(squares(v[..., 1:]))
        return radius <= t, radius <= -t

    def split(self, v: Points) -> tuple[Points, Points]:
        t, z = v[..., :1], v[..., 1:]
        radius = jnp.sqrt(squares(z))
        inner, outer = (radius + t) / 2, (radius - t) / 2
        return joined(inner, inner / radius * z), joined(-outer, outer / radius * z)


class RotatedSecondOrderCone(CurvedCone):
    """The indicator of |z|^2 <= 2 p q with p, q >= 0, for each (p, q, z) along the last axis."""

    lengths: ClassVar[tuple[int, float]] = (3, math.inf)

    def locate(self, v: Points) -> tuple[Mask, Mask]:
        p, q = v[..., :1], v[..., 1:2]
        within = squares(v[..., 2:]) <= 2 * p * q
        return within & (p >= 0) & (q >= 0), within & (p <= 0) & (q <= 0)

    def split(self, v: Points) -> tuple[Points, Points]:
        # These are the eigenvalues and eigenvectors of [[p, w], [w, q]], with w = |z| / sqrt(2).
        p, q, z = v[..., :1], v[..., 1:2], v[..., 2:]
        coupling = squares(z) / 2
        radius = jnp.sqrt(jnp.square((p - q) / 2) + coupling)
        inner, outer = _plus_and_minus(radius, (p + q) / 2, coupling - p * q)
        first, second = _plus_and_minus(radius, (p - q) / 2, coupling)
        return (
            inner / (2 * radius) * joined(first, second, z),
            outer / (2 * radius) * joined(-second, -first, z),
        )
