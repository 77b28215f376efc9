"""Losses of the margin label * x, for classification."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement, nonnegative
from ..._core.dtypes import as_inexact, is_complex
from ..._core.numerics import safe_divide
from ..._core.roots import increasing_root
from ..._core.types import Constant, Numbers, Vector
from .._base import Piece
from .._calculus._paired import Paired
from .._numerics._scalar import confine, divisible_step, indicator, x_log_ratio


class MarginLoss(Paired):
    """sum of weight_i loss(labels_i x_i), for labels -1 and 1."""

    labels: Vector
    weight: Vector = 1.0
    takes_complex = False

    def __init__(self, labels: Numbers, weight: Numbers = 1.0):
        self.labels, self.weight = as_inexact(labels), as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        name = type(self).__name__
        if is_complex(self.labels):
            raise ValueError(f"{name}: labels must be real, got a complex number")
        message = f"{name}: labels must be -1 or 1 (for 0 and 1, pass 2 * labels - 1), got {{}}"
        for labels in jax.tree.leaves(self.labels):
            yield Requirement(abs(labels) == 1, message, labels)
        yield from nonnegative(f"{name}: weight", self.weight)

    def shortfall(self, x: Array) -> Array:
        """max(0, 1 - margin)."""
        return confine(1 - self.labels * x, 0, jnp.inf)

    def _piece(self, most: ArrayLike, curvature: ArrayLike) -> Piece:
        """The piece whose slope has the sign opposite to the label, and at most this size."""
        end = -self.labels * most
        return jnp.minimum(end, 0), jnp.maximum(end, 0), self.labels, curvature


class Hinge(MarginLoss):
    """sum of weight_i max(0, 1 - labels_i x_i), for labels -1 and 1."""

    def entry_values(self, x: Array) -> Array:
        return self.weight * self.shortfall(x)

    def entry_prox(self, v: Array, step: Array) -> Array:
        margin = self.labels * v
        pushed = confine(margin + step * self.weight, -jnp.inf, 1)
        return jnp.where(margin >= 1, v, self.labels * pushed)

    def conjugate_values(self, u: Array) -> Array:
        dual = -self.labels * u
        return indicator((dual >= 0) & (dual <= self.weight)) - dual

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self.labels * confine(self.labels * v - step, -self.weight, 0)

    def entry_pieces(self) -> tuple[Piece, ...]:
        return (self._piece(self.weight, 0.0),)


class SquaredHinge(MarginLoss):
    """sum of weight_i max(0, 1 - labels_i x_i)^2, for labels -1 and 1."""

    def entry_values(self, x: Array) -> Array:
        return self.weight * self.shortfall(x) ** 2

    def entry_prox(self, v: Array, step: Array) -> Array:
        strength = 2 * step * self.weight
        return jnp.where(self.labels * v >= 1, v, (v + strength * self.labels) / (1 + strength))

    def conjugate_values(self, u: Array) -> Array:
        dual = -self.labels * u
        quadratic = safe_divide(dual**2, 4 * self.weight, indicator(dual == 0))
        return indicator(dual >= 0) + quadratic - dual

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        share = safe_divide(2 * self.weight, 2 * self.weight + step)
        return self.labels * share * confine(self.labels * v - step, -jnp.inf, 0)

    @property
    def smoothness(self) -> Constant:
        return 2 * tree.largest(self.weight)

    def entry_pieces(self) -> tuple[Piece, ...]:
        most = jnp.where(self.weight > 0, math.inf, 0)
        return (self._piece(most, safe_divide(0.5, self.weight)),)


class Logistic(MarginLoss):
    """sum of weight_i log(1 + exp(-labels_i x_i)), for labels -1 and 1."""

    def entry_values(self, x: Array) -> Array:
        return self.weight * jax.nn.softplus(-self.labels * x)

    def grad(self, x: Vector) -> Vector:
        return self.map_leaves(lambda f, z: -f.labels * f.weight * jax.nn.sigmoid(-f.labels * z), x)

    def entry_prox(self, v: Array, step: Array) -> Array:
        return -self.labels * _logit_root(step * self.weight, -self.labels * v)

    def conjugate_values(self, u: Array) -> Array:
        dual = -self.labels * u
        # The smaller share goes through log1p, which keeps its digits.
        least = jnp.where(2 * dual < self.weight, dual, self.weight - dual)
        share = safe_divide(jnp.where(least < 0, 0, least), self.weight)
        entropy = x_log_ratio(least, self.weight) + (self.weight - least) * jnp.log1p(-share)
        return indicator(least >= 0) + entropy

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        step = divisible_step(step, self.weight + jnp.abs(v))
        logit = _logit_root(self.weight / step, -self.labels * v / step)
        return -self.labels * self.weight * jax.nn.sigmoid(logit)

    @property
    def smoothness(self) -> Constant:
        return tree.largest(self.weight) / 4


@jax.jit
def _logit_root(height: Array, target: Array) -> Array:
    """The t with t + height * sigmoid(t) = target."""
    # By symmetry the root may be taken to be at most 0, where the sigmoid is convex and accurate.
    mirrored = 2 * target > height
    target = jnp.where(mirrored, height - target, target)
    # Three upper bounds; the least is within 0.6 of the root, which takes at most three steps.
    tangent = (target - height / 2) / (1 + height / 4)
    rise = jnp.minimum(jnp.maximum(target + jnp.log(height), 1), height / 2)
    logit = jnp.log(rise / (height - rise))
    start = jnp.minimum(target, jnp.where(logit < tangent, logit, tangent))
    root = increasing_root(
        lambda t: t - target + height * jax.nn.sigmoid(t),
        start - 1,
        start + 1,
        start,
        tolerance=float(jnp.finfo(start.dtype).eps) ** (1 / 3),
        halley=True,
    )
    return jnp.where(mirrored, -root, root)
