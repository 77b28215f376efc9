"""The runs of equal entries in a 1-D total variation or isotonic regression, and their levels."""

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

    def push(self, forces: Array) -> Array:
        """How far each run moves under the forces at its two ends; the last force is 0."""
        return self.per_entry(forces[self.last] - jnp.roll(forces, 1)[self.first])


def next_marked(marks: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the first marked index from there on; the last index if there is none."""
    index = jnp.arange(len(marks), dtype=jnp.int32)
    return lax.cummin(jnp.where(marks, index, len(marks) - 1), reverse=True)


def forces(jumps: Array, rise: Array, fall: Array) -> Array:
    """The multiplier of each link that ends a run."""
    return jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))
