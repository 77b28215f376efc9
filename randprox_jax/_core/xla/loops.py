"""Stepping through a batch of draws, doing only the work that was drawn."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..draws import Coin, Draw, coins, is_coin
from ..types import Index
from .batching import either, true_unless_batched
from .bursts import Reads, after_touching
from .kernels import as_one_kernel
from .tables import entry, keep_if

Carry = TypeVar("Carry")


def repeat(body: Callable[[Index, Carry], Carry], carry: Carry, start: Index, stop: Index) -> Carry:
    """carry = body(t, carry) for start <= t < stop.

    Under `vmap` each member keeps its own bounds, and one that waits does not copy its tables.
    """

    def turn(offset: Index, carry: Carry) -> Carry:
        t = start + offset
        return keep_if(true_unless_batched(t < stop), body(t, carry), carry)

    length = eqxi.unvmap_max(stop - start)
    return as_one_kernel(lambda c: lax.fori_loop(jnp.zeros_like(length), length, turn, c), carry)


def run_draws(
    update: Callable[[Carry, Draw], Carry],
    carry: Carry,
    draws: Draw,
    count: Index,
    reads: Sequence[Reads] = (),
) -> Carry:
    """carry = update(carry, draws[t]) for t < count.

    Under `vmap` a branch on a coin would run both ways at every step. So each member crosses the
    geometric gap to its next heads in cheap steps, and then all take their expensive step together.
    Several coins nest, the first outermost. The rows in `reads` are touched ahead of their steps.
    """
    next_heads = [_next_heads(jnp.asarray(coin.heads)) for coin in coins(draws)]

    def run(carry: Carry, start: Index, stop: Index, known: tuple[bool, ...]) -> Carry:
        """The steps in [start, stop), over which the first coins show `known`."""

        def step(t: Index, carry: Carry) -> Carry:
            for own in reads:
                t = after_touching(own, t)
            return update(carry, _with_coins(jax.tree.map(lambda a: entry(a, t), draws), known))

        def cross_gap(position: tuple[Index, Carry]) -> tuple[Index, Carry]:
            t, carry = position
            heads = jnp.clip(entry(next_heads[len(known)], t), t, stop)
            after = jnp.minimum(heads + 1, stop)
            carry = run(carry, t, heads, (*known, False))
            return after, run(carry, heads, after, (*known, True))

        if len(known) == len(next_heads):
            return repeat(step, carry, start, stop)
        return lax.while_loop(lambda at: eqxi.unvmap_any(at[0] < stop), cross_gap, (start, carry))[
            1
        ]

    return run(carry, jnp.int32(0), count.astype(jnp.int32), ())


def apply_by_cases(apply: Callable[[Carry, Draw], Carry], state: Carry, draw: Draw) -> Carry:
    """apply(state, draw), with the branches on its coins taken here, by `either`."""
    flags = [jnp.asarray(coin.heads) for coin in coins(draw)]

    def case(known: tuple[bool, ...]) -> Carry:
        if len(known) == len(flags):
            return apply(state, _with_coins(draw, known))
        return either(
            flags[len(known)], lambda: case((*known, True)), lambda: case((*known, False))
        )

    return case(())


def _next_heads(heads: Bool[Array, " steps"]) -> Int[Array, " steps"]:
    """For each step, the first one from there on that shows heads; the length if none does."""
    steps = jnp.arange(len(heads), dtype=jnp.int32)
    return lax.cummin(jnp.where(heads, steps, len(heads)), reverse=True)


def _with_coins(draw: Draw, known: tuple[bool, ...]) -> Draw:
    """The draw with its coins replaced by what they are known to show."""
    sides = iter(known)
    return jax.tree.map(
        lambda node: Coin(next(sides)) if is_coin(node) else node, draw, is_leaf=is_coin
    )
