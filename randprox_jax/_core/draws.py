"""Random draws that are cheap to make in bulk, and lists of their outcomes."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .dtypes import has_64_bits
from .types import Flag, Index, Indices
from .xla.tables import entry, with_entry

Carry = TypeVar("Carry")

Draw: TypeAlias = PyTree[Array]
"""All the randomness of one step."""

MOST_OUTCOMES = 100_000
# Floyd's sampler compares every pair of draws. Above this size, sorting them is cheaper.
_FLOYD_SIZE = 256


class Coin(eqx.Module):
    """Whether an expensive part of a step is done.

    Loops look for coins in a draw and run the cheap steps between two heads by themselves. In
    there, `heads` is a Python bool.
    """

    heads: Flag | bool

    @classmethod
    def toss(cls, key: PRNGKeyArray, p: ArrayLike) -> "Coin":
        return cls(jax.random.uniform(key) < p)


def is_coin(node: Any) -> bool:
    return isinstance(node, Coin)


def coins(draw: Draw) -> list[Coin]:
    """The coins inside a draw."""
    return [node for node in jax.tree.leaves(draw, is_leaf=is_coin) if is_coin(node)]


def all_heads(draw: Draw) -> Flag | bool:
    """Whether no coin of a draw shows tails."""
    flags = [coin.heads for coin in coins(draw) if coin.heads is not True]
    if any(flag is False for flag in flags):
        return False
    return reduce(jnp.logical_and, flags) if flags else True


def on_heads(draw: Draw, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """change(carry) unless a coin of the draw shows tails.

    In the tuned loop the coins are known. A lone step stays free of data-dependent loops, so under
    `vmap` it makes the change for every member and discards.
    """
    heads = all_heads(draw)
    if isinstance(heads, bool):
        return change(carry) if heads else carry
    return lax.cond(heads, lambda carry: change(carry), lambda carry: carry, carry)


class Outcomes(NamedTuple):
    """Every possible draw, stacked along a leading axis, and the probability of each."""

    draws: Draw
    probabilities: Float[Array, " outcomes"]


class TooManyOutcomesError(ValueError):
    """The draws cannot be listed."""

    def __init__(self, reason: str):
        super().__init__(f"The outcomes cannot be listed: {reason}. Sample them with `draw`.")


def require_listable(count: int) -> None:
    """Raise if a list of outcomes would be too long."""
    if count > MOST_OUTCOMES:
        raise TooManyOutcomesError(f"there are more than {MOST_OUTCOMES:,}")


def certain() -> Outcomes:
    """The outcomes of drawing nothing."""
    return Outcomes((), jnp.full(1, 1.0))


def coin_outcomes(p: Float[Array, ""]) -> Outcomes:
    """The outcomes of `Coin.toss`."""
    return Outcomes(Coin(jnp.array([False, True])), jnp.stack([1 - p, p]))


def subset_outcomes(n: int, k: int) -> Outcomes:
    """The outcomes of `subset`, up to order."""
    require_listable(count := math.comb(n, k))
    subsets = np.array(list(itertools.combinations(range(n), k)), np.int32)
    return Outcomes(jnp.asarray(subsets), jnp.full(count, 1 / count))


def joint_outcomes(first: Outcomes, second: Outcomes) -> Outcomes:
    """The outcomes of a pair of independent draws."""
    shape = len(first.probabilities), len(second.probabilities)
    require_listable(math.prod(shape))
    left, right = np.indices(shape).reshape(2, -1)
    first, second = jax.tree.map(lambda a: a[left], first), jax.tree.map(lambda a: a[right], second)
    return Outcomes((first.draws, second.draws), first.probabilities * second.probabilities)


def below(key: PRNGKeyArray, bounds: np.ndarray) -> Indices:
    """Independent uniform integers with 0 <= result < bounds."""
    if has_64_bits():
        # One hash instead of four. The remainder's bias is below 2^-33.
        bits = jax.random.bits(key, bounds.shape, jnp.uint64)
        return lax.rem(bits, bounds.astype(np.uint64)).astype(jnp.int32)
    return jax.random.randint(key, bounds.shape, 0, bounds, jnp.int32)


def subset(key: PRNGKeyArray, n: int, k: int) -> Indices:
    """k distinct indices below n, every such set being equally likely, at a cost free of n."""
    if k == n:
        return jnp.arange(n, dtype=jnp.int32)
    if k > _FLOYD_SIZE:
        return _large_subset(key, n, k)
    candidates = below(key, np.arange(n - k + 1, n + 1))
    if k == 1:
        return candidates

    def place(position: Index, chosen: Indices) -> Indices:
        candidate = entry(candidates, position)
        is_taken = jnp.any(chosen == candidate)
        return with_entry(chosen, position, jnp.where(is_taken, n - k + position, candidate))

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), place, jnp.full(k, -1, jnp.int32))


def _large_subset(key: PRNGKeyArray, n: int, k: int) -> Indices:
    if 4 * k > n:
        return jax.random.permutation(key, n)[:k].astype(jnp.int32)

    # Redrawing repeats treats all indices alike, so the set it ends with is uniform.
    def is_repeat(chosen: Indices) -> Array:
        return jnp.diff(chosen, prepend=-1) == 0

    def redraw(carry: tuple[Indices, PRNGKeyArray]) -> tuple[Indices, PRNGKeyArray]:
        chosen, key = carry
        key, fresh = jax.random.split(key)
        return jnp.sort(jnp.where(is_repeat(chosen), below(fresh, np.full(k, n)), chosen)), key

    key, first = jax.random.split(key)
    start = jnp.sort(below(first, np.full(k, n)))
    return lax.while_loop(lambda carry: jnp.any(is_repeat(carry[0])), redraw, (start, key))[0]
