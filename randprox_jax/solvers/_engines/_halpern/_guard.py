"""The safeguard for an f that is not quadratic: no step may meet more curvature than assumed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...._core import dtypes, tree
from ...._core.numerics import safe_divide
from ...._core.types import Flag, Scalar, Vector
from ..._tuning._balance import length
from ._metric import Metric, Point, Tuning

# A step is refused if f curves this much more than its metric allows for.
_TOLERATED_CURVATURE = 1.1
_MOST_STIFFENING = 1e4


class Guard(NamedTuple):
    """What the steps of one cycle have shown of f.

    Attributes:
        gradient: that of f at the current point.
        needed: the most stiffness that a step has needed.
        has_refused: whether a step was refused, after which the cycle stands still.
    """

    gradient: Vector
    needed: Scalar
    has_refused: Flag

    @classmethod
    def fresh(cls, gradient: Vector) -> "Guard":
        return cls(gradient, jnp.zeros((), dtypes.precision(gradient)), jnp.array(False))

    def judge(
        self, metric: Metric, steps: Any, stiffness: Scalar, point: Point, proposal: Point
    ) -> tuple[Point, "Guard"]:
        """The proposal, unless f curves too much on the way there."""
        gradient = metric.f.grad(proposal.smooth_at)
        move = tree.subtract(proposal.smooth_at, point.smooth_at)
        curvature_met = tree.inner(tree.subtract(gradient, self.gradient), move)
        span, size = (length(metric.curvature, x) for x in (move, point.smooth_at))
        slope = length(tree.reciprocal(metric.curvature), self.gradient)
        rounding = 16 * dtypes.epsilon(curvature_met) * span * (size + slope)
        excess = (abs(curvature_met) - rounding) / _TOLERATED_CURVATURE - metric.known_curvature(
            steps, move
        )
        needed = lax.stop_gradient(safe_divide(excess, span**2))
        # A convex f curves upward, unless the step has left its domain.
        has_left = curvature_met < -rounding - span**2 * stiffness / 100
        refuses = self.has_refused | ~(needed <= stiffness) | has_left
        point, gradient = tree.where(refuses, (point, self.gradient), (proposal, gradient))
        needed = jnp.where(self.has_refused, self.needed, jnp.maximum(self.needed, needed))
        return point, Guard(gradient, needed, refuses)

    def restiffened(self, metric: Metric, old: Tuning, new: Tuning) -> Tuning:
        """The next cycle's tuning: stiffer after a refusal, and else as soft as seems enough."""
        needed = jnp.where(jnp.isfinite(self.needed), self.needed, 8 * old.stiffness)
        most = _MOST_STIFFENING * old.stiffness + 1 / _MOST_STIFFENING
        raised = jnp.clip(2 * needed, 2 * old.stiffness, most)
        lowered = jnp.maximum(metric.softening * old.stiffness, 1.5 * needed)
        lowered = jnp.maximum(lowered, float(jnp.finfo(needed.dtype).tiny) ** 0.25)
        # A cycle that was cut short says little about the balance.
        return tree.where(
            self.has_refused, old._replace(stiffness=raised), new._replace(stiffness=lowered)
        )
