"""The root of an increasing function, entry by entry, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .numerics import safe_divide

Equation = Callable[[Array], Array]


def increasing_root(
    equation: Equation,
    lower: ArrayLike,
    upper: ArrayLike,
    start: ArrayLike | None = None,
    *,
    tolerance: ArrayLike = 0.0,
    halley: bool = False,
) -> Array:
    """The x in the finite interval [lower, upper] where equation(x) = 0.

    Entry i of the equation depends on entry i of x alone, and changes sign once, from negative to
    positive. x has the shape to which `lower`, `upper` and `start` broadcast. Derivatives of every
    order in what the equation closes over come from the implicit function theorem; the other
    arguments get none. The root is NaN if the equation gives NaN or the interval is infinite.

    The steps are Newton's, or Halley's, with bisection whenever one leaves the bracket or makes
    too little progress. A step shorter than `tolerance`, or lost in the rounding of x, is the last.
    """
    start = jnp.add(lower / 2, upper / 2) if start is None else start
    dtype = jnp.result_type(float, lower, upper, start)
    lower, upper, start = (
        lax.stop_gradient(a.astype(dtype)) for a in jnp.broadcast_arrays(lower, upper, start)
    )
    tolerance = lax.stop_gradient(jnp.asarray(tolerance, dtype))

    def search(equation: Equation, x: Array) -> Array:
        return _search(equation, lower, upper, x, tolerance, halley)

    def solve_linearized(linearized: Equation, residual: Array) -> Array:
        return safe_divide(residual, linearized(jnp.ones_like(residual)))

    start = jnp.where(upper / 2 - lower / 2 < jnp.inf, jnp.clip(start, lower, upper), jnp.nan)
    return lax.custom_root(equation, start, search, solve_linearized)


def _residual_and_slope(equation: Equation, x: Array, halley: bool) -> tuple[Array, Array]:
    """The equation at x, and the slope by which to divide it for the next step."""

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(equation, (x,), (jnp.ones_like(x),))

    if not halley:
        return with_slope(x)
    (residual, slope), (_, curvature) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
    return residual, jnp.maximum(slope - residual / slope * curvature / 2, slope / 2)


def _search(
    equation: Equation, lower: Array, upper: Array, x: Array, tolerance: Array, halley: bool
) -> Array:
    numbers = jnp.finfo(x.dtype)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, lower, upper, last, before_last, searching = state
        residual, slope = _residual_and_slope(equation, x, halley)
        lower, upper = jnp.where(residual < 0, x, lower), jnp.where(residual > 0, x, upper)
        step = jnp.where(residual == 0, 0, residual / slope)
        guess, length = x - step, jnp.abs(step)
        rounding = 2 * float(numbers.eps) * jnp.abs(x) + float(numbers.tiny)
        arrived = (length <= tolerance + rounding) & ((slope < jnp.inf) | (residual == 0))
        arrived |= residual != residual
        # The steps that are accepted shrink geometrically, and the others halve the bracket.
        trusted = (lower <= guess) & (guess <= upper) & (guess != x) & (2 * length < before_last)
        half = upper / 2 - lower / 2
        moved = jnp.where(trusted | arrived, jnp.clip(guess, lower, upper), lower + half)
        return (
            jnp.where(searching, moved, x),
            lower,
            upper,
            jnp.where(trusted, length, half),
            last,
            searching & ~arrived & (half > rounding) & (half < jnp.inf),
        )

    far = jnp.full_like(x, jnp.inf)
    state: tuple[Array, ...] = (x, lower, upper, far, far, jnp.ones_like(x, bool))

    def unfinished(state: tuple[Array, ...]) -> Array:
        return state[-1].reshape(()) if x.size == 1 else jnp.any(state[-1])

    return lax.while_loop(unfinished, refine, state)[0]
