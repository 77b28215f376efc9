"""Keeping XLA's work on a step as small as the step."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.derivatives import differentiated_as
from ..._core.types import Index
from ..._core.xla.programs import Program

Carry = TypeVar("Carry")


def fenced(compute: Callable[[Index, Carry], Carry], index: Index, carry: Carry) -> Carry:
    """compute(index, carry), finished before anything that uses the result begins.

    XLA repeats a read inside each of its users, and copies the array if one of those may come after
    a write. It cannot see into a loop of unknown length, even if that length is always 1.
    """
    turns = eqxi.unvmap_max((index >= 0).astype(jnp.int32))
    return lax.fori_loop(jnp.int32(0), turns, lambda turn, c: compute(index + turn, c), carry)


def member_by_member(compute: Callable[[], Carry]) -> Carry:
    """compute(); under `vmap` on a CPU, for one member of the batch after another.

    Side by side, each entry of a column is a gather that is dispatched by itself, and every member
    waits for the longest column. In turn, each runs as one kernel.
    """
    program = Program.of(compute)
    plain = program.function
    in_turn = jax.custom_batching.sequential_vmap(plain)

    def fast(*arguments: Array) -> Any:
        return lax.platform_dependent(*arguments, cpu=in_turn, default=plain)

    return differentiated_as(plain, fast)(*program.arguments)
