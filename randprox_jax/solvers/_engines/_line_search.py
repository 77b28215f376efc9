"""The direction and the length of a Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import dtypes
from ..._core.types import Flag, Scalar
from ...operators import Square
from ._classifiers import Entries

# Up to this length, a step does not amplify the errors of an unrolled derivative.
_LONGEST_STEP = 2.0
# A search ends where the slope is this share of the first.
_SLOPE_SHARE = 0.1
_MOST_TRIALS = 24


def inverse(matrix: Square) -> Callable[[Entries], Entries]:
    """The inverse of a positive semidefinite matrix, shifted by what rounding can take away."""
    unit, identity = lax.rsqrt(jnp.diag(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)
    scaled = unit[:, None] * matrix * unit[None]

    def factor(shift: Scalar) -> tuple[Scalar, Square]:
        return 16 * shift, lax.linalg.cholesky(scaled + shift * identity, symmetrize_input=False)

    shift = jnp.asarray(4 * dtypes.epsilon(matrix), matrix.dtype)
    _, root = lax.while_loop(
        lambda at: jnp.isnan(at[1][-1, -1]) & (at[0] < 16),
        lambda at: factor(at[0]),
        (shift, jnp.full_like(matrix, jnp.nan)),
    )
    return lambda vector: unit * jax.scipy.linalg.cho_solve((root, True), unit * vector)


class _Bracket(NamedTuple):
    """The minimum lies between `low` and `high`. At `low` the value is down by `fall` or more."""

    t: Scalar
    low: Scalar
    high: Scalar
    fall: Scalar
    trials: Array
    is_open: Flag


def line_search(slope: Callable[[Scalar], Scalar], first: Scalar, is_needed: Flag) -> Scalar:
    """A t near the minimum of a convex function of this slope, where it is surely lower than at 0.

    Slopes keep their digits long after values have lost them.
    """

    def narrow(at: _Bracket) -> _Bracket:
        value, bend = jax.jvp(slope, (at.t,), (jnp.ones_like(at.t),))
        fall, is_short = at.fall - (at.t - at.low) * value, value < 0
        is_flat = (abs(value) <= -_SLOPE_SHARE * first) & (fall > 0)
        is_done = is_flat | (is_short & (at.t == _LONGEST_STEP))
        low, high = jnp.where(is_short, at.t, at.low), jnp.where(is_short, at.high, at.t)
        guess = jnp.minimum(at.t - value / bend, _LONGEST_STEP)
        middle = jnp.where(low > 0, jnp.sqrt(low * jnp.minimum(high, _LONGEST_STEP)), high / 8)
        # Guesses can creep along one end of the bracket, so the later trials split it.
        is_trusted = (low < guess) & (guess < high) & (at.trials < _MOST_TRIALS // 2)
        t = jnp.where(is_trusted, guess, middle)
        is_spent = at.trials == _MOST_TRIALS
        t = jnp.where(is_done, at.t, jnp.where(is_spent, low, t))
        fall = jnp.where(is_short, fall, at.fall)
        return _Bracket(t, low, high, fall, at.trials + 1, ~(is_done | is_spent))

    zero = jnp.zeros_like(first)
    start = _Bracket(zero + 0.5, zero, zero + jnp.inf, zero, jnp.int32(1), is_needed)
    return lax.while_loop(lambda at: at.is_open, narrow, start).t
