"""Compiling set-up code once, instead of running it operation by operation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import PyTree

from .checks import Checked, enforce

Staged = TypeVar("Staged", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class _Argument:
    """Stands in the output for an input array, which `jit` would copy."""

    position: int


def staged(function: Staged) -> Staged:
    """The function as one compiled call that hands its input arrays through without copying them.

    Inside, every number is traced. So the requirements of a `Checked` result are enforced after
    the call, where they are concrete again.
    """

    @eqx.filter_jit
    def compiled(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        inputs = {id(leaf): _Argument(at) for at, leaf in enumerate(leaves) if eqx.is_array(leaf)}
        return jax.tree.map(lambda leaf: inputs.get(id(leaf), leaf), function(*arguments))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        result = jax.tree.map(
            lambda leaf: leaves[leaf.position] if isinstance(leaf, _Argument) else leaf,
            compiled(*arguments),
        )
        if isinstance(result, Checked):
            enforce(result)
        return result

    return cast(Staged, call)
