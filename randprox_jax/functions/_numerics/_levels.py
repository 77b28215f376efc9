"""The one threshold search behind simplices, 1-balls and their relatives.

Each entry is a column of some height and width, and the search finds the level above which the
columns hold a given total. It only tells which entries count: the answer is then a closed form
in those, so derivatives of every order never meet the loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from ..._core.dtypes import epsilon
from ..._core.numerics import safe_divide
from ..._core.roots import increasing_root


class Cut(NamedTuple):
    """Heights divided at a level. Each part is accurate at its own size."""

    above: Array
    below: Array


def corrected(x: Array, better: Array) -> Array:
    """`better`, which differs from x by rounding alone, with the derivatives of x."""
    return stop_gradient(better) + (x - stop_gradient(x))


def _level(heights: Array, widths: Array, total: Array, leak: Array, start: ArrayLike) -> Array:
    heights, widths, total, leak = stop_gradient((heights, widths, total, leak))
    upper = heights.max()
    # One column alone gives a lower bound. From below, Newton's steps are Michelot's.
    lower = jnp.minimum(safe_divide(widths * heights - total, widths + leak, upper).max(), upper)

    def shortfall(level: Array) -> Array:
        return (
            total + leak * level - jnp.sum(jnp.where(heights >= level, heights - level, 0) * widths)
        )

    return increasing_root(shortfall, lower, upper, jnp.maximum(start, lower))


@jax.jit
def cut(heights: Array, total: Array, widths: Array | None = None, leak: ArrayLike = 0.0) -> Cut:
    """Divide at the level where sum of widths * max(heights - level, 0) = total + leak * level."""
    leak = jnp.asarray(leak, heights.dtype)
    # Measured from a point near the level, the heights keep their digits beside a small total.
    if widths is None:
        widths, origin, start = jnp.ones_like(total), stop_gradient(heights).max(), -jnp.inf
    else:
        origin, start = _level(heights, widths, total, leak, -jnp.inf), 0.0
    shift = _level(heights - origin, widths, total + leak * origin, leak, start)
    above = heights - origin - shift
    counts = (above > 0) | (widths == 0) | (jnp.arange(len(heights)) == jnp.argmax(heights))
    above, widths = jnp.where(counts, above, 0), jnp.where(counts, widths, 0)
    width = widths.sum() + leak
    above -= safe_divide(jnp.sum(widths * above) - total - leak * origin - leak * shift, width)
    level = safe_divide(jnp.sum(widths * jnp.where(counts, heights, 0)) - total, width, jnp.inf)
    return Cut(
        jnp.where(counts | jnp.isnan(shift), corrected(above, jnp.maximum(above, 0)), 0),
        jnp.where(counts & (width > 0), level, heights),
    )


@jax.jit
def cut_capped(heights: Array, total: Array, cap: Array) -> Array:
    """clip(heights - level, 0, cap), at the level where these add up to the total."""
    fixed, fixed_total, fixed_cap = stop_gradient((heights, total, cap))
    noise = 4 * epsilon(heights) * fixed_total
    # The level lies within one cap below the height of the last entry that the total needs.
    needed = jnp.ceil(safe_divide(fixed_total - noise, fixed_cap, 1)).astype(jnp.int32)
    origin = jnp.sort(fixed)[-jnp.clip(needed, 1, len(heights))]

    def shortfall(level: Array) -> Array:
        gap = fixed_total - jnp.clip(fixed - origin - level, 0, fixed_cap).sum()
        return jnp.where(abs(gap) <= noise, 0, gap)

    lower = -jnp.minimum(fixed_cap, fixed_total)
    above = heights - origin - increasing_root(shortfall, lower, 0.0, lower)
    last = jnp.arange(len(heights)) == jnp.argmax(fixed == origin)
    free = ((above > 0) & (above < cap)) | last
    above = jnp.where(free, above, jnp.where(above <= 0, 0, jnp.where(above >= cap, cap, jnp.nan)))
    above -= free * (above.sum() - total) / free.sum()
    return corrected(above, jnp.clip(above, 0, cap))
