"""Balancing the dual steps against the primal step, from how far each side has moved.

The error bound of the method is |dx|^2 / gamma + |du|^2 / tau with gamma tau fixed, which is least
when both parts are equal (Applegate et al., 2021). Here each term has a weight of its own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.numerics import safe_divide
from ..._core.sizes import energy, full, inverted, typical
from ..._core.types import Index, Scalar, Step, Vector

# Ill-conditioning amplifies rounding, so a movement tells nothing below this share of the point.
# It is eps^0.6.
_NOISE = {"float64": 4e-10, "float32": 7e-5}
# One restart changes a step by at most this factor. The limit shrinks over so many restarts, with
# logarithms that have a finite sum: the steps then converge, and with them the method.
_MOST_CHANGE = 100.0
_RESTARTS = 200


def first_weight(columns: Step, curvature: Step, gradient: Vector) -> Scalar:
    """A weight that follows the scale of the objective, from its curvature or else its slope."""
    cheapness = full(inverted(columns), gradient)
    by_curvature = typical(tree.scale(curvature, cheapness))
    by_slope = typical(tree.scale(cheapness, jax.tree.map(jnp.abs, gradient)))
    return jnp.where(by_curvature > 0, by_curvature, jnp.where(by_slope > 0, by_slope, 1))


def length(weights: Step, x: Vector) -> Scalar:
    """The square root of the sum of weights |x|^2."""
    return jnp.sqrt(energy(weights, x))


def blurred(movement: Array, size: Array) -> Array:
    """A movement, which near rounding gives way to the size of what moved."""
    return movement + _NOISE.get(movement.dtype.name, _NOISE["float32"]) * size


def imbalance(weight: Array, dual_movement: Array, primal_movement: Array) -> Array:
    """The logarithm of the factor on the weight that would make both movements count alike."""
    ratio = safe_divide(dual_movement, weight * primal_movement, jnp.inf)
    is_silent = jnp.isnan(ratio) | ((dual_movement == 0) & (primal_movement == 0))
    return jnp.log(jnp.where(is_silent, 1, ratio))


def rebalanced(weight: Array, imbalance: Array, restarts: Index, most: float = 1.0) -> Array:
    """The weight, moved half of the way to balance, by at most a share `most` of the limit."""
    limit = most * jnp.log(_MOST_CHANGE) / (1 + (restarts.astype(weight.dtype) / _RESTARTS) ** 2)
    bound = float(jnp.finfo(weight.dtype).max) ** 0.4
    return jnp.clip(weight * jnp.exp(jnp.clip(imbalance / 2, -limit, limit)), 1 / bound, bound)
