"""Keeping an offset in the data from loosening the tolerance.

A constant that is added to a signal, a target or a column makes some terms of the residuals large,
while the solution needs the same accuracy as before. Those terms then count only in part.
"""

import jax
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.numerics import safe_divide
from .._core.types import Scalar, Vector
from ..functions import Function

# The least share that counts, and the ulps of the whole term that the tolerance has to keep. A
# difference rounds once, and a gradient sums over all the data.
_LEVEL_FLOOR, _GRADIENT_FLOOR = (1e-3, 4), (1e-4, 1e4)
# The gradient at zero counts up to this multiple of the penalties' subgradient.
_MOST_OVER_PENALTIES = 1e4


def without_level(
    summed: Vector, x: Vector, gradient: Vector, gradient_at_zero: Vector, rtol: Scalar
) -> Vector:
    """What K sums, times the share of x that varies, or that lies away from where f wants it."""
    varying = jax.tree.map(lambda leaf: leaf - jnp.mean(leaf) * (leaf.size > 1), x)
    spread, size = tree.norms(x, varying, x)
    slope, first_slope = tree.norms(gradient_at_zero, gradient, gradient_at_zero)
    share = 2 * jnp.maximum(safe_divide(spread, size, 1), safe_divide(slope, first_slope))
    return _discounted(summed, share, rtol, *_LEVEL_FLOOR)


def beside_penalties(gradient_at_zero: Vector, subgradients: list[Vector], rtol: Scalar) -> Vector:
    """The gradient at zero, cut to a size at which the tolerance still sees the penalties."""
    subgradient, slope = tree.norms(gradient_at_zero, subgradients, gradient_at_zero)
    share = jnp.where(subgradient > 0, _MOST_OVER_PENALTIES * safe_divide(subgradient, slope, 1), 1)
    return _discounted(gradient_at_zero, share, rtol, *_GRADIENT_FLOOR)


def is_penalty(function: Function) -> bool:
    """Whether it has kinks and no constraint, whose multiplier is rounding where it is slack."""
    return not (function.is_smooth or function.has_constraint)


def _discounted(term: Vector, share: Scalar, rtol: Scalar, least: float, ulps: float) -> Vector:
    floor = jnp.maximum(least, safe_divide(ulps * dtypes.epsilon(term), rtol, 1))
    return tree.scale(jnp.minimum(jnp.maximum(share, floor), 1), term)
