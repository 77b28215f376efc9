"""The work that steps do, and what their clients exchange."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Real

from .._core import tree
from .._core.dtypes import has_64_bits
from .._core.types import Index

Count = Real[ArrayLike, ""]

# Draws are made this many steps at a time.
_BLOCK = 64


class Work(NamedTuple):
    """What a step evaluates and exchanges. A count that is left out is NaN, for unknown.

    Attributes:
        prox_evaluations: blocks of h whose prox is taken.
        gradient_evaluations: terms of f whose gradient is taken, over all clients.
        rounds: exchanges between clients.
        numbers_sent: what one client that takes part sends up, on average.
        numbers_received: what it receives.
    """

    prox_evaluations: Count
    gradient_evaluations: Count
    rounds: Count = math.nan
    numbers_sent: Count = math.nan
    numbers_received: Count = math.nan

    @classmethod
    def none(cls) -> "Work":
        # These counts outgrow int32 within seconds, so without 64 bits they are floats.
        whole = jnp.zeros((), jnp.int64 if has_64_bits() else jnp.float32)
        # A client's share of a model need not be whole.
        share = jnp.zeros((), jnp.float64 if has_64_bits() else jnp.float32)
        return cls(whole, whole, share, share, share)

    def at_start(self) -> "Work":
        """The first total of a run, from the work of `init`. What that leaves out is 0."""
        return tree.add(Work.none(), Work(*(count if is_stated(count) else 0 for count in self)))


def total_work(work_at: Callable[[Index], Work], steps: int | Index) -> Work:
    """The sum of work_at(t) for t < steps."""

    def add_block(block: Index, total: Work) -> Work:
        times = block * _BLOCK + jnp.arange(_BLOCK, dtype=block.dtype)
        costs = tree.conform(jax.vmap(work_at)(times), total)
        return tree.add(total, jax.tree.map(lambda a: jnp.sum(a, where=times < steps), costs))

    blocks = -(-jnp.asarray(steps) // _BLOCK)
    return lax.fori_loop(0 * blocks, blocks, add_block, Work.none())


def steps_before(count_at: Callable[[Index], Any], wanted: int | Index, most: Index) -> Index:
    """The first t at which the sum of count_at(0), ..., count_at(t) is `wanted`; at most `most`."""

    def add_block(position: tuple[Index, Index]) -> tuple[Index, Index]:
        t, total = position
        counts = jax.vmap(count_at)(t + jnp.arange(_BLOCK, dtype=t.dtype)).astype(t.dtype)
        totals = total + jnp.cumsum(counts)
        return t + jnp.sum(totals < wanted, dtype=t.dtype), totals[-1]

    zero = jnp.zeros_like(most)
    t, _ = lax.while_loop(lambda at: (at[0] < most) & (at[1] < wanted), add_block, (zero, zero))
    return jnp.minimum(t, most)


def is_stated(count: Count) -> bool:
    """Whether a count of one step was given, which is known while tracing."""
    return not (isinstance(count, float) and math.isnan(count))


def reported(total: Work, one_step: Work) -> Work:
    """The total with NaN for what a step does not state, and whole numbers where it states them."""
    none = Work.none()

    def count(total: Any, stated: Count) -> Any:
        if not is_stated(stated):
            return jnp.full_like(total, jnp.nan, jnp.result_type(none.rounds))
        is_whole = not jnp.issubdtype(jnp.result_type(stated), jnp.floating)
        return jnp.asarray(total, jnp.result_type(none.prox_evaluations) if is_whole else None)

    return Work(*map(count, total, one_step))
