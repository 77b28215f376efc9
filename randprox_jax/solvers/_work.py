"""The work that steps do, and what their clients exchange."""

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

# It adds up as 0, and is told from a stated 0 by its identity.
UNSTATED = float("0")
# Draws are made this many steps at a time.
_BLOCK = 64


class Work(NamedTuple):
    """What a step evaluates and exchanges. A count that is left out is reported as unknown.

    Attributes:
        prox_evaluations: blocks of h whose prox is taken.
        gradient_evaluations: terms of f whose gradient is taken, over all clients.
        rounds: exchanges between clients.
        numbers_sent: what one client that takes part sends up, on average.
        numbers_received: what it receives.
    """

    prox_evaluations: Count
    gradient_evaluations: Count
    rounds: Count = UNSTATED
    numbers_sent: Count = UNSTATED
    numbers_received: Count = UNSTATED

    @classmethod
    def none(cls) -> "Work":
        # These counts outgrow int32 within seconds, so without 64 bits they are floats.
        whole = jnp.zeros((), jnp.int64 if has_64_bits() else jnp.float32)
        # A client's share of a model need not be whole.
        share = jnp.zeros((), jnp.float64 if has_64_bits() else jnp.float32)
        return cls(whole, whole, share, share, share)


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


def reported(total: Work, one_step: Work | None) -> Work:
    """The total with NaN for what a step does not state, and whole numbers where it states them."""
    none = Work.none()

    def count(total: Any, stated: Any) -> Any:
        if stated is UNSTATED:
            return jnp.full_like(total, jnp.nan, jnp.result_type(none.rounds))
        is_whole = not jnp.issubdtype(jnp.result_type(stated), jnp.floating)
        return total.astype(jnp.result_type(none.prox_evaluations)) if is_whole else total

    return Work(*map(count, total, one_step or Work(UNSTATED, UNSTATED)))
