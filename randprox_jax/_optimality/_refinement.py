"""Solving Jw = r from a map that is near the inverse of J, with an estimate of the error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import dtypes, tree
from .._core.flat import product
from .._core.numerics import safe_divide
from .._core.types import Flag, Index, Scalar
from .._core.xla.batching import batched_with

Flat = Float[Array, " n"]

# A derivative is trusted if its estimated error is below this share of it.
TRUSTED = 2e-3
_DIRECTIONS, _ROUNDS = 16, 6


class Refined(NamedTuple):
    """`error` is the last correction as a share of w, and `residual` is r - Jw before it."""

    w: Flat
    error: Scalar
    residual: Flat
    rounds: Index


def refined(
    apply: Callable[[Flat], Flat],
    invert: Callable[[Flat], Flat],
    r: Flat,
    penalty: Scalar | float = 0.0,
) -> Refined:
    """Iterative refinement on the true residual, so that a correction measures the error before it.

    Each correction is found by conjugate residuals, which repair the few directions that `invert`
    gets wrong. Along dependent constraints it multiplies rounding by its `penalty`. No correction
    removes that, and one that tried would only spoil w.
    """
    epsilon = dtypes.epsilon(r)
    noise = jnp.minimum(4 * epsilon * penalty, TRUSTED / 4) * tree.norm(r)

    def is_running(at: Refined) -> Flag:
        return (at.error > epsilon**0.5) & (at.rounds < _ROUNDS)

    def correct(at: Refined) -> Refined:
        residual = r - apply(at.w)
        # A later correction needs only its first digits.
        share = jnp.where(at.rounds == 0, epsilon**0.6, 0.01)
        rough = invert(residual)
        floor = safe_divide(noise, tree.norm(rough)) * (at.rounds > 0)
        change, left = _conjugate_residuals(
            lambda w: invert(apply(w)), rough, jnp.maximum(share, floor)
        )
        # A plain step on what is left does no harm, and a tight tolerance needs it.
        w = at.w + change + jnp.where(floor > share, left, 0)
        error = safe_divide(tree.norm(change), tree.norm(w))
        has_stalled = (at.rounds > 1) & ~(error < at.error / 2)
        return Refined(w, error, residual, jnp.where(has_stalled, _ROUNDS, at.rounds + 1))

    start = Refined(jnp.zeros_like(r), jnp.ones((), r.dtype), r, jnp.int32(0))
    return lax.while_loop(is_running, correct, batched_with(noise > 0, start))


def _conjugate_residuals(
    apply: Callable[[Flat], Flat], b: Flat, share: Scalar
) -> tuple[Flat, Flat]:
    """The y of a Krylov space with the least |b - Ay|, once that is a share of |b|; and b - Ay."""
    unit = tree.norm(b)

    def is_running(at: tuple[Index, Flat, Flat, Array]) -> Flag:
        return (at[0] < _DIRECTIONS) & (jnp.sum(at[2] ** 2) > share**2)

    def step(at: tuple[Index, Flat, Flat, Array]) -> tuple[Index, Flat, Flat, Array]:
        number, y, left, kept = at
        pair = jnp.stack([left, apply(left)])
        pair -= jnp.tensordot(
            product(kept[:, 1], pair[1]), kept, 1, precision=lax.Precision.HIGHEST
        )
        pair *= safe_divide(1, tree.norm(pair[1]))
        length = tree.inner(left, pair[1])
        return number + 1, y + length * pair[0], left - length * pair[1], kept.at[number].set(pair)

    kept = jnp.zeros((_DIRECTIONS, 2, len(b)), b.dtype)
    start = jnp.int32(0), jnp.zeros_like(b), safe_divide(b, unit), kept
    _, y, left, _ = lax.while_loop(is_running, step, batched_with(unit > 0, start))
    # A NaN in b has to reach the answer.
    return unit * y, unit * left
