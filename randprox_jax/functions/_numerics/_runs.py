"""The runs of equal entries in a 1-D total variation or isotonic regression, and their levels."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.xla.kernels import NEEDS_MARK
from ._pools import isotonic_jumps, taut_string_jumps


class Runs(NamedTuple):
    """For each entry, the first and the last index of its run."""

    first: Int[Array, " n"]
    last: Int[Array, " n"]

    @classmethod
    def ending_at(cls, ends: Bool[Array, " n"]) -> "Runs":
        index = jnp.arange(len(ends), dtype=jnp.int32)
        return cls(lax.cummax(jnp.where(jnp.roll(ends, 1), index, 0)), next_marked(ends))

    def relative(self, values: Array) -> Array:
        """Each value minus the first of its run: the digits that they share then cost nothing."""
        return values - values[self.first]

    def per_entry(self, totals: Array) -> Array:
        """A total for each run, divided by its length."""
        return totals / (self.last - self.first + 1).astype(totals.dtype)

    def mean(self, values: Array) -> Array:
        """The mean of each run. A second pass removes the rounding of a long sum."""

        def once(values: Array) -> Array:
            sums = jax.ops.segment_sum(values, self.first, len(values), indices_are_sorted=True)
            return self.per_entry(sums[self.first])

        rough = lax.stop_gradient(once(values))
        return rough + once(values - rough)

    def push(self, multipliers: Array) -> Array:
        """How far the multipliers at its two ends move each run; the last multiplier is 0."""
        return self.per_entry(multipliers[self.last] - jnp.roll(multipliers, 1)[self.first])


def next_marked(marks: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the first marked index from there on; the last index if there is none."""
    index = jnp.arange(len(marks), dtype=jnp.int32)
    return lax.cummin(jnp.where(marks, index, len(marks) - 1), reverse=True)


def multipliers(jumps: Array, rise: Array, fall: Array) -> Array:
    """The multiplier of each link that ends a run."""
    return jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))


def _clipped_sums(terms: Array, lower: Array, upper: Array) -> Array:
    """s[i - 1] + terms[i], where s[i] is that sum clipped to [lower[i], upper[i]] and s[-1] = 0.

    A chain of shifts and clips is one shift and clip, so sqrt(n) chunks advance side by side.
    """
    size, width = len(terms), math.isqrt(len(terms) - 1) + 1
    chunks = jnp.pad(jnp.stack([terms, lower, upper]), ((0, 0), (0, width * width - size)))
    chunks = chunks.reshape(3, width, width).transpose(2, 0, 1)

    def advance(total: Array, link: Array) -> tuple[Array, Array]:
        return jnp.clip(total + link[0], link[1], link[2]), total + link[0]

    extremes = jnp.broadcast_to(jnp.array([[-jnp.inf], [jnp.inf]], terms.dtype), (2, width))
    bounds, _ = lax.scan(lambda total, link: (advance(total, link)[0], None), extremes, chunks)
    links = jnp.stack([chunks[:, 0].sum(0), *bounds], 1)
    zero = jnp.zeros((), terms.dtype)
    _, entering = lax.scan(lambda total, link: (advance(total, link)[0], total), zero, links)
    return lax.scan(advance, entering, chunks)[1].T.reshape(-1)[:size]


def parted_jumps(v: Array, offset: Array, rise: Array, fall: Array) -> Int[Array, " n"]:
    """After each entry of the answer for v - offset: 1 at a rise, -1 at a fall, else 0.

    The prices have one entry for each of v, and the last is 0.
    """
    free = (rise == 0) & (fall == 0)

    def part(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, _ = state
        ends = jumps != 0
        runs, multiplier = Runs.ending_at(ends), multipliers(jumps, rise, fall)
        values = runs.relative(v) - runs.relative(offset)
        lower, upper = jnp.where(ends, multiplier, -fall), jnp.where(ends, multiplier, rise)
        slopes = _clipped_sums(runs.mean(values) - values + runs.push(multiplier), lower, upper)
        # An entry whose slope is within the prices goes with its right neighbor.
        above = (slopes < lower)[next_marked(ends | (slopes < lower) | (slopes > upper))]
        found = jnp.where(ends, jumps, jnp.roll(above, -1).astype(jnp.int8) - above)
        return found, jnp.any(found != jumps)

    jumps = lax.while_loop(lambda state: state[1], part, (free.astype(jnp.int8), jnp.array(True)))[
        0
    ]
    runs = Runs.ending_at(jumps != 0)
    x = runs.mean(v - offset) + runs.push(multipliers(jumps, rise, fall))
    return jnp.where(free, jnp.sign(jnp.roll(x, -1) - x).astype(jnp.int8), jumps)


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
    """The runs of the prox of the sum of prices[i] |x[i + 1] - x[i]|, and each end's multiplier.

    The prices have one entry for each of v, and the last is 0.
    """
    jumps = _jumps(taut_string_jumps, variation_passes, v, prices)
    # A link with no price does not tie equal entries together, which matters to the derivative.
    return Runs.ending_at((jumps != 0) | (prices == 0)), multipliers(jumps, prices, prices)


@jax.jit
def monotone_runs(v: Array, offset: Array | None = None) -> Runs:
    """The runs of the nondecreasing vector nearest to v - offset."""
    offset = jnp.zeros_like(v) if offset is None else offset
    return Runs.ending_at(_jumps(isotonic_jumps, isotonic_passes, v, offset) != 0)
