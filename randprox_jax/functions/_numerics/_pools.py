"""Finding the runs of an isotonic or 1-D total variation regression in one linear sweep.

A chain is a stack of pools of neighbors whose levels rise, or fall, strictly. A new entry swallows
the pools that it violates, which is isotonic regression (Ayer, Brunk, Ewing, Reid and Silverman,
1955). The taut string (Davies and Kovac, 2001) keeps a rising and a falling chain over the entries
that are still undecided, and a pool becomes a run when the other chain crosses it. An entry joins
and leaves each chain once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._core import tree
from ..._core.types import Flag, Index, Scalar
from ..._core.xla.kernels import as_one_kernel
from ..._core.xla.tables import entry, with_entry


class Pool(NamedTuple):
    """The entries start <= i < stop, whose sum is length * mean + rest.

    The rest holds the digits that the mean cannot, so neither a long pool nor a large common
    offset hides a small difference.
    """

    start: Index
    stop: Index
    mean: Scalar
    rest: Scalar

    @classmethod
    def single(cls, index: Index, mean: Scalar, rest: Scalar) -> "Pool":
        start = jnp.asarray(index, jnp.int32)
        return cls(start, start + 1, mean, rest)

    @property
    def length(self) -> Scalar:
        return (self.stop - self.start).astype(self.mean.dtype)

    def joined(self, after: "Pool") -> "Pool":
        length, rest = self._replace(stop=after.stop).length, self.rest + after.rest
        mean = self.mean + (after.length * (after.mean - self.mean) + rest) / length
        rest += self.length * (self.mean - mean) + after.length * (after.mean - mean)
        return Pool(self.start, after.stop, mean, rest)

    def without(self, front: "Pool") -> "Pool":
        # Walked backward, the front has a negative length and sum.
        return Pool(front.stop, front.start, front.mean, -front.rest).joined(self)


class Chain(NamedTuple):
    """The pools stored[front:depth], and then `top`."""

    stored: Pool
    front: Index
    depth: Index
    top: Pool

    @classmethod
    def of(cls, first: Pool, room: int) -> "Chain":
        stored = jax.tree.map(lambda field: jnp.zeros(room, field.dtype), first)
        return cls(stored, jnp.int32(0), jnp.int32(0), first)

    def at(self, place: Index) -> Pool:
        return jax.tree.map(lambda field: entry(field, place), self.stored)

    def extended(self, new: Pool, in_order: Callable[[Pool, Pool], Flag]) -> "Chain":
        """The chain with a new top, which has swallowed the pools that were out of order."""
        stored = jax.tree.map(lambda a, top: with_entry(a, self.depth, top), self.stored, self.top)
        chain = self._replace(stored=stored)

        def violates(state: tuple[Index, Pool]) -> Flag:
            depth, top = state
            return (depth > self.front) & ~in_order(chain.at(jnp.maximum(depth - 1, 0)), top)

        def swallow(state: tuple[Index, Pool]) -> tuple[Index, Pool]:
            depth, top = state
            return depth - 1, chain.at(depth - 1).joined(top)

        return Chain(stored, self.front, *lax.while_loop(violates, swallow, (self.depth + 1, new)))


def _climb(
    first: Pool, second: Pool, first_multiplier: Scalar, second_multiplier: Scalar
) -> Scalar:
    """The level of the second pool minus that of the first, each under its net multiplier."""
    shifts = (second.rest + second_multiplier) / second.length - (
        first.rest + first_multiplier
    ) / first.length
    return (second.mean - first.mean) + shifts


def isotonic_jumps(v: Array, offset: Array) -> Int[Array, " n"]:
    """1 after the last entry of each run of the nondecreasing vector nearest to v - offset."""
    size, zero = len(v), jnp.zeros((), v.dtype)
    means = v - offset
    taken = v - means
    rests = (v - (means + taken)) + (taken - offset)

    def single(index: Index) -> Pool:
        return Pool.single(index, entry(means, index), entry(rests, index))

    def extend(index: Index, chain: Chain) -> Chain:
        return chain.extended(single(index), lambda a, b: _climb(a, b, zero, zero) > 0)

    def sweep(state: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain = lax.fori_loop(jnp.int32(1), jnp.int32(size), extend, state[0])

        def mark(place: Index, jumps: Array) -> Array:
            return with_entry(jumps, chain.at(place).stop - 1, jnp.int8(1))

        return chain, lax.fori_loop(chain.front, chain.depth, mark, state[1])

    start = Chain.of(single(jnp.int32(0)), size), jnp.zeros(size, jnp.int8)
    return as_one_kernel(sweep, start)[1]


class String(NamedTuple):
    """A taut string, fixed before `anchor`, where its multiplier is `multiplier`."""

    rising: Chain
    falling: Chain
    anchor: Index
    multiplier: Scalar
    jumps: Int[Array, " n"]


def taut_string_jumps(v: Array, prices: Array) -> Int[Array, " n"]:
    """1 at each rise and -1 at each fall of the prox of the sum of prices[i] |x[i + 1] - x[i]|."""
    # Differences of prices must stay finite.
    prices = jnp.pad(jnp.minimum(prices, jnp.finfo(v.dtype).max / 8), (1, 0))

    def single(index: Index) -> Pool:
        return Pool.single(index, entry(v, index), jnp.zeros((), v.dtype))

    def net_multiplier(pool: Pool, side: int, anchor: Index, multiplier: Scalar) -> Scalar:
        before = jnp.where(pool.start == anchor, multiplier, side * entry(prices, pool.start))
        return side * entry(prices, pool.stop) - before

    def extend(chain: Chain, side: int, new: Pool, string: String) -> Chain:
        def in_order(first: Pool, second: Pool) -> Flag:
            multipliers = (
                net_multiplier(p, side, string.anchor, string.multiplier) for p in (first, second)
            )
            return side * _climb(first, second, *multipliers) > 0

        return chain.extended(new, in_order)

    def release(chain: Chain, side: int, other: Chain, *fixed: Array) -> tuple:
        """Fix each front pool of the chain that the other, if it is one pool, has crossed."""

        def is_crossed(state: tuple) -> Flag:
            front, whole, anchor, multiplier, _ = state
            pool = chain.at(front)
            multipliers = (
                net_multiplier(pool, side, anchor, multiplier),
                net_multiplier(whole, -side, anchor, multiplier),
            )
            is_open = (front < chain.depth) & (other.front == other.depth)
            return is_open & (side * _climb(pool, whole, *multipliers) > 0)

        def fix(state: tuple) -> tuple:
            front, whole, _, _, jumps = state
            pool = chain.at(front)
            # Taking out an outlier leaves its rounding error behind, which the top does not have.
            whole = tree.where(front + 1 == chain.depth, chain.top, whole.without(pool))
            jumps = with_entry(jumps, pool.stop - 1, jnp.int8(side))
            return front + 1, whole, pool.stop, side * entry(prices, pool.stop), jumps

        start: tuple = (chain.front, other.top, *fixed)
        front, whole, *rest = lax.while_loop(is_crossed, fix, start)
        return chain._replace(front=front), other._replace(top=whole), *rest

    def advance(index: Index, string: String) -> String:
        rising = extend(string.rising, 1, single(index), string)
        falling = extend(string.falling, -1, single(index), string)
        rising, falling, *fixed = release(rising, 1, falling, *string[2:])
        falling, rising, *fixed = release(falling, -1, rising, *fixed)
        return String(rising, falling, *fixed)

    def sweep(string: String) -> String:
        return lax.fori_loop(jnp.int32(1), jnp.int32(len(v)), advance, string)

    chain = Chain.of(single(jnp.int32(0)), len(v))
    start = String(chain, chain, jnp.int32(0), jnp.zeros((), v.dtype), jnp.zeros(len(v), jnp.int8))
    return as_one_kernel(sweep, start).jumps
