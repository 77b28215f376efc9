"""The length of a Newton step on a convex function, from its slopes alone.

Slopes keep their digits long after values have lost them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._core.types import Flag, Index, Scalar
from .._core.xla.batching import batched_with

# A search ends where the slope is this share of the first.
_SLOPE_SHARE = 0.1
_MOST_TRIALS = 40


class _Bracket(NamedTuple):
    """The minimum lies between `low` and `high`. `before` is the trial before the last."""

    t: Scalar
    slope: Scalar
    low: Scalar
    low_slope: Scalar
    high: Scalar
    before: tuple[Scalar, Scalar]
    trials: Index
    is_open: Flag


def line_search(
    slope: Callable[[Scalar], Scalar], first: Scalar, rounding: Scalar
) -> tuple[Scalar, Scalar]:
    """A t <= 1 near the minimum, and about how far the function has fallen there.

    `first` is the slope at 0. A slope of NaN marks a point outside the domain.
    """

    def narrow(at: _Bracket) -> _Bracket:
        value = slope(at.t)
        is_short = value <= rounding
        is_flat = abs(value) <= rounding - _SLOPE_SHARE * first
        # Just past a kink the slope can be small although the function has risen.
        is_done = (is_short & (at.t == 1)) | (
            is_flat & (is_short | (at.t == 1) | (at.t < 4 * at.low))
        )
        low, high = jnp.where(is_short, at.t, at.low), jnp.where(is_short, at.high, at.t)
        low_slope = jnp.where(is_short, value, at.low_slope)
        aim = _SLOPE_SHARE / 2 * first
        guess = at.t + (aim - value) * (at.t - at.before[0]) / (value - at.before[1])
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 64)
        # Secants can creep along one end of the bracket, so some trials split it.
        is_trusted = (low < guess) & (guess < high) & (at.trials % 3 < 2)
        is_spent = (at.trials == _MOST_TRIALS) | (high <= low * 1.001)
        t = jnp.where(is_spent, low, jnp.where(is_trusted, guess, middle))
        before = jnp.where(
            is_short & (at.trials > 0), jnp.stack(at.before), jnp.stack([at.t, value])
        )
        return _Bracket(
            t=jnp.where(is_done, at.t, t),
            slope=jnp.where(is_done, value, low_slope),
            low=low,
            low_slope=low_slope,
            high=high,
            before=(before[0], before[1]),
            trials=at.trials + 1,
            is_open=~(is_done | is_spent),
        )

    zero, one = jnp.zeros_like(first), jnp.ones_like(first)
    start = _Bracket(one, zero, zero, first, one, (zero, first), jnp.int32(0), first < 0)
    end = lax.while_loop(lambda at: at.is_open, narrow, batched_with(start.is_open, start))
    return end.t, -end.t * (first + end.slope) / 2
