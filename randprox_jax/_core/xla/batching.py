"""Control flow that still saves work under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import tree
from ..derivatives import differentiated_as
from ..types import Flag, Index
from .programs import Program

Carry = TypeVar("Carry")

# A batch takes a branch in at most this many groups, so at most one group's work is wasted.
_GROUPS = 16


@jax.custom_batching.custom_vmap
def true_unless_batched(flag: Flag) -> Flag:
    """For a flag that holds for some member of a batch: alone, it is true, and XLA is told so."""
    return jnp.ones_like(flag)


@true_unless_batched.def_vmap
def _keep_flag(size: int, batched: Any, flag: Flag) -> tuple[Flag, Any]:
    return flag, batched[0]


def batched_with(flag: Flag, carry: Carry) -> Carry:
    """The carry of a loop, which under `vmap` is batched from the start if the flag is.

    Else JAX finds that out by batching the body several times, and so for each loop within it.
    """
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), carry)


def batched_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, except under `vmap`, where the equal function `plain` takes its place."""
    wrapped = jax.custom_batching.custom_vmap(fast)
    wrapped.def_vmap(lambda size, batched, *arguments: _mapped(plain, batched, arguments))
    return wrapped


def _mapped(function: Callable[..., Any], batched: Any, arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    outputs = jax.vmap(function, axes)(*arguments)
    return outputs, jax.tree.map(lambda _: True, outputs)


def either(
    flag: Flag, chosen: Callable[..., Carry], otherwise: Callable[..., Carry], *arguments: Any
) -> Carry:
    """`lax.cond` for use inside a derivative rule, where a batched one cannot be transposed."""

    def for_some(*arguments: Any) -> Carry:
        return tree.where(true_unless_batched(flag), chosen(*arguments), otherwise(*arguments))

    return lax.cond(eqxi.unvmap_any(flag), for_some, otherwise, *arguments)


def when(flag: Flag | bool, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """change(carry) if the flag holds, else carry.

    Under `vmap`, `lax.cond` works for every member and discards. That is best for a small change;
    an expensive one is made only for the members that ask for it, a group at a time.
    """
    if isinstance(flag, bool):
        return change(carry) if flag else carry
    program = Program.of(change, carry)
    function, structure = program.function, program.structure

    def unchanged(*arguments: Array) -> Any:
        return structure.unflatten(arguments[len(arguments) - structure.num_leaves :])

    def plain(flag: Flag, *arguments: Array) -> Any:
        return either(flag, function, unchanged, *arguments)

    if program.is_small:
        return plain(flag, *program.arguments)
    grouped = jax.custom_batching.custom_vmap(plain)

    @grouped.def_vmap
    def in_groups(size: int, batched: Any, flags: Array, *arguments: Array) -> tuple[Any, Any]:
        if not batched[0]:
            return _mapped(plain, batched, (flags, *arguments))
        group = -(-size // _GROUPS)
        (asking,) = jnp.nonzero(flags, size=group * _GROUPS, fill_value=size)
        pairs = list(zip(arguments, batched[1:], strict=True))

        def serve(turn: Index, outputs: Any) -> Any:
            members = lax.dynamic_slice_in_dim(asking, turn * group, group)
            own = [a.at[members].get(mode="clip") if mapped else a for a, mapped in pairs]
            new = jax.vmap(function, [0 if m else None for m in batched[1:]], axis_size=group)(*own)
            return jax.tree.map(lambda a, b: a.at[members].set(b, mode="drop"), outputs, new)

        whole = (a if mapped else jnp.broadcast_to(a, (size, *a.shape)) for a, mapped in pairs)
        outputs = lax.fori_loop(0, -(-jnp.sum(flags) // group), serve, unchanged(*whole))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return differentiated_as(plain, grouped)(flag, *program.arguments)
