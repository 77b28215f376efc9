"""Where a 1-D total variation or isotonic regression jumps, by the method that suits the device.

A linear sweep is fastest where its loop is one kernel. Elsewhere every operation of every turn is
dispatched by itself, and a few passes over the whole array cost far less.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.kernels import NEEDS_MARK
from ._partings import parted_jumps
from ._pools import isotonic_jumps, taut_string_jumps
from ._runs import Runs, forces


def _jumps(sweep: Callable[..., Array], passes: Callable[..., Array], *arrays: Array) -> Array:
    arrays = lax.stop_gradient(arrays)
    if len(arrays[0]) == 1:
        return jnp.zeros(1, jnp.int8)
    if NEEDS_MARK and jax.device_count() > 1:
        return passes(*arrays)
    # In lockstep, every member of a batch would wait for the longest inner loop at each entry.
    one_by_one = jax.custom_batching.sequential_vmap(sweep)
    return lax.platform_dependent(*arrays, cpu=one_by_one, default=passes)


def variation_passes(v: Array, prices: Array) -> Array:
    """`taut_string_jumps` by whole-array passes."""
    return parted_jumps(v, jnp.zeros_like(v), prices, prices)


def isotonic_passes(v: Array, offset: Array) -> Array:
    """`isotonic_jumps` by whole-array passes."""
    return parted_jumps(v, offset, jnp.zeros_like(v), jnp.full_like(v, jnp.inf).at[-1].set(0))


@jax.jit
def variation_runs(v: Array, prices: Array) -> tuple[Runs, Array]:
    """The runs of the prox of the sum of prices[i] |x[i + 1] - x[i]|, and the force at each end.

    The prices have one entry for each of v, and the last is 0.
    """
    jumps = _jumps(taut_string_jumps, variation_passes, v, prices)
    # A link with no price does not tie equal entries together, which matters to the derivative.
    return Runs.ending_at((jumps != 0) | (prices == 0)), forces(jumps, prices, prices)


@jax.jit
def monotone_runs(v: Array, offset: Array | None = None) -> Runs:
    """The runs of the nondecreasing vector nearest to v - offset."""
    offset = jnp.zeros_like(v) if offset is None else offset
    return Runs.ending_at(_jumps(isotonic_jumps, isotonic_passes, v, offset) != 0)
