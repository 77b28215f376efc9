"""The runs of equal entries in a 1-D total variation or isotonic regression.

Both minimize |x - v|^2 / 2 plus a price for each rise and for each fall between neighbors. One
scan tells which entries of the answer lie above a given level (Hochbaum, 2001; Chambolle and
Darbon, 2009). Each pass parts every run at its own mean in this way, until none parts: about
log2(runs) passes of linear cost, in whole-array operations that batch well.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int


class Runs(NamedTuple):
    """For each entry, the first and the last index of its run."""

    first: Int[Array, " n"]
    last: Int[Array, " n"]

    @classmethod
    def ending_at(cls, ends: Bool[Array, " n"]) -> "Runs":
        index = jnp.arange(len(ends), dtype=jnp.int32)
        return cls(lax.cummax(jnp.where(jnp.roll(ends, 1), index, 0)), _next_marked(ends))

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

    def push(self, forces: Array) -> Array:
        """How far each run moves under the forces at its two ends; the last force is 0."""
        return self.per_entry(forces[self.last] - jnp.roll(forces, 1)[self.first])


def _next_marked(marks: Bool[Array, " n"]) -> Int[Array, " n"]:
    index = jnp.arange(len(marks), dtype=jnp.int32)
    return lax.cummin(jnp.where(marks, index, len(marks) - 1), reverse=True)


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


@jax.jit
def find_jumps(v: Array, rise: Array, fall: Array, offset: Array | None = None) -> Int[Array, " n"]:
    """After each entry of the answer for v - offset: 1 at a rise, -1 at a fall, 0 within a run.

    The prices have one entry for each of v, and the last is 0. A link with no price is a rise.
    """
    v, rise, fall, offset = lax.stop_gradient((v, rise, fall, offset))

    def part(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, _ = state
        ends = jumps != 0
        runs, force = Runs.ending_at(ends), forces(jumps, rise, fall)
        values = runs.relative(v) if offset is None else runs.relative(v) - runs.relative(offset)
        lower, upper = jnp.where(ends, force, -fall), jnp.where(ends, force, rise)
        slopes = _clipped_sums(runs.mean(values) - values + runs.push(force), lower, upper)
        # An entry whose slope is within the prices goes with its right neighbor.
        above = (slopes < lower)[_next_marked(ends | (slopes < lower) | (slopes > upper))]
        found = jnp.where(ends, jumps, jnp.roll(above, -1).astype(jnp.int8) - above)
        return found, jnp.any(found != jumps)

    free = ((rise == 0) & (fall == 0)).astype(jnp.int8)
    return lax.while_loop(lambda state: state[1], part, (free, jnp.array(True)))[0]


def forces(jumps: Array, rise: Array, fall: Array) -> Array:
    """The multiplier of each link that ends a run."""
    return jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))


def monotone_runs(v: Array, offset: Array | None = None) -> Runs:
    """The runs of the nondecreasing vector nearest to v - offset."""
    fall = jnp.full_like(v, jnp.inf).at[-1].set(0)
    return Runs.ending_at(find_jumps(v, jnp.zeros_like(v), fall, offset) != 0)
